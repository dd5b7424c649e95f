//! Small file systems that a test may fill. Making one needs the right to mount.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use rustix::mount::{UnmountFlags, unmount};
use tempfile::TempDir;

use crate::MIB;
use crate::daemon::{disk_folder, succeed};

const FILLER: &str = "ballast";

/// A mounted file system. Dropping it unmounts it.
pub struct FileSystem {
    root: PathBuf,
    _folder: TempDir,
}

impl FileSystem {
    /// A tmpfs, as `/dev/shm` is.
    pub fn in_ram(mib: u64) -> Result<Self> {
        let options = format!("size={mib}M,mode=700");
        Self::mount(
            disk_folder()?,
            &["-t", "tmpfs", "-o", &options],
            "ebb-test".as_ref(),
        )
    }

    /// One that `mkfs.KIND` makes on a loop device, mounted with these options.
    pub fn on_disk(kind: &str, mib: u64, options: &str) -> Result<Self> {
        let folder = disk_folder()?;
        let image = folder.path().join("image");
        File::create(&image)?.set_len(mib * MIB)?;
        succeed(Command::new(format!("mkfs.{kind}")).arg("-q").arg(&image))?;
        Self::mount(folder, &["-o", &format!("loop,{options}")], &image)
    }

    fn mount(folder: TempDir, flags: &[&str], source: &Path) -> Result<Self> {
        let root = folder.path().join("root");
        fs::create_dir(&root)?;
        succeed(Command::new("mount").args(flags).arg(source).arg(&root))?;
        Ok(Self {
            root,
            _folder: folder,
        })
    }

    /// A path in it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Takes all the space that is free now.
    pub fn fill(&self) -> Result<()> {
        let mut filler = File::options()
            .create(true)
            .append(true)
            .open(self.path(FILLER))?;
        for step in [1 << 20, 4096] {
            while filler.write_all(&vec![1; step]).is_ok() {}
        }
        Ok(())
    }

    /// Undoes [`Self::fill`].
    pub fn make_room(&self) -> Result<()> {
        Ok(fs::remove_file(self.path(FILLER))?)
    }
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        let _ = unmount(&self.root, UnmountFlags::DETACH);
    }
}
