//! When an idle VM leaves RAM, and what comes back when it wakes.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::{MIB, require};

/// A guest with 32 MiB of data, of which it has used 8.
fn with_working_set<'a>(daemon: &'a Daemon, name: &str, qos: &[&str]) -> Result<PagedVm<'a>> {
    let mut vm = PagedVm::boot(daemon, name, 40, qos)?;
    vm.guest
        .run(Job::fill(Content::Random).pages(mibs(0..32)))?;
    evict(daemon, name, &vm.guest)?;
    vm.guest
        .run(Job::new(Workload::Permutation).pages(mibs(8..16)))?;
    Ok(vm)
}

#[test]
fn an_idle_vm_leaves_only_if_it_is_told_to_and_wakes_with_its_working_set() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut kept = with_working_set(&daemon, "kept", &[])?;
    let mut told = with_working_set(&daemon, "told", &["--reclaim-idle", "1s"])?;
    told.guest.ram()?.wait_until_within(MIB)?;
    let status = kept.wait_until("it is idle", |vm| vm.idle)?;
    assert!(kept.allocated_bytes()? >= 8 * MIB);
    assert!(
        (8..11).contains(&(status.working_set_bytes / MIB)),
        "{status:?}"
    );

    told.guest
        .run(Job::new(Workload::Uniform).pages(mibs(8..16)).ops(64))?;
    evict(&daemon, "kept", &kept.guest)?;
    kept.ebb("warm", &[])?;
    assert!(kept.allocated_bytes()? >= 8 * MIB);
    for vm in [&mut told, &mut kept] {
        let before = vm.wait_until("the working set is back", |vm| vm.resident_bytes >= 8 * MIB)?;
        vm.guest
            .run(Job::new(Workload::Permutation).pages(mibs(8..16)))?;
        assert!(vm.status()?.counts.major_faults < before.counts.major_faults + 64);
        assert!(vm.allocated_bytes()? < 12 * MIB, "the rest stays evicted");
    }
    Ok(())
}

#[test]
fn a_vm_that_has_stalled_and_gone_quiet_gives_its_memory_up_as_soon_as_it_is_told_to() -> Result<()>
{
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let vm = with_working_set(&daemon, "vm", &[])?;
    vm.wait_until("it is idle", |vm| vm.idle)?;
    assert!(vm.allocated_bytes()? >= 8 * MIB);
    vm.ebb("set", &["--reclaim-idle", "0"])?;
    vm.guest.ram()?.wait_until_within(MIB).map(drop)
}

#[test]
fn with_no_working_set_on_record_warming_brings_back_what_fits() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 40, &["--limit=16M"])?.filled(Content::Random)?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.ebb("warm", &[])?;
    let bytes = vm.allocated_bytes()?;
    assert!((14 * MIB..=16 * MIB).contains(&bytes), "{bytes}");
    vm.check()
}
