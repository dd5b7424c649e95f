//! Tells whether a VMM is still there, also to a daemon that never met it.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use procfs_core::FromRead;
use procfs_core::process::{MemoryMaps, Schedstat, Stat, VmFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde::{Deserialize, Serialize};

/// What no two processes share, even across reboots.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: u32,
    start_ticks: u64,
    boot: String,
}

impl ProcessId {
    /// False only if the process is known to have ended.
    pub fn may_be_alive(&self) -> bool {
        !matches!(Process::find(self), Ok(None))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Thread {
    pub id: u32,
    /// Whether it has spent time in a guest.
    pub is_vcpu: bool,
    /// For how long it has run, and where it last did.
    pub ticks: u64,
    pub cpu: usize,
}

#[derive(Debug)]
pub struct Process {
    pub id: ProcessId,
    pidfd: OwnedFd,
}

impl Process {
    pub fn open(pid: u32) -> io::Result<Self> {
        let number = i32::try_from(pid).ok().and_then(Pid::from_raw);
        let pidfd = pidfd_open(number.ok_or(io::ErrorKind::NotFound)?, PidfdFlags::empty())?;
        let stat = fs::read(format!("/proc/{pid}/stat"))?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
        let id = ProcessId {
            pid,
            start_ticks: Stat::from_read(&*stat).map_err(io::Error::other)?.starttime,
            boot: boot.trim().into(),
        };
        Ok(Self { id, pidfd })
    }

    /// The process, unless it has ended. An error means that this is not known.
    pub fn find(id: &ProcessId) -> io::Result<Option<Self>> {
        match Self::open(id.pid) {
            Ok(process) => Ok((process.id == *id && process.is_alive()).then_some(process)),
            // The number is free, or now names a thread.
            Err(error)
                if matches!(
                    error.raw_os_error(),
                    Some(libc::ESRCH | libc::EINVAL | libc::ENOENT)
                ) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Its folder in `/proc`.
    pub fn folder(&self) -> PathBuf {
        format!("/proc/{}", self.id.pid).into()
    }

    /// The user who may trace it, which is root for a process that has changed its rights.
    pub fn owner_uid(&self) -> io::Result<u32> {
        let uid = fs::metadata(self.folder().join("mem"))?.uid();
        // Otherwise the number may have named another process.
        self.is_alive()
            .then_some(uid)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    /// The size of the memfd with this name that it has open, if it has one.
    pub fn memfd_bytes(&self, name: &str) -> Option<u64> {
        let target = PathBuf::from(format!("/memfd:{name} (deleted)"));
        let mut descriptors = fs::read_dir(self.folder().join("fd")).ok()?.flatten();
        let found = descriptors.find(|fd| fs::read_link(fd.path()).is_ok_and(|it| it == target))?;
        Some(fs::metadata(found.path()).map_or(0, |file| file.len()))
    }

    pub fn threads(&self) -> Vec<Thread> {
        let entries = fs::read_dir(self.folder().join("task")).into_iter();
        let read = |entry: fs::DirEntry| {
            let stat = Stat::from_file(entry.path().join("stat")).ok()?;
            Some(Thread {
                id: stat.pid.try_into().ok()?,
                is_vcpu: stat.guest_time.is_some_and(|ticks| ticks > 0),
                ticks: stat.utime + stat.stime,
                cpu: stat.processor.and_then(|cpu| cpu.try_into().ok())?,
            })
        };
        entries.flatten().flatten().filter_map(read).collect()
    }

    pub fn vcpu_threads(&self) -> Vec<u32> {
        let vcpus = self.threads().into_iter().filter(|thread| thread.is_vcpu);
        vcpus.map(|thread| thread.id).collect()
    }

    /// For how long all of its threads have run.
    pub fn cpu_time(&self) -> Option<Duration> {
        super::clock::process_cpu_time(self.id.pid)
    }

    /// For how long one of them has.
    pub fn thread_cpu_time(&self, thread: u32) -> Option<Duration> {
        let times = Schedstat::from_file(self.folder().join(format!("task/{thread}/schedstat")));
        Some(Duration::from_nanos(times.ok()?.sum_exec_runtime))
    }

    /// Whether any of its memory is under a userfaultfd. `None` if that cannot be seen.
    pub fn has_registered_memory(&self) -> Option<bool> {
        let smaps = fs::read(self.folder().join("smaps")).ok()?;
        let areas = MemoryMaps::from_read(String::from_utf8_lossy(&smaps).as_bytes()).ok()?;
        // A process whose first thread has ended shows none at all.
        (areas.len() > 0).then(|| {
            areas
                .iter()
                .any(|it| it.extension.vm_flags.contains(VmFlags::UM))
        })
    }

    pub fn is_alive(&self) -> bool {
        let mut ended = [PollFd::new(&self.pidfd, PollFlags::IN)];
        poll(&mut ended, Some(&Timespec::default())) != Ok(1)
    }
}

/// Waits until one of them has ended, for at most `time`.
pub fn await_any_end<'a>(processes: impl Iterator<Item = &'a Process>, time: Duration) {
    let mut ends = Vec::from_iter(processes.map(|it| PollFd::new(&it.pidfd, PollFlags::IN)));
    // A signal only ends the wait early.
    let _ = poll(&mut ends, Timespec::try_from(time).ok().as_ref());
}

/// A process that maps one of these files, other than this one and those in `known`. Only those that
/// this one may trace are seen.
pub fn find_mapper(files: &[fs::Metadata], known: &[u32]) -> Option<u32> {
    let columns = files.iter().map(|file| {
        let (major, minor) = (rustix::fs::major(file.dev()), rustix::fs::minor(file.dev()));
        format!(" {major:02x}:{minor:02x} {} ", file.ino())
    });
    let columns: Vec<String> = columns.collect();
    let entries = fs::read_dir("/proc").ok()?.flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .filter(|pid| *pid != std::process::id() && !known.contains(pid))
        .find(|pid| {
            let maps = fs::read(format!("/proc/{pid}/maps")).unwrap_or_default();
            let maps = String::from_utf8_lossy(&maps);
            columns.iter().any(|column| maps.contains(column))
        })
}
