//! Real programs in a Linux guest with a quarter of its memory.

use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{LinuxGuest, Qmp, Ram, wait_until};
use ebb_tests::needs::{MEMTESTER, Need, REDIS};
use ebb_tests::{MIB, require};
use serde_json::json;

use crate::with_margin;

/// Redis 6 allows `DEBUG` anyway, and does not know the option.
const START_REDIS: &str = "
    redis-server --save '' --daemonize yes --enable-debug-command yes ||
        redis-server --save '' --daemonize yes
    until redis-cli ping; do sleep 0.1; done
    redis-cli debug populate 30000 key 1000";
const DIGEST: &str = "redis-cli debug digest";

/// Each file is shifted, so that no two pages are alike.
const WRITE_FILES: &str = "
    set -e
    cd /tmp
    { head -c 1000000 /dev/urandom; cat /bin/busybox /dev/zero; } | head -c 4194304 > seed
    for n in $(seq 48); do { seq $n; cat seed; } > file$n; md5sum file$n; done";
const SUM_FILES: &str = "cd /tmp; md5sum $(seq 48 | sed s/^/file/)";

/// Stuck addresses, random values and XOR.
const MEMTEST: &str = "MEMTESTER_TEST_MASK=3 memtester 8M 1 > /dev/null";

#[test]
fn redis_and_memtester_run_in_a_quarter_of_the_guests_memory() -> Result<()> {
    require!(Need::Qemu, Need::Linux, REDIS, MEMTESTER);
    let files = LinuxGuest::initramfs()?.program("memtester")?;
    let files = files.program("redis-server")?.program("redis-cli")?;
    let image = files.build()?;
    let daemon = &Daemon::with_ssd(&[])?;
    let monitor = &daemon.path("qmp");
    let mut qemu = LinuxGuest::qemu(&image, 1);
    let backend = "memory-backend-ebb,id=ram,size=512M,name=linux,limit=128M";
    qemu.args(["-object", backend, "-machine", "memory-backend=ram"]);
    qemu.args(["-m", "512M", "-S"]).args(Qmp::args(monitor));

    thread::scope(|scope| {
        let (running, ended) = mpsc::channel();
        let watcher = scope.spawn(move || start_and_watch(daemon, monitor, &ended));
        let mut guest = LinuxGuest::boot(daemon.run(&[], &qemu))?;
        exercise(&mut guest, daemon)?;
        drop(running);
        let peak_bytes = watcher.join().expect("the watcher does not panic")?;
        let near_the_limit = 112 * MIB..=with_margin(128 * MIB);
        assert!(near_the_limit.contains(&peak_bytes), "{peak_bytes}");
        assert!(guest.exit()?.success());
        Ok(())
    })
}

fn exercise(guest: &mut LinuxGuest, daemon: &Daemon) -> Result<()> {
    guest.run(START_REDIS)?;
    assert_eq!(guest.run("redis-cli --raw dbsize")?, "30000");
    let digest = guest.run(DIGEST)?;
    assert!(digest.len() == 40 && digest != "0".repeat(40), "{digest}");
    let sums = guest.run(WRITE_FILES)?;

    guest.start(MEMTEST)?;
    for _ in 0..3 {
        daemon.ebb(&["reclaim", "linux"])?;
    }
    guest.finish()?;
    assert!(daemon.vm("linux")?.stored_bytes.total() > 224 * MIB);

    assert_eq!(guest.run(DIGEST)?, digest);
    assert_eq!(guest.run(SUM_FILES)?, sums);
    Ok(())
}

/// Lets the paused guest run its first instruction, and returns the most RAM that it then takes.
fn start_and_watch(daemon: &Daemon, monitor: &Path, ended: &Receiver<()>) -> Result<u64> {
    wait_until("QEMU is up", || {
        Ok(daemon.vm("linux").is_ok() && monitor.exists())
    })?;
    let ram = Ram::of(daemon.vm("linux")?.pid)?;
    let mut peak_bytes = ram.allocated_bytes()?;
    Qmp::connect(monitor)?.execute("cont", json!({}))?;
    while ended.recv_timeout(Duration::from_millis(1)) == Err(RecvTimeoutError::Timeout) {
        peak_bytes = peak_bytes.max(ram.allocated_bytes()?);
    }
    Ok(peak_bytes)
}
