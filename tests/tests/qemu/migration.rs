//! Live migration of a VM that is mostly evicted, and into a VM with a limit.

use anyhow::{Result, ensure};
use ebb_tests::guest::{Qmp, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use serde_json::{Value, json};

use crate::rig::{Host, SWEEP, ask};

const INCOMING: [&str; 2] = ["-incoming", "defer"];

fn enable(qmp: &mut Qmp, capability: &str) -> Result<Value> {
    let capabilities = json!({"capabilities": [{"capability": capability, "state": true}]});
    qmp.execute("migrate-set-capabilities", capabilities)
}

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

/// Waits for the migration's end, and returns whether it succeeded.
fn has_succeeded(source: &mut Qmp) -> Result<bool> {
    let mut status = Value::Null;
    wait_until("the migration ends", || {
        status = ask(source, "query-migrate")?["status"].take();
        Ok(status == "completed" || status == "failed")
    })?;
    Ok(status == "completed")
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
    wait_until("the plug-in says why", || {
        Ok(target.console().tail().contains("use precopy"))
    })?;

    enable(&mut source_qmp, "postcopy-ram")?;
    begin(&host, &mut source_qmp, &mut target_qmp)?;
    assert!(!has_succeeded(&mut source_qmp)?);
    source.run(SWEEP)?;
    Ok(())
}
