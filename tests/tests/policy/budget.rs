//! Who loses memory.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, mibs};
use ebb_tests::{MIB, require};

/// A latency-critical VM with any limit keeps its cold pages, however long a test takes. No guest fills
/// this one.
const KEEP_COLD: &str = "--limit=95%";

#[test]
fn the_hosts_budget_covers_all_vms_and_the_pool() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "48M"])?;
    let mut vms = Vec::new();
    for (name, class) in [("a", "lc"), ("b", "lc"), ("c", "be")] {
        let mut vm = PagedVm::boot(&daemon, name, 40, &["--class", class, KEEP_COLD])?;
        vm.fill(Content::Text)?;
        vms.push(vm);
    }
    vms.iter_mut().try_for_each(PagedVm::check)?;
    let mut taken_bytes = 0;
    wait_until("the VMs fit the budget", || {
        let resident: Result<u64> = vms.iter().map(PagedVm::allocated_bytes).sum();
        taken_bytes = resident? + daemon.tier("pool")?.used_bytes;
        Ok(taken_bytes <= 48 * MIB)
    })?;
    assert!(taken_bytes > 32 * MIB, "the budget is put to use");
    assert!(daemon.tier("pool")?.used_bytes > 0);
    Ok(())
}

/// What an idle VM with 32 MiB in use keeps of a 48 MiB host, beside a greedy best-effort one.
fn kept_beside_a_hog(daemon_flags: &[&str], qos: &[&str]) -> Result<u64> {
    let daemon = Daemon::with_ssd(&[&["--ram", "48M", "--pool", "0"], daemon_flags].concat())?;
    let mut idle = PagedVm::boot(&daemon, "idle", 48, &[qos, &[KEEP_COLD]].concat())?;
    let used = mibs(0..32);
    idle.guest
        .run(Job::fill(Content::Text).pages(used.clone()))?;
    let mut hog = PagedVm::boot(&daemon, "hog", 48, &[])?.filled(Content::Text)?;
    wait_until("the budget is all handed out", || {
        hog.check()?;
        let granted_bytes = idle.status()?.granted_bytes + hog.status()?.granted_bytes;
        let taken_bytes = idle.allocated_bytes()? + hog.allocated_bytes()?;
        Ok(granted_bytes <= 48 * MIB && (40 * MIB..=48 * MIB).contains(&taken_bytes))
    })?;
    hog.check()?;
    assert!(hog.status()?.stored_bytes.ssd > 12 * MIB);
    let kept_bytes = idle.allocated_bytes()?;
    idle.guest.run(Job::new(Workload::Sweep).pages(used))?;
    Ok(kept_bytes)
}

#[test]
fn best_effort_gives_memory_before_latency_critical() -> Result<()> {
    require!(Need::Kvm);
    let critical = ["--class", "lc"];
    assert!(kept_beside_a_hog(&[], &critical)? >= 32 * MIB);
    assert!(kept_beside_a_hog(&["--without", "priority"], &critical)? < 28 * MIB);
    Ok(())
}

#[test]
fn a_minimum_outlasts_a_greedy_neighbour() -> Result<()> {
    require!(Need::Kvm);
    let kept_bytes = kept_beside_a_hog(&[], &["--min", "30M"])?;
    assert!((30 * MIB..32 * MIB).contains(&kept_bytes), "{kept_bytes}");
    Ok(())
}

#[test]
fn a_minimum_outlasts_a_reclaim() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--min", "25%"])?.filled(Content::Mix)?;
    vm.ebb("reclaim", &[])?;
    assert_eq!(vm.allocated_bytes()? / MIB, 8);
    vm.check()
}

#[test]
fn weights_divide_memory_within_a_class_and_can_change() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "40M", "--pool", "0"])?;
    let mut vms = Vec::new();
    for name in ["a", "b"] {
        let vm = PagedVm::boot(&daemon, name, 48, &[])?.filled(Content::Text)?;
        vms.push(vm);
    }
    for (heavy, light) in [(0, 1), (1, 0)] {
        vms[heavy].ebb("set", &["--weight", "300"])?;
        vms[light].ebb("set", &["--weight", "100"])?;
        wait_until("memory is divided about three to one", || {
            for vm in &mut vms {
                vm.guest.start(Job::new(Workload::Sweep))?;
            }
            vms.iter_mut()
                .try_for_each(|vm| vm.guest.finish().map(drop))?;
            let (more, less) = (vms[heavy].allocated_bytes()?, vms[light].allocated_bytes()?);
            Ok((2 * less..4 * less).contains(&more))
        })?;
    }
    Ok(())
}

#[test]
fn a_restart_with_room_in_the_budget_evicts_nothing() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&["--ram", "160M"])?;
    let mut guests = Vec::new();
    for (name, size_mib, used_mib) in [("a", 256, 96), ("b", 256, 24)] {
        let mut vm = PagedVm::boot(&daemon, name, size_mib, &[])?;
        vm.guest
            .run(Job::fill(Content::Text).pages(mibs(0..used_mib)))?;
        vm.guest
            .run(Job::new(Workload::Sweep).pages(mibs(0..used_mib)))?;
        guests.push((name, used_mib, vm.guest));
    }
    daemon.restart()?;
    for (name, used_mib, guest) in &mut guests {
        wait_until("it has its grant", || {
            Ok(daemon.vm(name)?.granted_bytes > (*used_mib + 2) * MIB)
        })?;
        guest.run(Job::new(Workload::Sweep).pages(mibs(0..*used_mib)))?;
        assert_eq!(daemon.vm(name)?.counts.evicted_pages, 0);
    }
    Ok(())
}

#[test]
fn cold_memory_is_reclaimed_on_request_and_given_back() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--reclaim-idle=0"])?.filled(Content::Text)?;
    let hot = Job::new(Workload::Sweep).pages(mibs(0..4));
    wait_until("the cold part has left", || {
        vm.guest.run(hot)?;
        std::thread::sleep(std::time::Duration::from_millis(200));
        Ok(vm.allocated_bytes()? < 10 * MIB)
    })?;
    let loaded_pages = vm.status()?.counts.loaded_pages;
    assert!(loaded_pages < mibs(0..1).end, "the hot part stayed");

    wait_until("all of it is back", || {
        vm.check()?;
        Ok(vm.allocated_bytes()? >= 26 * MIB)
    })
}
