//! What leaves and what comes back when RAM is short, and how a script learns of that.

use std::time::Duration;

use anyhow::Result;
use ebb_images::Accel;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::Basis;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{KvmGuest, Qmp, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::{MIB, assert_says, require};
use serde_json::json;

#[test]
fn memory_that_a_guest_has_zeroed_leaves_before_any_data() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "400M"])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 280, &["--class", "lc"])?.filled(Content::Random)?;
    vm.check()?;
    vm.guest.run(Job::fill(Content::Zero).pages(mibs(0..256)))?;
    let mut neighbour = PagedVm::boot(&daemon, "neighbour", 280, &[])?;
    neighbour
        .guest
        .run(Job::fill(Content::Random).think(Duration::from_micros(50)))?;

    assert!(vm.allocated_bytes()? < 40 * MIB);
    assert!(neighbour.allocated_bytes()? > 260 * MIB);
    assert!(daemon.tier("ssd")?.written_bytes < 16 * MIB);
    vm.check()
}

#[test]
fn a_guest_that_uses_little_of_its_huge_pages_makes_room_and_its_neighbour_refills() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "640M", "--pool", "0"])?;
    let mut light = PagedVm::boot(&daemon, "light", 600, &[])?.filled(Content::Text)?;
    let blocks = light.guest.pages() / 512;
    let little =
        (Job::new(Workload::Stride).stride(512).ops(blocks)).think(Duration::from_micros(200));
    wait_until("it has been surveyed", || {
        light.guest.run(little)?;
        Ok(daemon.advice(&[])?.vms[0].basis == Some(Basis::Forecast))
    })?;

    let mut needy = PagedVm::boot(&daemon, "needy", 480, &[])?;
    let work = Job::new(Workload::Uniform).lasting(Duration::from_millis(500));
    needy.guest.start(Job::fill(Content::Text))?;
    wait_until("the needy guest fits", || {
        (0..8).try_for_each(|_| light.guest.run(little).map(drop))?;
        needy.guest.finish()?;
        needy.guest.start(work)?;
        Ok(needy.allocated_bytes()? > 440 * MIB)
    })?;
    needy.guest.finish()?;
    // Much of its memory was evicted as it filled that, and has not come back page by page.
    let waits = needy.status()?.counts.major_faults;
    assert!(waits < 30_000, "{waits}");
    light.check()
}

#[test]
fn a_few_faults_of_an_idle_guest_are_no_wake_up() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm =
        PagedVm::boot(&daemon, "vm", 72, &["--reclaim-idle", "1s"])?.filled(Content::Random)?;
    evict(&daemon, "vm", &vm.guest)?;
    vm.guest.run(Job::new(Workload::Permutation))?;
    vm.guest.ram()?.wait_until_within(MIB)?;
    assert!(vm.status()?.working_set_bytes > 60 * MIB);

    // An idle Linux guest's timers touch about so many evicted pages in a row, once in five minutes.
    vm.guest.run(Job::new(Workload::Uniform).ops(330))?;
    std::thread::sleep(Duration::from_secs(2));
    assert!(vm.allocated_bytes()? < 16 * MIB);
    vm.guest
        .run(Job::new(Workload::Uniform).ops(2000).seed(2))?;
    wait_until("the working set is back", || {
        Ok(vm.allocated_bytes()? > 60 * MIB)
    })
}

#[test]
fn warming_a_restored_guest_brings_back_the_pages_of_its_one_job() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let qemu = |name: &str| {
        let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
        qemu.args(["-m", "256"]).args(Qmp::args(&daemon.path(name)));
        qemu
    };
    let await_migration = |qmp: &mut Qmp| {
        wait_until("the migration ends", || {
            Ok(qmp.execute("query-migrate", json!({}))?["status"] == "completed")
        })
    };
    let (source, file) = (
        KvmGuest::boot(qemu("source"))?.filled(Content::Text)?,
        daemon.path("saved"),
    );
    let mut qmp = Qmp::connect(&daemon.path("source"))?;
    qmp.execute(
        "migrate-set-parameters",
        json!({"max-bandwidth": 1_u64 << 40}),
    )?;
    qmp.execute(
        "migrate",
        json!({"uri": format!("exec:cat >{}", file.display())}),
    )?;
    await_migration(&mut qmp)?;

    let mut target = qemu("target");
    target.args(["-incoming", &format!("exec:cat {}", file.display())]);
    let mut guest =
        source.destination(daemon.run(&["--name", "vm", "--reclaim-idle", "1s"], &target))?;
    await_migration(&mut Qmp::connect_when_ready(&daemon.path("target"))?)?;
    std::thread::sleep(Duration::from_secs(1));
    let job = Job::new(Workload::Permutation).pages(mibs(100..148));
    guest.run(job)?;
    let ram = guest.ram()?;
    ram.wait_until_within(4 * MIB)?;

    daemon.ebb(&["warm", "vm"])?;
    let bytes = ram.allocated_bytes()?;
    assert!((44 * MIB..60 * MIB).contains(&bytes), "{bytes}");
    guest.run(Job::new(Workload::Sweep)).map(drop)
}

#[test]
fn a_script_learns_that_the_tiers_are_full_and_that_no_vm_fits() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("32M", &["--ram", "64M"])?;
    daemon.ebb(&["status", "--check"])?;
    let flags = ["--if-it-fits", "--limit", "16M"];
    let said = complaint(&mut daemon.run(&flags, &KvmGuest::test_vmm(512, 1)))?;
    assert_says(&said, "the swap space has no room");

    let _vm = PagedVm::boot(&daemon, "vm", 160, &[])?.filled(Content::Random)?;
    daemon.problem("over_budget")?;
    let output = daemon.command(&["status", "--check", "--json"]).output()?;
    assert_eq!(output.status.code(), Some(1));
    assert_says(&String::from_utf8(output.stdout)?, "over_budget");
    let said = complaint(&mut daemon.run(&flags, &KvmGuest::test_vmm(32, 1)))?;
    assert_says(&said, "it does not fit");
    assert_eq!(daemon.status()?.vms.len(), 1);
    Ok(())
}

#[test]
fn vms_that_all_wake_are_one_problem_of_the_host() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&["--ram", "48M"])?;
    let boot = |name| PagedVm::boot(&daemon, name, 40, &[])?.filled(Content::Random);
    let mut vms = [boot("a")?, boot("b")?, boot("c")?];
    let work = Job::new(Workload::Uniform).lasting(Duration::from_secs(15));
    vms.iter_mut().try_for_each(|vm| vm.guest.start(work))?;
    assert_says(
        &daemon.problem("working_sets")?.cause,
        "exceed the budget of 48 MiB",
    );
    vms.iter_mut()
        .try_for_each(|vm| vm.guest.finish().map(drop))?;
    assert!(!daemon.log().contains("stalling"), "{}", daemon.log());
    Ok(())
}
