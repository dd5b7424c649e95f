//! Pause, reboot and snapshots.

use std::fs::File;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Reply};
use ebb_tests::guest::{Qmp, qemu_version, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use serde_json::json;

use crate::fixture::{Host, PEAK_BYTES, SWEEP, ask, tell};

#[test]
fn a_paused_vm_can_be_evicted_whole_and_goes_on() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut guest, mut qmp) = host.evicted_guest("vm", &[])?;
    guest.start(SWEEP.write_percent(50))?;
    ask(&mut qmp, "stop")?;
    host.daemon.ebb(&["reclaim", "vm"])?;
    assert!(guest.ram()?.allocated_bytes()? < MIB);
    ask(&mut qmp, "cont")?;
    guest.finish()?;
    guest.run(SWEEP)?;
    Ok(())
}

#[test]
fn an_evicted_guest_reboots() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut guest, mut qmp) = host.evicted_guest("vm", &[])?;
    host.daemon.ebb(&["reclaim", "vm"])?;
    qmp.execute("set-action", json!({"reboot": "reset"}))?;
    ask(&mut qmp, "system_reset")?;
    assert!(matches!(guest.reply()?, Reply::Ready { .. }));
    guest.run(Job::fill(Content::Mix).seed(2))?;
    host.check_evicted("vm", &guest.ram()?)?;
    guest.run(SWEEP)?;
    Ok(())
}

/// Gives QEMU an image for snapshots. Its I/O is direct, and keeps QEMU's main loop busy.
fn add_snapshot_disk(host: &Host, qmp: &mut Qmp) -> Result<()> {
    let path = host.daemon.path("snapshots");
    File::create(&path)?;
    let file =
        json!({"driver": "file", "node-name": "file", "filename": path, "cache": {"direct": true}});
    qmp.execute("blockdev-add", file)?;
    let format = json!({"driver": "qcow2", "file": "file", "size": MIB});
    qmp.execute(
        "blockdev-create",
        json!({"job-id": "format", "options": format}),
    )?;
    wait_until("the image is made", || {
        Ok(ask(qmp, "query-jobs")?[0]["status"] == "concluded")
    })?;
    qmp.execute("job-dismiss", json!({"id": "format"}))?;
    let disk = json!({"driver": "qcow2", "node-name": "disk", "file": "file"});
    qmp.execute("blockdev-add", disk).map(drop)
}

#[test]
fn a_snapshot_of_a_mostly_evicted_vm_is_whole_and_stays_under_the_limit() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut guest, mut qmp) = host.evicted_guest("vm", &[])?;
    add_snapshot_disk(&host, &mut qmp)?;
    let ram = guest.ram()?;
    assert!(ram.peak_during(|| tell(&mut qmp, "savevm before"))?.1 <= PEAK_BYTES);
    guest.run(SWEEP)?;
    guest.run(Job::fill(Content::Random).seed(2))?;
    host.check_evicted("vm", &guest.ram()?)?;

    // The guest's record of what it wrote goes back too, so a page that stayed new would be wrong.
    assert!(ram.peak_during(|| tell(&mut qmp, "loadvm before"))?.1 <= PEAK_BYTES);
    host.check_evicted("vm", &guest.ram()?)?;
    guest.run(SWEEP)?;
    Ok(())
}

#[test]
fn a_qemu_in_a_chroot_is_paged_and_outlives_the_daemon() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let mut host = Host::new()?;
    let jail = tempfile::tempdir()?;
    let path = jail.path().display().to_string();
    let args = match qemu_version() {
        ..9 => ["-chroot", &path],
        _ => ["-run-with", &format!("chroot={path}")],
    };
    let (mut guest, _qmp) = host.evicted_guest("vm", &args)?;
    host.daemon.restart()?;
    guest.run(SWEEP.write_percent(50))?;
    host.check_evicted("vm", &guest.ram()?)
}
