//! Pin checks and collapses interrupt every CPU, so they are few, and are shown.

use anyhow::{Context, Result};
use ebb_images::kvm::Content;
use ebb_protocol::control::VmState;
use ebb_protocol::{HostWideCalls, VmDetails};
use ebb_tests::daemon::Daemon;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict};
use ebb_tests::{MIB, require};

use crate::{HUGE_BYTES, SWEEP, daemon, huge_guest};

fn calls(daemon: &Daemon) -> Result<HostWideCalls> {
    let status = serde_json::from_str(&daemon.ebb(&["status", "--json"])?)?;
    let vm = VmDetails::of_all(&status)?.pop().context("no VM")?;
    Ok(vm.host_wide_calls)
}

/// After a restart, every block must be proved split before it leaves.
fn calls_to_split_and_evict_32_blocks(guard: Option<&str>) -> Result<u64> {
    let mut daemon = Daemon::new(&["--pool", "0", "--without", "huge-pages"])?;
    daemon.add_disk("--ssd", "ssd", "256M");
    daemon
        .environment
        .extend(guard.map(|it| ("EBB_TEST_WITHOUT".into(), it.into())));
    daemon.start()?;
    let mut guest = PagedVm::boot(&daemon, "vm", 70, &[])?
        .filled(Content::Random)?
        .guest;
    daemon.restart()?;
    daemon.wait_for_state("vm", VmState::Paging)?;
    evict(&daemon, "vm", &guest)?;
    let count = calls(&daemon)?.pin_checks;
    guest.run(SWEEP)?;
    Ok(count)
}

#[test]
fn one_call_proves_several_blocks_split() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let batched = calls_to_split_and_evict_32_blocks(None)?;
    let apart = calls_to_split_and_evict_32_blocks(Some("batched-proof"))?;
    assert!(
        !cfg!(debug_assertions) || batched * 2 < apart,
        "{batched} and {apart}"
    );
    Ok(())
}

#[test]
fn each_collapse_and_each_check_is_counted() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    let before = calls(&daemon)?;
    assert!(before.collapses >= HUGE_BYTES / (2 * MIB), "{before:?}");
    evict(&daemon, "vm", &vm.guest)?;
    let after = calls(&daemon)?;
    assert!(
        after.pin_checks > before.pin_checks && after.per_second > 0.0,
        "{after:?}"
    );
    vm.check()
}
