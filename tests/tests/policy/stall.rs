//! What a VM that loses its time is told, and what it is shown to need.

use anyhow::{Context, Result};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::{Problem, VmDetails};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{wait_for, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

const DATA: Job = Job::fill(Content::Random).pages(mibs(0..40));

const VISITS: Job = Job::new(Workload::Uniform).pages(mibs(0..24)).ops(2000);

/// Has a guest visit 24 of its 40 MiB until a problem is listed. Returns all that are.
fn thrash(daemon: &Daemon, vm: &mut PagedVm) -> Result<Vec<Problem>> {
    let mut seeds = 1..;
    wait_for("it has a problem", || {
        vm.guest.run(VISITS.seed(seeds.next().unwrap_or(0)))?;
        Ok(Some(daemon.status()?.problems).filter(|problems| !problems.is_empty()))
    })
}

#[test]
fn a_best_effort_vm_that_thrashes_has_one_problem_and_a_curve_that_says_what_it_needs() -> Result<()>
{
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 48, &["--limit", "8M"])?;
    vm.guest.run(DATA)?;
    let [problem] = &thrash(&daemon, &mut vm)?[..] else {
        panic!("{:?}", daemon.status()?.problems);
    };
    assert!(
        problem.kind == "stalling" && problem.remedy.ends_with("raise its limit"),
        "{problem:?}"
    );
    assert!(vm.allocated_bytes()? <= 9 * MIB);

    // Its first visits were to the pages that had left longest ago.
    let mut seeds = 1000..;
    wait_until("the curve says that about 24 MiB are enough", || {
        vm.guest.run(VISITS.seed(seeds.next().unwrap_or(0)))?;
        let status = serde_json::from_str(&daemon.ebb(&["status", "--json"])?)?;
        let curve = VmDetails::of_all(&status)?.pop().context("no VM")?.curve;
        assert!(
            curve.is_sorted_by(|a, b| a.ram_bytes < b.ram_bytes),
            "{curve:?}"
        );
        let enough = curve.iter().find(|point| point.stall_ratio < 0.2);
        Ok(enough.is_some_and(|it| (20 * MIB..34 * MIB).contains(&it.ram_bytes)))
    })?;
    Ok(())
}

#[test]
fn a_vm_with_no_limit_that_passes_its_bound_is_sent_to_the_budget() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "12M"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 48, &["--max-stall", "5%"])?;
    vm.guest.run(DATA)?;
    let [problem] = &thrash(&daemon, &mut vm)?[..] else {
        panic!("{:?}", daemon.status()?.problems);
    };
    assert_eq!(problem.kind, "over_stall_bound");
    assert!(
        problem.remedy.contains("--ram") && !problem.remedy.contains("limit"),
        "{problem:?}"
    );
    Ok(())
}
