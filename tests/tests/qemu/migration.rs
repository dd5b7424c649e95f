//! Live migration of a VM that is mostly evicted, and into a VM with a limit.

use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::Accel;
use ebb_images::kvm::{Content, Job};
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, Rights};
use ebb_tests::guest::{KvmGuest, Qmp, migration, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};
use serde_json::{Value, json};

use crate::fixture::{Host, LIMIT_BYTES, PEAK_BYTES, SWEEP, ask, enable, has_succeeded};

const INCOMING: [&str; 2] = ["-incoming", "defer"];

fn set_bandwidth(qmp: &mut Qmp, bytes_a_second: u64) -> Result<Value> {
    qmp.execute(
        "migrate-set-parameters",
        json!({"max-bandwidth": bytes_a_second}),
    )
}

fn begin(host: &Host, source: &mut Qmp, destination: &mut Qmp) -> Result<()> {
    let folder = tempfile::tempdir_in(host.daemon.path(""))?.keep();
    let uri = json!({"uri": format!("unix:{}/stream", folder.display())});
    destination.execute("migrate-incoming", uri.clone())?;
    source.execute("migrate", uri).map(drop)
}

fn finish(source: &mut Qmp, destination: &mut Qmp) -> Result<()> {
    ensure!(has_succeeded(source)?, "the migration failed");
    wait_until("the destination runs", || {
        Ok(ask(destination, "query-status")?["running"] == true)
    })
}

#[test]
fn a_vm_migrates_out_of_ebb_and_back_under_a_limit() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (first, mut first_qmp) = host.evicted_guest("first", &[])?;
    let mut plain = first.destination(host.plain_qemu("plain", &INCOMING))?;
    let mut plain_qmp = host.monitor("plain")?;
    begin(&host, &mut first_qmp, &mut plain_qmp)?;
    finish(&mut first_qmp, &mut plain_qmp)?;
    host.check_evicted("first", &first.ram()?)?;
    plain.run(SWEEP)?;

    let mut last = plain.destination(host.limited_qemu("last", &INCOMING))?;
    let mut last_qmp = host.monitor("last")?;
    begin(&host, &mut plain_qmp, &mut last_qmp)?;
    finish(&mut plain_qmp, &mut last_qmp)?;
    host.check_evicted("last", &last.ram()?)?;
    last.run(SWEEP)?;
    Ok(())
}

#[test]
fn a_vm_keeps_its_name_and_its_rule_through_a_local_migration() -> Result<()> {
    require!(Need::Qemu);
    let mut daemon = Daemon::new(&["--pool", "0"])?;
    daemon.add_config(&format!("ssd = 'ssd:1G'\n[vm.db]\nlimit = {LIMIT_BYTES}"))?;
    daemon.start()?;
    let host = Host { daemon };
    let named = |monitor, args: &[&str]| {
        host.daemon.run(
            &[],
            &host.plain_qemu(monitor, &[&["-name", "db"], args].concat()),
        )
    };
    let source = KvmGuest::boot(named("source", &[]))?.filled(Content::Mix)?;
    let mut target = source.destination(named("target", &INCOMING))?;
    let (mut source_qmp, mut target_qmp) = (host.monitor("source")?, host.monitor("target")?);
    begin(&host, &mut source_qmp, &mut target_qmp)?;
    finish(&mut source_qmp, &mut target_qmp)?;
    let pid = target.vmm_pid()?;
    host.check_evicted(&format!("db-{pid}"), &target.ram()?)?;

    drop(source);
    wait_until("it has the name", || {
        Ok(host.daemon.vm("db").is_ok_and(|vm| vm.pid == pid))
    })?;
    assert_eq!(host.daemon.vm("db")?.limit_bytes, LIMIT_BYTES);
    host.daemon.ebb(&["reclaim", &format!("db-{pid}")])?;
    target.run(SWEEP).map(drop)
}

