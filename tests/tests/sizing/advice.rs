//! `ebb advise`, and `ebb run --if-it-fits`.

use std::time::Duration;

use anyhow::{Context, Result};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::{Advice, Basis, Change};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{KvmGuest, wait_for, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::{MIB, assert_says, require};

const WORK: Job = Job::new(Workload::Uniform)
    .pages(mibs(0..48))
    .think(Duration::from_micros(20))
    .lasting(Duration::from_secs(2));

pub fn change<'a>(advice: &'a Advice, kind: &str) -> Result<&'a Change> {
    let found = advice.changes.iter().find(|it| it.kind == kind);
    found.with_context(|| format!("there is no change {kind} in {advice:#?}"))
}

#[test]
fn a_need_is_found_with_no_pressure_and_serves_as_a_limit_and_for_the_next_vm() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--ram", "300M", "--pool", "0"])?;
    daemon.add_disk("--ssd", "ssd", "4G");
    daemon.add_config("[vm.\"web-*\"]\nweight = 50\n")?;
    daemon.start()?;
    let mut vm = PagedVm::boot(&daemon, "web-1", 200, &[])?.filled(Content::Random)?;
    let early = daemon.advice(&[])?;
    assert_eq!((early.vms[0].needed_bytes, &early.fit), (None, &None));
    assert_says(&daemon.ebb(&["advise"])?, "not known yet");

    let need = wait_for("its need is known", || {
        vm.guest.run(WORK)?;
        Ok(daemon.advice(&["web-1"])?.vms[0].needed_bytes)
    })?;
    assert!((48 * MIB..72 * MIB).contains(&need), "{need}");
    assert!(
        vm.allocated_bytes()? > 190 * MIB,
        "nothing has left for that"
    );
    let advice = daemon.advice(&[])?;
    assert_eq!(advice.vms[0].basis, Some(Basis::Forecast));
    assert_eq!(advice.spare_bytes, 300 * MIB - advice.needed_bytes);
    assert!(daemon.advice(&["--max-stall", "90%"])?.needed_bytes < advice.needed_bytes);
    assert_says(&daemon.ebb(&["status"])?, " of RAM and needs ");

    vm.ebb("set", &["--limit", &need.to_string()])?;
    vm.guest.ram()?.wait_until_within(need)?;
    for _ in 0..4 {
        vm.guest.run(WORK)?;
    }
    let before = vm.status()?.counts.major_faults;
    vm.guest.run(WORK)?;
    let waits = vm.status()?.counts.major_faults - before;
    assert!(waits < 500, "{waits}");

    wait_until(
        "the waits of the move into that limit are forgotten",
        || {
            vm.guest.run(WORK)?;
            Ok(daemon.advice(&[])?.vms[0].needed_bytes < Some(64 * MIB))
        },
    )?;
    vm.guest.exit()?;
    wait_until("its end is logged", || Ok(daemon.log().contains("gone")))?;
    for key in ["peak_bytes=2", "needed_bytes=", "stall_ratio="] {
        assert_says(&daemon.log(), key);
    }
    let start = |n: u64| PagedVm::boot(&daemon, &format!("web-{n}"), 200, &["--if-it-fits"]);
    let first = start(2)?;
    let advice = daemon.advice(&[])?;
    assert_eq!(advice.vms[0].basis, Some(Basis::Inherited));
    let fit = advice.fit.context("no fit")?;
    assert!(
        (3..=5).contains(&fit.more_vms) && fit.limited_by == "budget",
        "{fit:?}"
    );
    let others = (0..fit.more_vms)
        .map(|n| start(3 + n))
        .collect::<Result<Vec<_>>>()?;
    for flags in [&["--if-it-fits"][..], &["--if-it-fits", "--outside"]] {
        let flags = [&["--name", "web-9"], flags].concat();
        let said = complaint(&mut daemon.run(&flags, &KvmGuest::test_vmm(200, 1)))?;
        assert_says(&said, "it does not fit: VMs like it need");
    }
    drop((first, others));
    Ok(())
}

#[test]
fn vms_with_equal_pages_are_told_what_one_group_would_save() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let boot = |name, seed| {
        let mut vm = PagedVm::boot(&daemon, name, 104, &[])?;
        vm.guest
            .run(Job::fill(Content::Random).pages(mibs(0..64)))?;
        vm.guest
            .run(Job::fill(Content::Random).pages(mibs(64..96)).seed(seed))?;
        anyhow::Ok(vm)
    };
    let (first, second) = (boot("a", 2)?, boot("b", 3)?);
    evict(&daemon, "b", &second.guest)?;
    let saving = change(&daemon.advice(&[])?, "no_group")?.saving_bytes;
    assert!((56 * MIB..72 * MIB).contains(&saving), "{saving}");
    first.ebb("set", &["--dedup", "none"])?;
    assert!(change(&daemon.advice(&[])?, "no_group").is_err());
    Ok(())
}

#[test]
fn a_tier_that_is_too_small_or_too_slow_is_named_with_what_it_costs() -> Result<()> {
    require!(Need::Kvm);
    let small = Daemon::with_ssd_of("64M", &[])?;
    let mut slow = Daemon::new(&["--model-hdd"])?;
    slow.add_disk("--hdd", "hdd", "1G");
    slow.start()?;
    let _idle = PagedVm::boot(&small, "vm", 200, &[])?.filled(Content::Random)?;
    let mut vm = PagedVm::boot(&slow, "vm", 200, &["--limit", "150M"])?.filled(Content::Random)?;
    vm.ebb("set", &["--limit", "none"])?;
    vm.check()?;
    // Flash serves a hundred stray visits a second within the stall, and a hard disk does not.
    let strays = Job::new(Workload::Uniform)
        .think(Duration::from_millis(10))
        .ops(200);
    wait_until("its need is known", || {
        vm.guest.run(strays)?;
        Ok(slow.advice(&[])?.vms[0].watched_seconds > 0)
    })?;
    wait_until("the hard disk is named", || {
        vm.guest.run(strays)?;
        Ok(change(&slow.advice(&[])?, "tier_slow").is_ok_and(|it| it.saving_bytes > 40 * MIB))
    })?;

    let advice = wait_for("the idle VM's need is known", || {
        Ok(Some(small.advice(&[])?).filter(|it| it.fit.is_some()))
    })?;
    assert_eq!(advice.vms[0].basis, Some(Basis::Idle));
    let saving = change(&advice, "tier_small")?.saving_bytes;
    assert!((130 * MIB..160 * MIB).contains(&saving), "{saving}");
    Ok(())
}
