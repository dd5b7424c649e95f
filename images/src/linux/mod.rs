//! The Linux guest: the distribution's kernel, and an initramfs made of the host's programs.
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! use std::process::Command;
//! use std::time::{Duration, Instant};
//!
//! use ebb_images::linux::{Initramfs, Kernel, Series, Shell};
//! use ebb_images::{Accel, QEMU};
//!
//! let kernel = Kernel::fetch(Series::default())?;
//! let image = Initramfs::new(&kernel)?.program("memtester")?.build()?;
//! let mut qemu = Command::new(QEMU);
//! qemu.args(image.qemu_args(Accel::Tcg, 1)).args(["-m", "256M"]);
//!
//! let deadline = Instant::now() + Duration::from_secs(120);
//! let mut shell = Shell::boot(qemu, deadline)?;
//! assert_eq!(shell.run("memtester 1M 1", deadline)?.status, 0);
//! # Ok(())
//! # }
//! ```

mod apt;
mod cache;
mod cpio;
mod initramfs;
mod kernel;
mod shell;

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub(crate) use cache::cached;
pub use initramfs::{Image, Initramfs, KERNEL_ARGS};
pub use kernel::{Kernel, Series};
pub use shell::{Output, Shell};

/// Why the guest could not be built.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// apt knows none of the kernels.
    #[error("apt offers none of {0}; on Debian or Ubuntu for x86-64, run `apt-get update`")]
    NoKernelPackage(String),
    /// The kernel's packages could not be fetched.
    #[error("cannot download the guest's kernel; try `apt-get update` first")]
    Download(#[source] Box<Error>),
    /// The unpacked packages are not laid out as expected.
    #[error("{} holds no kernel with modules; remove it and try again", .0.display())]
    NoKernel(PathBuf),
    /// There is nowhere to keep the kernel.
    #[error("cannot place the kernel cache: set HOME or XDG_CACHE_HOME")]
    NoCache,
    /// A module is neither built in nor packaged.
    #[error("kernel {release} has no module {name}")]
    NoModule {
        /// The kernel's release.
        release: String,
        /// The module.
        name: String,
    },
    /// The host lacks a program.
    #[error("{0} is not installed; install the package that has it")]
    NoProgram(String),
    /// A program on the host reported a failure.
    #[error("{program} failed: {message}")]
    Failed {
        /// Its name.
        program: String,
        /// Its stderr.
        message: String,
    },
    /// A file could not be read, written or run.
    #[error("cannot use {}", path.display())]
    File {
        /// The file.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
}

/// Names the file that an I/O error is about.
fn at(path: impl AsRef<Path>) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::File {
        path: path.as_ref().to_owned(),
        source,
    }
}

/// Runs a program on the host, untranslated, and returns its stdout.
pub(crate) fn capture(command: &mut Command) -> Result<Vec<u8>, Error> {
    let program = command.get_program().display().to_string();
    let output = match command.env("LC_ALL", "C").stdin(Stdio::null()).output() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Err(Error::NoProgram(program));
        }
        outcome => outcome.map_err(at(&program))?,
    };
    if output.status.success() {
        return Ok(output.stdout);
    }
    let message = String::from_utf8_lossy(&output.stderr).trim().to_owned();
    Err(Error::Failed { program, message })
}
