//! What a test needs of the machine, and what happens where that is missing.
//!
//! A test begins with [`require!`](crate::require). What cannot be installed is a named skip. So is
//! a missing package, except under `CI=true`, where it is a failure.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{env, fs, io, thread};

use ebb_images::{QEMU, find_program};
use rustix::thread::{CapabilitySet, capabilities};

use crate::guest::qemu_version;
use crate::{released_plugin, released_program};

/// Something that a machine may lack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// A usable `/dev/kvm`.
    Kvm,
    /// cloud-hypervisor, which Debian does not package.
    CloudHypervisor,
    /// Running as root.
    Root,
    /// Root, and a usable `/dev/fuse`.
    SlowDisk,
    /// The right to mount file systems.
    Mounts,
    /// Loop devices.
    Loop,
    /// A kernel that has this file system.
    FileSystem(&'static str),
    /// systemd's tools, which are not worth making a container install an init system for.
    Systemd,
    /// QEMU.
    Qemu,
    /// QEMU 10 or later, on which `scripts/test` runs the tests a second time.
    Qemu10,
    /// The first release's plug-in, which `scripts/test` builds.
    ReleasedPlugin,
    /// That release's `ebb`.
    ReleasedProgram,
    /// What it takes to build the Linux guest.
    Linux,
    /// A program, and the package that has it.
    Program(&'static str, &'static str),
}

/// Redis's server and clients.
pub const REDIS: Need = Need::Program("redis-server", "redis-server");
/// memtester.
pub const MEMTESTER: Need = Need::Program("memtester", "memtester");
/// fio.
pub const FIO: Need = Need::Program("fio", "fio");

/// Returns from the test, with a note on stderr, unless the machine meets every [`Need`].
///
/// For a test that returns `Result<()>`.
#[macro_export]
macro_rules! require {
    ($($need:expr),+ $(,)?) => {
        if !$crate::needs::are_met(&[$($need),+]) {
            return Ok(());
        }
    };
}

/// Whether the running test can go on. If not, says so by name.
pub fn are_met(needs: &[Need]) -> bool {
    let Some(lack) = needs.iter().find_map(|need| need.lack()) else {
        return true;
    };
    let thread = thread::current();
    let test = thread.name().unwrap_or("a test");
    // `eprintln!` would be captured, and a passing test's output is never shown.
    let _ = writeln!(io::stderr(), "SKIPPED {test}: needs {lack}");
    false
}

impl Need {
    fn lack(self) -> Option<String> {
        match self {
            Self::Kvm => kvm(),
            Self::SlowDisk => Self::Root.lack().or_else(|| device("/dev/fuse")),
            Self::Mounts => Self::Root.lack().or_else(mounting),
            Self::Loop => Self::Mounts.lack().or_else(|| device("/dev/loop-control")),
            Self::FileSystem(kind) => {
                let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
                let is_known = known.split_whitespace().any(|word| word == kind);
                (!is_known).then(|| format!("a kernel with {kind}"))
            }
            Self::CloudHypervisor => {
                let missing = find_program("cloud-hypervisor").is_none();
                missing.then(|| "cloud-hypervisor on the PATH".to_owned())
            }
            Self::Systemd => find_program("systemd-analyze")
                .is_none()
                .then(|| "systemd-analyze".to_owned()),
            Self::Root => {
                let is_root = fs::metadata("/proc/self").is_ok_and(|own| own.uid() == 0);
                (!is_root).then(|| "root".to_owned())
            }
            Self::Qemu => package(QEMU, "qemu-system-x86"),
            Self::Qemu10 => Self::Qemu
                .lack()
                .or_else(|| (qemu_version() < 10).then(|| "QEMU 10".to_owned())),
            Self::ReleasedPlugin => fixture(released_plugin()),
            Self::ReleasedProgram => fixture(released_program()),
            Self::Linux => package("apt-get", "apt")
                .or_else(|| package("busybox", "busybox-static"))
                .or_else(|| package("xz", "xz-utils")),
            Self::Program(program, name) => package(program, name),
        }
    }
}

/// A host may lack KVM. One that has it must be able to make a VM.
fn kvm() -> Option<String> {
    let error = kvm_ioctls::Kvm::new()
        .and_then(|kvm| kvm.create_vm())
        .err()?;
    let is_there = Path::new("/dev/kvm").exists();
    assert!(
        !(is_there && is_in_ci()),
        "CI must not skip for a broken /dev/kvm: {error}"
    );
    Some(format!("/dev/kvm ({error})"))
}

fn is_in_ci() -> bool {
    env::var_os("CI").is_some_and(|value| value == "true")
}

fn mounting() -> Option<String> {
    let may = capabilities(None).is_ok_and(|own| own.effective.contains(CapabilitySet::SYS_ADMIN));
    (!may).then(|| "CAP_SYS_ADMIN".to_owned())
}

fn device(path: &str) -> Option<String> {
    let opened = File::options().read(true).write(true).open(path);
    opened.err().map(|error| format!("{path} ({error})"))
}

fn fixture(path: std::path::PathBuf) -> Option<String> {
    (!path.exists()).then(|| format!("{} (scripts/test builds it)", path.display()))
}

fn package(program: &str, package: &str) -> Option<String> {
    if find_program(program).is_some() {
        return None;
    }
    let lack = format!("{program} (apt-get install {package})");
    assert!(!is_in_ci(), "CI must not skip for want of {lack}");
    Some(lack)
}