#[test]
fn a_guest_that_keeps_writing_migrates_between_limited_vms() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut source, mut source_qmp) = host.evicted_guest("source", &[])?;
    let mut target = source.destination(host.limited_qemu("target", &INCOMING))?;
    let mut target_qmp = host.monitor("target")?;
    set_bandwidth(&mut source_qmp, 2 * MIB)?;
    begin(&host, &mut source_qmp, &mut target_qmp)?;
    wait_until("the first pages are sent", || {
        Ok(ask(&mut source_qmp, "query-migrate")?["ram"]["normal"].as_u64() > Some(500))
    })?;
    // So slow that the migration cannot end in the middle of the job.
    set_bandwidth(&mut source_qmp, 4096)?;
    source.run(SWEEP.write_percent(50))?;
    set_bandwidth(&mut source_qmp, 1024 * MIB)?;
    finish(&mut source_qmp, &mut target_qmp)?;
    host.check_evicted("target", &target.ram()?)?;
    target.run(SWEEP)?;
    Ok(())
}

#[test]
fn a_guest_that_reads_more_than_its_limit_is_sent_about_once() -> Result<()> {
    require!(Need::Qemu, Need::Kvm);
    let (host, data) = (Host::new()?, mibs(0..40));
    let mut qemu = KvmGuest::qemu(Accel::Kvm, 1);
    qemu.args(["-m", "48"])
        .args(Qmp::args(&host.daemon.path("vm")));
    let mut guest = KvmGuest::boot(host.daemon.run(&["--name", "vm", "--limit", "24M"], &qemu))?;
    guest.run(Job::fill(Content::Random).pages(data.clone()))?;
    guest.start(SWEEP.pages(data).lasting(Duration::from_secs(3600)))?;
    let sent = migration::send(&mut host.monitor("vm")?, 16 * MIB, 100 * MIB)?;
    assert!(sent.has_converged && sent.bytes < 56 * MIB, "{sent:?}");
    // It was cancelled, so the limit holds again.
    guest.ram()?.wait_until_within(24 * MIB)
}

#[test]
fn a_mostly_evicted_vm_leaves_whole_by_postcopy() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (source, mut source_qmp) = host.evicted_guest("source", &[])?;
    let mut target = source.destination(host.plain_qemu("target", &INCOMING))?;
    let mut target_qmp = host.monitor("target")?;
    enable(&mut source_qmp, "postcopy-ram")?;
    enable(&mut target_qmp, "postcopy-ram")?;
    // So slow that the switch comes with most pages unsent.
    set_bandwidth(&mut source_qmp, MIB)?;
    begin(&host, &mut source_qmp, &mut target_qmp)?;
    ask(&mut source_qmp, "migrate-start-postcopy")?;
    finish(&mut source_qmp, &mut target_qmp)?;
    assert!(ask(&mut source_qmp, "query-migrate")?["ram"]["postcopy-bytes"].as_u64() > Some(MIB));
    target.run(SWEEP)?;
    Ok(())
}

/// Memory can have only one userfaultfd. QEMU would find that out when the source has already stopped.
#[test]
fn what_needs_a_second_userfaultfd_is_refused_before_it_begins() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (mut source, mut source_qmp) = host.evicted_guest("source", &[])?;
    assert!(enable(&mut source_qmp, "background-snapshot").is_err());

    let mut target = source.destination(host.limited_qemu("target", &INCOMING))?;
    let mut target_qmp = host.monitor("target")?;
    assert!(enable(&mut target_qmp, "postcopy-ram").is_err());
    target.wait_for_output("use precopy")?;

    enable(&mut source_qmp, "postcopy-ram")?;
    begin(&host, &mut source_qmp, &mut target_qmp)?;
    assert!(!has_succeeded(&mut source_qmp)?);
    source.run(SWEEP)?;
    Ok(())
}

/// QEMU 7.2 leaves out all RAM that it knows to be shared, and this guest's was private.
#[test]
fn ignoring_shared_memory_does_not_leave_out_the_guests_ram() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let (source, mut source_qmp) = host.evicted_guest("source", &[])?;
    let mut target = source.destination(host.limited_qemu("target", &INCOMING))?;
    let mut target_qmp = host.monitor("target")?;
    enable(&mut source_qmp, "x-ignore-shared")?;
    enable(&mut target_qmp, "x-ignore-shared")?;
    begin(&host, &mut source_qmp, &mut target_qmp)?;
    finish(&mut source_qmp, &mut target_qmp)?;
    host.check_evicted("target", &target.ram()?)?;
    target.run(SWEEP).map(drop)
}

