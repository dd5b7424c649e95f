//! What many idle guests cost the daemon and the host, beside what `ebb status` says.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use ebb_images::Accel;
use ebb_images::kvm::Content;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, LinuxGuest};
use ebb_tests::{MIB, procfs};

use super::Findings;
use crate::bench::Bench;
use crate::row::{Row, Series};
use crate::usage::cpu_time;

const GUEST_MIB: &str = "256";

pub fn idle_guests(bench: &Bench) -> Result<Findings> {
    let (count, [settling, timed]) = (
        bench.scale(30, 2),
        bench.scale([75, 40], [1, 1]).map(Duration::from_secs),
    );
    let image = LinuxGuest::initramfs()?.virtio("virtio_balloon")?.build()?;
    let before = available_bytes()?;
    let daemon = bench.subject.serve(8192, &["--ram", "2G"])?;
    let boot = |number: u32| {
        bench.check_interrupt()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args([
            "-m",
            GUEST_MIB,
            "-device",
            "virtio-balloon,free-page-reporting=on",
        ]);
        LinuxGuest::boot(daemon.run(&["--name", &format!("vm-{number}")], &qemu))
    };
    let guests = (0..count).map(boot).collect::<Result<Vec<_>>>()?;
    thread::sleep(settling);
    let start = cpu_time(daemon.pid()?)?;
    thread::sleep(timed);
    let share = (cpu_time(daemon.pid()?)? - start).div_duration_f64(timed);
    let title = format!("The daemon's CPU with {count} idle Linux guests");
    let mut rows = vec![
        Row::value(title, "% of a core", Series::plain("Ebb", &[100.0 * share])).at_most(1.0),
        total_row("emulated Linux guests", &daemon, before)?,
    ];
    drop((guests, daemon));

    thread::sleep(Duration::from_secs(3));
    let before = available_bytes()?;
    let daemon = bench.subject.serve(8192, &["--ram", "900M"])?;
    let boot = |number: u32| {
        let mut qemu = KvmGuest::qemu(Accel::Kvm, 1);
        qemu.args(["-m", "96"]);
        KvmGuest::boot(daemon.run(&["--name", &format!("vm-{number}")], &qemu))?
            .filled(Content::Text)
    };
    let _guests = (0..count).map(boot).collect::<Result<Vec<_>>>()?;
    thread::sleep(timed / 4);
    rows.push(total_row("KVM guests in QEMU", &daemon, before)?);
    Ok(Findings {
        rows,
        method: format!(
            "One run each. {count} emulated Linux guests of {GUEST_MIB} MiB boot under `--ram 2G`, and do nothing. \
             The daemon's CPU time is taken over {timed:?}, after {settling:?}. Then {count} KVM test guests fill \
             96 MiB each under `--ram 900M`. The fall is that of `MemAvailable` since before the daemon started, \
             with the free pages that the CPUs keep at hand."
        ),
    })
}

fn total_row(guests: &str, daemon: &Daemon, available_before: u64) -> Result<Row> {
    let (_, host) = daemon.details("vm-0")?;
    eprint!(
        "{}",
        daemon
            .ebb(&["status"])?
            .lines()
            .take(2)
            .map(|line| format!("{line}\n"))
            .collect::<String>()
    );
    let mib = |label, bytes: u64| Series::plain(label, &[bytes as f64 / MIB as f64]);
    let fall = available_before.saturating_sub(available_bytes()?);
    let pair = [
        mib("`ebb status`", host.total_bytes),
        mib("the fall in available RAM", fall),
    ];
    let row = Row::ratio(format!("The total for {guests}"), "MiB", pair);
    Ok(row
        .beside(mib("the daemon alone", host.daemon_bytes))
        .between(0.95, 1.05))
}

/// `MemAvailable` leaves out the free pages that each CPU keeps at hand, which can be hundreds of MiB.
fn available_bytes() -> Result<u64> {
    let zones = std::fs::read_to_string("/proc/zoneinfo")?;
    let counts = zones.lines().filter_map(|line| {
        line.trim()
            .strip_prefix("count:")?
            .trim()
            .parse::<u64>()
            .ok()
    });
    Ok(procfs::bytes("/proc/meminfo", "MemAvailable")? + 4096 * counts.sum::<u64>())
}
