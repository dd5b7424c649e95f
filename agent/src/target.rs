//! The VMM's process, as `/proc` and a pidfd show it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, PidfdGetfdFlags, Signal, pidfd_getfd, pidfd_open, pidfd_send_signal,
};

/// `PF_IO_WORKER` and `PF_USER_WORKER`: threads that the kernel runs for io_uring, vhost and KVM.
const KERNEL_WORKER_FLAGS: u64 = 0x10 | 0x4000;

/// Whether this is cloud-hypervisor, whose releases add to the name.
pub fn is_cloud_hypervisor(program: &Path) -> bool {
    file_name(program).starts_with("cloud-hypervisor")
}

fn file_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.trim_end_matches(" (deleted)").into()
}

/// The entries of a folder in `/proc` that are named by numbers.
pub fn numbered<N: std::str::FromStr>(folder: &Path) -> io::Result<Vec<N>> {
    let entries = fs::read_dir(folder)?.flatten();
    Ok(entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect())
}

fn filter_count(status: &Path) -> Result<u32> {
    let status = fs::read(status)?;
    let status = String::from_utf8_lossy(&status);
    let mut lines = status.lines();
    let count = lines.find_map(|line| line.strip_prefix("Seccomp_filters:"));
    let count = count.context("this kernel has no seccomp")?;
    Ok(count.trim().parse()?)
}

pub struct Target {
    pub pid: u32,
    pidfd: OwnedFd,
}

impl Target {
    pub fn open(pid: u32) -> Result<Self> {
        let number = i32::try_from(pid).ok().and_then(Pid::from_raw);
        let pidfd = number.and_then(|number| pidfd_open(number, PidfdFlags::empty()).ok());
        let pidfd = pidfd.context("there is no such process")?;
        Ok(Self { pid, pidfd })
    }

    /// A file of its folder in `/proc`.
    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.pid).into()
    }

    pub fn program(&self) -> String {
        file_name(&fs::read_link(self.path("exe")).unwrap_or_default())
    }

    pub fn is_qemu(&self) -> bool {
        self.program().starts_with("qemu-")
    }

    pub fn has_ended(&self) -> bool {
        let mut ended = [PollFd::new(self, PollFlags::IN)];
        poll(&mut ended, Some(&Timespec::default())) == Ok(1)
    }

    pub fn has_thread(&self, tid: u32) -> bool {
        self.path(&format!("task/{tid}")).exists()
    }

    pub fn thread_name(&self, tid: u32) -> String {
        let name = fs::read_to_string(self.path(&format!("task/{tid}/comm")));
        name.unwrap_or_default().trim_end().into()
    }

    /// How many seccomp filters a thread has beyond those that the agent has too.
    pub fn filters_on(&self, tid: u32) -> Result<u32> {
        let count = filter_count(&self.path(&format!("task/{tid}/status")))?;
        Ok(count.saturating_sub(filter_count(Path::new("/proc/self/status"))?))
    }

    /// The threads that run the VMM's own code.
    pub fn threads(&self) -> io::Result<Vec<u32>> {
        let flags = |tid: u32| {
            let stat = fs::read(self.path(&format!("task/{tid}/stat"))).ok()?;
            // The thread's name may hold anything, so fields are counted from its closing bracket.
            let stat = String::from_utf8_lossy(&stat);
            let field = stat.rsplit(')').next()?.split_whitespace().nth(6)?;
            field.parse::<u64>().ok()
        };
        let mut threads = numbered(&self.path("task"))?;
        threads.retain(|tid| flags(*tid).is_some_and(|flags| flags & KERNEL_WORKER_FLAGS == 0));
        Ok(threads)
    }

    /// What `/proc` calls one of its descriptors.
    pub fn name_of(&self, fd: RawFd) -> io::Result<PathBuf> {
        fs::read_link(self.path(&format!("fd/{fd}")))
    }

    /// Its descriptors whose names pass a test.
    pub fn descriptors(&self, is_wanted: impl Fn(&Path) -> bool) -> io::Result<Vec<RawFd>> {
        let mut found = numbered(&self.path("fd"))?;
        found.retain(|fd| self.name_of(*fd).is_ok_and(|name| is_wanted(&name)));
        Ok(found)
    }

    /// A copy of one of its descriptors.
    pub fn copy(&self, fd: RawFd) -> io::Result<OwnedFd> {
        Ok(pidfd_getfd(self, fd, PidfdGetfdFlags::empty())?)
    }

    pub fn read(&self, address: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        File::open(self.path("mem"))?.read_exact_at(&mut bytes, address)?;
        Ok(bytes)
    }

    pub fn read_array<const N: usize>(&self, address: u64) -> io::Result<[u8; N]> {
        Ok(self.read(address, N)?.try_into().expect("it read N bytes"))
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        let memory = File::options().write(true).open(self.path("mem"))?;
        memory.write_all_at(bytes, address)
    }

    /// Writes to the VMM's standard error, as the plug-in would.
    pub fn warn(&self, message: &str) {
        // There is nowhere to report that it is closed.
        let _ = self.copy(libc::STDERR_FILENO).and_then(|stderr| {
            File::from(stderr).write_all(format!("ebb: {message}\n").as_bytes())
        });
    }

    pub fn kill(&self) {
        // It fails only if the VMM has ended.
        let _ = pidfd_send_signal(self, Signal::KILL);
    }
}

impl AsFd for Target {
    /// Becomes readable when the VMM ends.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}
