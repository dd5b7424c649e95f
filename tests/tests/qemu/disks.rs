//! Paging leaves a VM's disks to work as they would without it.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_tests::guest::{KvmGuest, LinuxGuest, Qmp, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::require;
use serde_json::json;

use crate::fixture::{GUEST_MIB, Host, SWEEP, ask};

/// An evicted guest with a direct disk.
fn with_disk(host: &Host, options: &str) -> Result<(KvmGuest, Qmp)> {
    let args = KvmGuest::disk_args(
        &host.image("disk", GUEST_MIB)?,
        &format!("cache=none{options}"),
    );
    host.evicted_guest("vm", &args.each_ref().map(String::as_str))
}

/// Evicts all of a VM over and over, until `work` is done.
fn while_reclaiming(
    host: &Host,
    name: &str,
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    thread::scope(|scope| {
        let working = scope.spawn(work);
        while !working.is_finished() {
            host.daemon.ebb(&["reclaim", name])?;
        }
        working.join().expect("the work does not panic")
    })
}

#[test]
fn direct_reads_and_writes_are_right_while_everything_is_evicted() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut guest, _qmp) = with_disk(&host, ",aio=native")?;
    while_reclaiming(&host, "vm", || {
        guest.run(Job::new(Workload::Save).pages(0..2000))?;
        guest.run(Job::new(Workload::Load).pages(0..2000)).map(drop)
    })?;
    host.check_evicted("vm", &guest.ram()?)
}

/// A slow machine only makes this take longer.
#[test]
fn a_throttle_is_not_lifted() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut guest, _qmp) = with_disk(&host, ",throttling.iops-total=20")?;
    let start = Instant::now();
    while_reclaiming(&host, "vm", || {
        guest.run(Job::new(Workload::Save).ops(64)).map(drop)
    })?;
    assert!(
        start.elapsed() >= Duration::from_secs(3),
        "{:?}",
        start.elapsed()
    );
    Ok(())
}

#[test]
fn a_mirror_job_is_never_paused() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut guest, mut qmp) = with_disk(&host, "")?;
    let target = host.image("mirror", GUEST_MIB)?;
    qmp.execute(
        "drive-mirror",
        json!({"device": "disk", "target": target, "sync": "full", "mode": "existing", "format": "raw"}),
    )?;
    wait_until("it is ready", || {
        Ok(ask(&mut qmp, "query-jobs")?[0]["status"] == "ready")
    })?;
    qmp.events.clear();
    guest.run(SWEEP.write_percent(100))?;
    host.check_evicted("vm", &guest.ram()?)?;
    ask(&mut qmp, "query-jobs")?;
    assert!(qmp.events.is_empty(), "{:?}", qmp.events[0]);
    Ok(())
}

#[test]
fn a_guest_trims_a_direct_ide_disk_while_it_is_evicted() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let host = Host::new()?;
    let files = LinuxGuest::initramfs()?
        .module("ata_piix")?
        .module("sd_mod")?;
    let (image, disk) = (files.build()?, host.image("disk", 4096)?);
    let drive = format!(
        "file={},if=ide,format=raw,cache=none,discard=unmap",
        disk.display()
    );
    let mut qemu = LinuxGuest::qemu(&image, 1);
    qemu.args(["-m", "128M", "-drive", &drive]);
    let mut guest = LinuxGuest::boot(host.daemon.run(&["--name", "vm", "--limit", "48M"], &qemu))?;
    guest.run("until [ -e /dev/sda ]; do sleep 0.1; done")?;
    while_reclaiming(&host, "vm", || {
        let trim = "echo data > /dev/sda; blkdiscard /dev/sda || exit";
        guest
            .run(&format!("for round in 1 2 3 4 5; do {trim}; done"))
            .map(drop)
    })?;
    assert_eq!(guest.run("head -c 4 /dev/sda | od -An -tx4")?, "00000000");
    assert!(host.daemon.vm("vm")?.counts.evicted_pages > 10_000);
    Ok(())
}
