//! cloud-hypervisor's own balloon, virtio-mem and page merging.

use std::ops::Range;

use anyhow::Result;
use ebb_images::kvm::{DeviceCommand, PAGE_BYTES};
use ebb_tests::guest::cloud_hypervisor::{CloudHypervisor, TERMINAL};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::require;

use crate::*;

const EXPECT_ZEROS: Job = Job::new(Workload::ExpectZeros);
const BALLOON: &str = "--memory size=64M --balloon size=0,free_page_reporting=on";
const VIRTIO_MEM: &str = "--memory size=32M,hotplug_method=virtio-mem,hotplug_size=64G";
const HALF: [&str; 2] = ["--limit", "50%"];

/// Neither end is that of a huge page.
const GIVEN: Range<u64> = mibs(8..40).start + 3..mibs(8..40).end + 3;
const GIVEN_BYTES: u64 = (GIVEN.end - GIVEN.start) * PAGE_BYTES;

/// Checks that the guest's RAM and its stored copies together fall by `bytes`, with no copy read.
fn check_freed(
    daemon: &Daemon,
    guest: &mut KvmGuest,
    command: DeviceCommand,
    bytes: u64,
) -> Result<()> {
    let ram = guest.ram()?;
    let held = || anyhow::Ok(ram.allocated_bytes()? + daemon.vm(NAME)?.stored_bytes.ssd);
    let (before, read_before) = (held()?, daemon.tier("ssd")?.read_bytes);
    guest.drive(command)?;
    // The driver itself touches a few new pages, and brings a few back.
    wait_until("the memory is freed", || {
        Ok(held()? + bytes < before + MIB / 4)
    })?;
    let read = daemon.tier("ssd")?.read_bytes - read_before;
    ensure!(read < 2 * MIB, "{read} bytes were read");
    Ok(())
}

/// Checks that the pages which were given back are zero and usable, and that the others are as they were.
fn check_reused(daemon: &Daemon, guest: &mut KvmGuest, pages: Range<u64>) -> Result<()> {
    guest.run(EXPECT_ZEROS.pages(pages.clone()))?;
    guest.run(SWEEP)?;
    guest.run(FILL.pages(pages))?;
    evict(daemon, NAME, guest)?;
    guest.run(SWEEP).map(drop)
}

/// Where the guest's data is when it gives pages back.
#[derive(Clone, Copy)]
enum Place {
    SmallPages,
    HugePages,
    Stored,
}

fn fill(daemon: &Daemon, guest: &mut KvmGuest, place: Place) -> Result<()> {
    guest.run(FILL)?;
    match place {
        Place::SmallPages => Ok(()),
        Place::Stored => evict(daemon, NAME, guest),
        Place::HugePages => wait_until("the guest is on huge pages", || {
            Ok(daemon.vm(NAME)?.huge_bytes >= 56 * MIB)
        }),
    }
}

#[test]
fn a_balloon_frees_resident_and_evicted_memory_and_deflates() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = Daemon::with_ssd(&["--pool", "0", "--without", "huge-pages"])?;
    let mut guest = CloudHypervisor::new(&daemon, NAME).boot(&daemon, &[], BALLOON)?;
    for place in [Place::SmallPages, Place::Stored] {
        fill(&daemon, &mut guest, place)?;
        let inflate = DeviceCommand::Inflate(GIVEN);
        check_freed(&daemon, &mut guest, inflate, GIVEN_BYTES)?;
        guest.drive(DeviceCommand::Deflate(GIVEN))?;
        check_reused(&daemon, &mut guest, GIVEN)?;
    }
    Ok(())
}

#[test]
fn a_balloon_frees_what_it_takes_from_huge_pages_and_evicts_nothing_else() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let mut guest = CloudHypervisor::new(&daemon, NAME).boot(&daemon, &[], BALLOON)?;
    fill(&daemon, &mut guest, Place::HugePages)?;
    let inflate = DeviceCommand::Inflate(GIVEN);
    check_freed(&daemon, &mut guest, inflate, GIVEN_BYTES)?;
    assert!(daemon.vm(NAME)?.stored_bytes.ssd <= 2 * MIB);
    guest.drive(DeviceCommand::Deflate(GIVEN))?;
    check_reused(&daemon, &mut guest, GIVEN)
}

#[test]
fn pages_that_are_written_right_after_a_balloon_had_them_are_kept() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let mut guest = CloudHypervisor::new(&daemon, NAME).boot(&daemon, &[], BALLOON)?;
    guest.run(FILL)?;
    for pages in (0..32).map(|mib| mibs(mib..mib + 1)) {
        guest.drive(DeviceCommand::Inflate(pages.clone()))?;
        guest.drive(DeviceCommand::Deflate(pages.clone()))?;
        guest.run(FILL.pages(pages))?;
    }
    evict(&daemon, NAME, &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn free_page_reporting_frees_resident_and_evicted_memory() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let mut guest = CloudHypervisor::new(&daemon, NAME).boot(&daemon, &[], BALLOON)?;
    for place in [Place::HugePages, Place::Stored] {
        fill(&daemon, &mut guest, place)?;
        let report = DeviceCommand::ReportFree(GIVEN);
        check_freed(&daemon, &mut guest, report, GIVEN_BYTES)?;
        check_reused(&daemon, &mut guest, GIVEN)?;
    }
    Ok(())
}

fn plugged(mib: u64) -> DeviceCommand {
    let pages = mibs(0..mib).end;
    DeviceCommand::Plug { pages }
}

