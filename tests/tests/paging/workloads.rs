//! The KVM guest's workloads under a limit.

use anyhow::Result;
use ebb_images::Accel;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

use crate::with_margin;

#[test]
fn four_vcpus_rewrite_every_byte_under_a_quarter_of_their_working_set() -> Result<()> {
    require!(Need::Kvm, Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let mut qemu = KvmGuest::qemu(Accel::Kvm, 4);
    qemu.args(["-m", "72M"]);
    let mut vm = PagedVm::boot_in(&qemu, &daemon, "vm", &["--limit", "16M"])?;
    let rewrite = |workload| Job::new(workload).write_percent(100);
    for job in [
        Job::fill(Content::Mix),
        rewrite(Workload::Sweep),
        rewrite(Workload::Permutation),
        Job::new(Workload::Sweep),
    ] {
        let report = vm.guest.run(job.pages(mibs(0..64)).cpus(4))?;
        assert_eq!(report.ops, mibs(0..64).end);
        assert!(vm.allocated_bytes()? <= with_margin(16 * MIB), "{job}");
    }
    assert!(vm.status()?.counts.loaded_pages >= 3 * mibs(0..46).end);
    Ok(())
}

#[test]
fn a_sweep_is_read_ahead_and_random_faults_are_not() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 40, &[])?.filled(Content::Text)?;
    let mut faults_and_loads = |job| -> Result<(u64, u64)> {
        vm.ebb("reclaim", &[])?;
        let before = vm.status()?.counts;
        vm.guest.run(job)?;
        let after = vm.status()?.counts;
        Ok((
            after.major_faults - before.major_faults,
            after.loaded_pages - before.loaded_pages,
        ))
    };
    // The slower the disk, the more neighbours are read before the odds are known to be against them.
    let random = Job::new(Workload::Uniform).ops(1000);
    faults_and_loads(random.seed(7))?;
    let (faults, loads) = faults_and_loads(random)?;
    assert!(faults > 800 && loads < faults * 5 / 4, "{faults}, {loads}");
    let (faults, loads) = faults_and_loads(Job::new(Workload::Sweep))?;
    assert!(loads > 8000 && faults < loads / 20, "{faults}, {loads}");
    Ok(())
}

#[test]
fn a_dozen_vms_page_at_once_and_each_gets_its_own_data() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--pool", "8M"])?;
    let mut vms = Vec::new();
    for (seed, class) in (1..=12).zip(["lc", "be"].into_iter().cycle()) {
        let qos = ["--limit", "4M", "--class", class];
        let mut vm = PagedVm::boot(&daemon, &format!("vm{seed}"), 18, &qos)?;
        let churn = Job::new(Workload::Uniform).ops(500).write_percent(50);
        vm.guest.start(Job::fill(Content::Mix).seed(seed))?;
        vm.guest.start(churn.seed(seed))?;
        vms.push(vm);
    }
    for vm in &mut vms {
        vm.guest.finish()?;
        vm.guest.finish()?;
        vm.guest.start(Job::new(Workload::Sweep))?;
    }
    for vm in &mut vms {
        vm.guest.finish()?;
        assert!(vm.allocated_bytes()? < 6 * MIB);
    }
    assert_eq!(daemon.status()?.vms.len(), 12);
    Ok(())
}