#[test]
fn the_limit_holds_through_a_save_and_a_restore_with_direct_io() -> Result<()> {
    require!(Need::Qemu10);
    let host = Host::new()?;
    let file = json!({"uri": format!("file:{}", host.daemon.path("saved").display())});
    let transfer = |guest: &KvmGuest, qmp: &mut Qmp, command| {
        enable(qmp, "mapped-ram")?;
        enable(qmp, "multifd")?;
        qmp.execute("migrate-set-parameters", json!({"direct-io": true}))?;
        let (is_done, peak) = guest.ram()?.peak_during(|| {
            qmp.execute(command, file.clone())?;
            has_succeeded(qmp)
        })?;
        ensure!(
            is_done && peak <= PEAK_BYTES,
            "{command}: {is_done}, {peak}"
        );
        Ok(())
    };
    let (source, mut source_qmp) = host.evicted_guest("source", &[])?;
    ask(&mut source_qmp, "stop")?;
    transfer(&source, &mut source_qmp, "migrate")?;
    let mut target = source.destination(host.limited_qemu("target", &INCOMING))?;
    let mut target_qmp = host.monitor("target")?;
    transfer(&target, &mut target_qmp, "migrate-incoming")?;
    ask(&mut target_qmp, "cont")?;
    target.run(SWEEP).map(drop)
}

const SHARE_ALL: [&str; 2] = ["-machine", "aux-ram-share=on"];

/// Hands the source's memory to a new QEMU under a limit. The guest is still running in the source.
fn begin_live_update(host: &Host, source: &KvmGuest, qmp: &mut Qmp) -> Result<(KvmGuest, Qmp)> {
    let channel = |kind: &str| {
        let address =
            json!({"transport": "socket", "type": "unix", "path": host.daemon.path(kind)});
        json!({"channel-type": kind, "addr": address})
    };
    let cpr = channel("cpr").to_string();
    let args = [&SHARE_ALL[..], &INCOMING, &["-incoming", &cpr]].concat();
    let target = source.destination(host.limited_qemu("target", &args))?;
    wait_until("it listens", || Ok(host.daemon.path("cpr").exists()))?;
    qmp.execute("migrate-set-parameters", json!({"mode": "cpr-transfer"}))?;
    qmp.execute(
        "migrate",
        json!({"channels": [channel("main"), channel("cpr")]}),
    )?;
    let mut target_qmp = host.monitor("target")?;
    target_qmp.execute("migrate-incoming", json!({"channels": [channel("main")]}))?;
    Ok((target, target_qmp))
}

#[test]
fn a_live_update_keeps_the_guest_whole_and_is_paged_once_the_old_qemu_has_gone() -> Result<()> {
    require!(Need::Qemu10);
    let mut host = Host::new()?;
    let (source, mut source_qmp) = host.evicted_guest("source", &SHARE_ALL)?;
    let (mut target, mut target_qmp) = begin_live_update(&host, &source, &mut source_qmp)?;
    finish(&mut source_qmp, &mut target_qmp)?;
    let old = format!("process {}", source.vmm_pid()?);
    host.daemon.restart()?;
    wait_until("the next daemon holds it too", || {
        Ok(host
            .daemon
            .vm("target")?
            .reason
            .is_some_and(|reason| reason.contains(&old)))
    })?;
    target.run(SWEEP.write_percent(50))?;

    drop(source);
    host.daemon.wait_for_state("target", VmState::Paging)?;
    host.check_evicted("target", &target.ram()?)?;
    target.run(SWEEP).map(drop)
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build keeps its guards")]
fn without_the_hold_the_new_qemu_evicts_from_under_the_old_one() -> Result<()> {
    require!(Need::Qemu10);
    let daemon = Daemon::weakened(Rights::Full, Some("inherited"))?;
    let host = Host { daemon };
    let (source, mut source_qmp) = host.evicted_guest("source", &SHARE_ALL)?;
    let _target = begin_live_update(&host, &source, &mut source_qmp)?;
    // The old QEMU's memory gets holes.
    source.ram()?.wait_until_within(PEAK_BYTES)
}
