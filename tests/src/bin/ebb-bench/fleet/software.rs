//! What the fleet's guests run, and the data that each is given.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::linux::{Image, Initramfs};
use ebb_tests::daemon::{disk_folder, succeed};
use ebb_tests::guest::LinuxGuest;
use tempfile::TempDir;

use super::Fleet;

/// The distribution's own, whatever comes first on the `PATH`.
const PYTHON: &str = "/usr/bin/python3";
/// English text that every Debian and Ubuntu machine has.
const LICENCES: &str = "/usr/share/common-licenses";

const SCRIPTS: [(&str, &str); 3] = [
    ("records.py", include_str!("records.py")),
    ("make_data.py", include_str!("make_data.py")),
    ("serve.py", include_str!("serve.py")),
];

/// One image for all guests, and a disk of data for each.
pub struct Software {
    pub image: Image,
    pub data_disks: Vec<PathBuf>,
    _folder: TempDir,
}

impl Software {
    pub fn build(fleet: Fleet) -> Result<Self> {
        let folder = disk_folder()?;
        let mut files = LinuxGuest::initramfs()?
            .virtio("virtio_blk")?
            .virtio("virtio_balloon")?
            .module("crc32c_generic")?
            .module("ext4")?
            .program("redis-server")?;
        let scripts = SCRIPTS.map(|(name, code)| (name, code.into()));
        for (name, content) in scripts.into_iter().chain([("corpus", corpus()?)]) {
            fs::write(folder.path().join(name), &content)?;
            files = files.file(Path::new("/app").join(name), content);
        }
        let make_disk = |guest: usize| {
            let name = format!("data{guest}");
            let (seed, records) = (guest.to_string(), fleet.records.to_string());
            let documents = fleet.documents.to_string();
            succeed(python(folder.path()).args([
                "make_data.py",
                &name,
                "corpus",
                &seed,
                &records,
                &documents,
            ]))?;
            let (files, disk) = (
                folder.path().join(&name),
                folder.path().join(name + ".ext4"),
            );
            let mut mkfs = Command::new("mkfs.ext4");
            mkfs.args([
                "-q",
                "-b",
                "4096",
                "-O",
                "^has_journal,^metadata_csum",
                "-d",
            ])
            .arg(files)
            .arg(&disk);
            succeed(mkfs.arg(format!("{}M", fleet.guest_mib))).map(|_| disk)
        };
        Ok(Self {
            image: with_python(files, folder.path())?.build()?,
            data_disks: (0..fleet.guests).map(make_disk).collect::<Result<_>>()?,
            _folder: folder,
        })
    }

    /// The line that has a guest load its data, and then take numbers of requests on its console.
    ///
    /// At Redis's usual ten ticks a second, idle guests would take a third of the emulated processor.
    pub fn start_line(guest: usize) -> String {
        format!(
            "mount -t ext4 -o noatime /dev/vda /mnt && cd /mnt && \
             redis-server --save \"\" --hz 1 --port 0 --unixsocket redis.sock --daemonize yes >/dev/null && \
             PYTHONHOME=/usr python3 -S /app/serve.py /app/corpus {guest} </dev/console"
        )
    }
}

fn python(folder: &Path) -> Command {
    let mut python = Command::new(PYTHON);
    python.args(["-E", "-S"]).current_dir(folder);
    python
}

/// Adds Python, with the part of its library that `serve.py` imports.
fn with_python(mut files: Initramfs, folder: &Path) -> Result<Initramfs> {
    let modules = succeed(python(folder).arg("serve.py")).context("cannot run Python")?;
    for (source, place) in modules.lines().filter_map(|line| line.split_once(' ')) {
        files = match Path::new(source).extension() {
            Some(extension) if extension == "so" => files.library(source)?,
            _ => files.file(place, fs::read(source)?),
        };
    }
    Ok(files.program(PYTHON)?)
}

fn corpus() -> Result<Vec<u8>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(LICENCES)? {
        paths.push(entry?.path());
    }
    paths.retain(|path| !path.is_symlink());
    paths.sort();
    let texts: Result<Vec<_>, _> = paths.iter().map(fs::read).collect();
    Ok(texts?.concat())
}
