//! Puts the guest's root file system together.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::NamedTempFile;

use super::cpio::Archive;
use super::kernel::{Kernel, dependencies};
use super::{Error, at, capture};
use crate::find_program;
use crate::qemu::{self, Accel};

/// The kernel's command line. A panic ends the VMM, and the timer check fails at random on a host that is busy or paging.
pub const KERNEL_ARGS: &str =
    "console=ttyS0 quiet panic=-1 no_timer_check mitigations=off memhp_default_state=online";

/// The guest's files. They stay in its RAM, so nothing is added unasked but busybox.
pub struct Initramfs {
    kernel: Kernel,
    files: BTreeMap<PathBuf, Vec<u8>>,
    modules: HashSet<String>,
}

impl Initramfs {
    /// Busybox, and an init that serves a [`Shell`](super::Shell).
    pub fn new(kernel: &Kernel) -> Result<Self, Error> {
        let empty = Self {
            kernel: kernel.clone(),
            files: BTreeMap::new(),
            modules: HashSet::new(),
        };
        let init = include_str!("init.sh");
        empty.file("/init", init).program("busybox")
    }

    /// Adds a file at an absolute path. Every file is executable.
    pub fn file(mut self, path: impl Into<PathBuf>, content: impl Into<Vec<u8>>) -> Self {
        self.files.insert(path.into(), content.into());
        self
    }

    /// Copies a host program, given by name or absolute path, to `/bin`, and its libraries too.
    pub fn program(self, name: &str) -> Result<Self, Error> {
        let path = find_program(name).ok_or_else(|| Error::NoProgram(name.to_owned()))?;
        let file_name = path.file_name().expect("a program is a file");
        self.with_libraries(&path, &Path::new("/bin").join(file_name))
    }

    /// Copies a library that a program loads as it runs to the same path, and those that it needs.
    pub fn library(self, path: impl AsRef<Path>) -> Result<Self, Error> {
        self.with_libraries(path.as_ref(), path.as_ref())
    }

    fn with_libraries(mut self, path: &Path, place: &Path) -> Result<Self, Error> {
        for library in libraries(path)? {
            let content = fs::read(&library).map_err(at(&library))?;
            self = self.file(library, content);
        }
        Ok(self.file(place, fs::read(path).map_err(at(path))?))
    }

    /// Has the guest load a kernel module at boot, after those that it depends on.
    pub fn module(mut self, name: &str) -> Result<Self, Error> {
        let name = name.replace('-', "_");
        if self.modules.contains(&name) {
            return Ok(self);
        }
        let Some(code) = self.kernel.module(&name)? else {
            return Ok(self);
        };
        for dependency in dependencies(&code) {
            self = self.module(&dependency)?;
        }
        // Init loads them in the order of their paths.
        let path = format!("/modules/{:03}-{name}.ko", self.modules.len());
        self.modules.insert(name);
        Ok(self.file(path, code))
    }

    /// Adds the driver of a virtio PCI device, such as `virtio_blk`, `virtio_mem` or `virtiofs`.
    pub fn virtio(self, driver: &str) -> Result<Self, Error> {
        self.module("virtio_pci")?.module(driver)
    }

    /// Writes the archive to a temporary file.
    pub fn build(self) -> Result<Image, Error> {
        let mut archive = Archive::default();
        for (path, content) in &self.files {
            archive.add(path, content);
        }
        let file = NamedTempFile::with_prefix("ebb-initramfs-");
        let initramfs = file.map_err(at(std::env::temp_dir()))?;
        fs::write(&initramfs, archive.finish()).map_err(at(&initramfs))?;
        Ok(Image {
            kernel: self.kernel,
            initramfs,
        })
    }
}

/// A guest that is ready to boot. It must be kept until the VMM has loaded it.
pub struct Image {
    kernel: Kernel,
    initramfs: NamedTempFile,
}

impl Image {
    /// The kernel's file.
    pub fn kernel(&self) -> &Path {
        self.kernel.image()
    }

    /// The archive's file.
    pub fn initramfs(&self) -> &Path {
        self.initramfs.path()
    }

    /// QEMU's arguments for this guest, with its console on stdio. The caller adds the memory.
    pub fn qemu_args(&self, accel: Accel, cpus: usize) -> Vec<OsString> {
        let mut args = qemu::args(self.kernel.image(), accel, cpus);
        args.extend(["-append", KERNEL_ARGS, "-initrd"].map(OsString::from));
        args.push(self.initramfs.path().into());
        args
    }
}

/// The shared libraries that a program loads, and their loader.
fn libraries(program: &Path) -> Result<Vec<PathBuf>, Error> {
    let listing = match capture(Command::new("ldd").arg(program)) {
        Err(Error::Failed { message, .. }) if message.contains("not a dynamic") => Vec::new(),
        outcome => outcome?,
    };
    let listing = String::from_utf8_lossy(&listing);
    let paths = listing.split_whitespace().filter(|w| w.starts_with('/'));
    Ok(paths.map(PathBuf::from).collect())
}
