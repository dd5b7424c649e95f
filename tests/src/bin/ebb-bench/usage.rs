//! What processes use of the machine.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, mem};

use anyhow::{Context, Result, ensure};
use ebb_tests::daemon::Daemon;
use ebb_tests::{MIB, procfs};
use rustix::param::clock_ticks_per_second;

/// The CPU time of all of a process's threads, finer than the ticks of `/proc`.
pub fn cpu_time(pid: u32) -> Result<Duration> {
    let mut clock = 0;
    // SAFETY: a `timespec` is only integers.
    let mut time: libc::timespec = unsafe { mem::zeroed() };
    // SAFETY: each call writes only to the variable that it is lent.
    let is_read = unsafe {
        libc::clock_getcpuclockid(pid.cast_signed(), &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    ensure!(is_read, "cannot read the CPU time of process {pid}");
    Ok(Duration::new(
        time.tv_sec.try_into()?,
        time.tv_nsec.try_into()?,
    ))
}

/// Counts the time in which the host's cores are not idle.
///
/// `/proc/stat` samples busy time at each tick, which misses short bursts. It measures idle time
/// exactly on a tickless kernel, and only rounds it, to 10 ms.
pub struct HostCpu {
    start: Instant,
    idle: Duration,
}

impl HostCpu {
    pub fn start() -> Result<Self> {
        let (_, idle) = cores_and_idle_time()?;
        let start = Instant::now();
        Ok(Self { start, idle })
    }

    pub fn spent(&self) -> Result<Duration> {
        let (cores, idle) = cores_and_idle_time()?;
        Ok((self.start.elapsed() * cores + self.idle).saturating_sub(idle))
    }
}

fn cores_and_idle_time() -> Result<(u32, Duration)> {
    let stat = fs::read_to_string("/proc/stat")?;
    let mut lines = stat.lines().filter(|line| line.starts_with("cpu"));
    let total = lines.next().context("/proc/stat has no total")?;
    let idle_and_iowait = total.split_whitespace().skip(4).take(2);
    let ticks: u64 = idle_and_iowait
        .map(str::parse::<u64>)
        .sum::<Result<_, _>>()?;
    let idle = Duration::from_secs(ticks) / u32::try_from(clock_ticks_per_second())?;
    Ok((lines.count().try_into()?, idle))
}

/// The daemon's memory, pool aside. Its shared memory is counted by file, mapped or not.
pub fn daemon_mib(daemon: &Daemon) -> Result<f64> {
    let status = format!("/proc/{}/status", daemon.pid()?);
    let own = ["RssAnon", "RssFile", "VmPTE"].map(|key| procfs::bytes(&status, key));
    let own_bytes: u64 = own.into_iter().sum::<Result<_>>()?;
    let shared_bytes = state_bytes(&daemon.state_dir(), |file| !is_pool(file))?;
    Ok((own_bytes + shared_bytes) as f64 / MIB as f64)
}

/// The RAM that the daemon's pool takes now, by the kernel's count.
pub fn pool_bytes(daemon: &Daemon) -> Result<u64> {
    state_bytes(&daemon.state_dir(), is_pool)
}

fn is_pool(file: &Path) -> bool {
    file.ends_with("pool")
}

fn state_bytes(path: &Path, counts: fn(&Path) -> bool) -> Result<u64> {
    if path.is_dir() {
        let entries = fs::read_dir(path)?;
        entries
            .map(|entry| state_bytes(&entry?.path(), counts))
            .sum()
    } else if counts(path) {
        Ok(path.metadata()?.blocks() * 512)
    } else {
        Ok(0)
    }
}
