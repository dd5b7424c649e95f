//! Runs the soak inside an emulated host, on Linux 6.1.

use std::env;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ebb_images::linux::Series;
use ebb_tests::emulated_host::{DISK, EmulatedHost};

const POLL_PERIOD: Duration = Duration::from_secs(10);

/// What starting and ending may take, beside the run itself.
const OVERHEAD: Duration = Duration::from_secs(900);

/// Passes `flags` on, and prints what the soak prints.
pub fn run(flags: &str, seconds: u64) -> Result<()> {
    let mut files = EmulatedHost::files(Series::V6_1)?.module("fuse")?;
    for program in [
        &env::current_exe()?.to_string_lossy(),
        "redis-server",
        "redis-cli",
        "mkfs.ext4",
    ] {
        files = files.program(program)?;
    }
    let mut host = EmulatedHost::boot(files, 1536)?;
    host.run(&format!(
        "set -e; mkdir -p /var/tmp; /bin/mkfs.ext4 -q -t ext4 {DISK}; mount -t ext4 {DISK} /var/tmp; touch /tmp/out
         (set +e; ebb-soak --inside {flags} >>/tmp/out 2>&1; echo $? > /tmp/status) &"
    ))?;
    let (deadline, mut shown) = (Instant::now() + Duration::from_secs(seconds) + OVERHEAD, 0);
    loop {
        thread::sleep(POLL_PERIOD);
        let status = host.run("cat /tmp/status 2>/dev/null; true")?;
        for line in host
            .run(&format!("tail -n +{} /tmp/out", shown + 1))?
            .lines()
        {
            println!("{line}");
            shown += 1;
        }
        if !status.is_empty() {
            ensure!(
                status == "0",
                "the soak has failed:\n{}",
                host.run("dmesg | tail -n 20")?
            );
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "the soak does not end");
    }
}