#[test]
fn unplugging_virtio_mem_frees_resident_and_evicted_memory() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let memory = format!("{VIRTIO_MEM},hotplugged_size=32M");
    let mut guest = CloudHypervisor::new(&daemon, NAME).boot(&daemon, &[], &memory)?;
    guest.drive(plugged(32))?;
    let last = guest.pages() - mibs(0..24).end..guest.pages();
    for place in [Place::HugePages, Place::Stored] {
        fill(&daemon, &mut guest, place)?;
        check_freed(&daemon, &mut guest, plugged(8), 24 * MIB)?;
        guest.drive(plugged(32))?;
        check_reused(&daemon, &mut guest, last.clone())?;
    }
    Ok(())
}

fn wait_for_size(daemon: &Daemon, name: &str, mib: u64) -> Result<()> {
    wait_until(
        &format!("{name} has {mib} MiB, and half as its limit"),
        || {
            let vm = daemon.vm(name)?;
            Ok((vm.size_bytes, vm.limit_bytes) == (mib * MIB, mib * MIB / 2))
        },
    )
}

#[test]
fn a_limit_follows_virtio_mem_but_not_the_balloon() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, NAME);
    let mut guest = vmm.boot(&daemon, &HALF, &format!("{VIRTIO_MEM} --balloon size=0"))?;
    wait_for_size(&daemon, NAME, 32)?;
    guest.drive(DeviceCommand::Inflate(mibs(0..8)))?;
    vmm.remote(&["resize", "--memory", "64M"])?;
    guest.drive(plugged(32))?;
    wait_for_size(&daemon, NAME, 64)?;
    guest.drive(DeviceCommand::Deflate(mibs(0..8)))?;
    guest.run(FILL)?;
    guest.ram()?.wait_until_within(32 * MIB)?;

    // What the guest has yet to give up still counts.
    vmm.remote(&["resize", "--memory", "32M"])?;
    guest.drive(plugged(16))?;
    wait_for_size(&daemon, NAME, 48)?;
    daemon.restart()?;
    kill_agent(&guest, Role::Worker)?;
    guest.drive(plugged(0))?;
    wait_for_size(&daemon, NAME, 32)?;
    guest.run(SWEEP)?;
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn so_does_that_of_a_vm_with_zones_and_of_its_restored_copy() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, NAME);
    let zones = "--memory size=0,hotplug_method=virtio-mem \
                 --memory-zone id=a,size=16M id=b,size=16M,hotplug_size=1G";
    let mut guest = vmm.boot(&daemon, &HALF, zones)?;
    wait_for_size(&daemon, NAME, 32)?;
    vmm.remote(&["resize-zone", "--id", "b", "--size", "32M"])?;
    guest.drive(plugged(16))?;
    wait_for_size(&daemon, NAME, 48)?;
    guest.run(FILL)?;

    vmm.remote(&["pause"])?;
    fs::create_dir(daemon.path("snapshot"))?;
    let url = format!("file://{}", daemon.path("snapshot").display());
    vmm.remote(&["snapshot", &url])?;
    let copy = CloudHypervisor::new(&daemon, "copy");
    let mut guest = copy.await_guest(&daemon, &HALF, guest.pages())?;
    copy.remote(&["restore", &format!("source_url={url}")])?;
    copy.remote(&["resume"])?;
    wait_for_size(&daemon, "copy", 48)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn with_no_api_socket_the_status_says_that_the_size_includes_what_is_unplugged() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let mut command = Command::new("cloud-hypervisor");
    command.args(format!("{VIRTIO_MEM} --serial tty --console off --kernel").split(' '));
    command.arg(KvmGuest::elf());
    let _guest = KvmGuest::boot(CloudHypervisor::new(&daemon, NAME).paged(&daemon, &[], &command))?;
    assert_eq!(daemon.vm(NAME)?.size_bytes, (32 + (64 << 10)) * MIB);
    let status = daemon.ebb(&["status"])?;
    assert!(
        status.contains("no size that follows virtio-mem"),
        "{status}"
    );
    assert!(status.contains("--api-socket"), "{status}");
    Ok(())
}

#[test]
fn a_vm_that_forbids_merging_shares_pages_only_in_a_group_that_it_names() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = Daemon::new(&["--pool", "0"])?;
    daemon.add_disk("--ssd", "ssd", "256M");
    daemon.add_config("[defaults]\ndedup = 'all'")?;
    let daemon = daemon.started()?;
    let off = "--memory size=16M,mergeable=off";
    let zone = "--memory size=0 --memory-zone id=a,size=16M,mergeable=off";
    let mut guests = Vec::new();
    // All hold equal pages. The first two are only there to be shared with.
    for (name, flags, memory, group) in [
        ("first", &[][..], "--memory size=16M", Some("all")),
        ("second", &[], "--memory size=16M", Some("all")),
        ("own", &["--dedup=all"], off, Some("all")),
        ("memory", &[], off, None),
        ("zone", &[], zone, None),
    ] {
        let guest = CloudHypervisor::new(&daemon, name).boot(&daemon, flags, memory)?;
        let guest = guest.filled(Content::Random)?;
        evict(&daemon, name, &guest)?;
        guests.push((name, group, guest));
    }
    for (name, group, mut guest) in guests.drain(2..) {
        let vm = daemon.vm(name)?;
        assert_eq!(vm.dedup.as_deref(), group, "{name}");
        assert_eq!(vm.saved_bytes.sharing > MIB, group.is_some(), "{vm:?}");
        guest.run(SWEEP)?;
    }
    Ok(())
}
