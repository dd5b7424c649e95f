//! cloud-hypervisor itself, with its seccomp filters on.

use anyhow::Result;
use ebb_images::kvm::Reply;
use ebb_tests::daemon::{complaint, succeed};
use ebb_tests::guest::cloud_hypervisor::{CloudHypervisor, TERMINAL};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};

use crate::adoption::adopt_and_release;
use crate::*;

const LIMIT: [&str; 2] = ["--limit", "12M"];
const MAX_RESIDENT_BYTES: u64 = 16 * MIB;

fn is_paged_whole(guest: &mut KvmGuest) -> Result<()> {
    guest.run(SWEEP.cpus(2).write_percent(20))?;
    let resident = guest.ram()?.allocated_bytes()?;
    ensure!(
        resident <= MAX_RESIDENT_BYTES,
        "{resident} bytes are resident"
    );
    Ok(())
}

fn reboot(vmm: &CloudHypervisor, guest: &mut KvmGuest) -> Result<u64> {
    vmm.remote(&["reboot"])?;
    match guest.reply()? {
        Reply::Ready { pages } => Ok(pages),
        other => anyhow::bail!("the guest said `{other}`"),
    }
}

#[test]
fn a_guest_is_whole_under_a_quarter_of_its_working_set_and_outlives_the_daemon() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = daemon()?;
    let mut guest =
        CloudHypervisor::new(&daemon, NAME).boot(&daemon, &LIMIT, "--memory size=64M")?;
    guest.run(FILL.cpus(2))?;
    is_paged_whole(&mut guest)?;
    guest.start(SWEEP)?;
    daemon.restart()?;
    kill_agent(&guest, Role::Worker)?;
    guest.finish()?;
    is_paged_whole(&mut guest)?;
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn zones_are_paged_above_3_gib_too() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let zones = "--memory size=0 --memory-zone id=a,size=32M id=b,size=4G";
    let mut guest = CloudHypervisor::new(&daemon, NAME).boot(&daemon, &LIMIT, zones)?;
    assert_eq!(daemon.vm(NAME)?.size_bytes, (4096 + 32) * MIB);
    let top = guest.pages() - mibs(0..16).end..guest.pages();
    assert!(guest.locate(top.start)?.address > 4096 * MIB);
    for job in [FILL, SWEEP] {
        guest.run(job.pages(mibs(16..40)))?;
        guest.run(job.pages(top.clone()))?;
        evict(&daemon, NAME, &guest)?;
    }
    Ok(())
}

#[test]
fn hot_plugged_memory_is_paged_and_so_is_a_rebooted_guest() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, NAME);
    let mut guest = vmm.boot(&daemon, &LIMIT, "--memory size=32M,hotplug_size=256M")?;
    guest.run(FILL)?;
    vmm.remote(&["resize", "--memory", "160M"])?;
    assert_eq!(daemon.vm(NAME)?.size_bytes, 160 * MIB);
    is_paged_whole(&mut guest)?;

    assert!(reboot(&vmm, &mut guest)? > mibs(0..128).end);
    assert!(daemon.vm(NAME)?.stored_bytes.ssd < 4 * MIB);
    guest.run(FILL.pages(mibs(0..32)))?;
    evict(&daemon, NAME, &guest)?;
    guest.run(SWEEP.pages(mibs(0..32))).map(drop)
}

#[test]
fn a_vm_is_paged_whether_or_not_its_disks_are_direct() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, NAME);
    let mut guest = vmm.boot(&daemon, &LIMIT, "--memory size=32M")?;
    for direct in ["off", "on"] {
        let disk = daemon.path(direct);
        fs::File::create(&disk)?.set_len(MIB)?;
        let disk = format!("path={},direct={direct},image_type=raw", disk.display());
        vmm.remote(&["add-disk", &disk])?;
        guest.run(FILL)?;
        evict(&daemon, NAME, &guest)?;
    }
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_snapshot_of_an_evicted_guest_is_whole() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let (source, copy) = (
        CloudHypervisor::new(&daemon, NAME),
        CloudHypervisor::new(&daemon, "copy"),
    );
    let mut guest = source.boot(&daemon, &LIMIT, "--memory size=48M")?;
    guest.run(FILL)?;
    source.remote(&["pause"])?;
    evict(&daemon, NAME, &guest)?;
    fs::create_dir(daemon.path("snapshot"))?;
    let url = format!("file://{}", daemon.path("snapshot").display());
    source.remote(&["snapshot", &url])?;
    assert!(guest.ram()?.allocated_bytes()? <= MAX_RESIDENT_BYTES);

    let mut guest = copy.await_guest(&daemon, &LIMIT, guest.pages())?;
    copy.remote(&["restore", &format!("source_url={url}")])?;
    copy.remote(&["resume"])?;
    is_paged_whole(&mut guest)
}

#[test]
fn a_migrated_guest_is_whole_whether_copied_or_handed_over() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    for local in ["off", "on"] {
        let daemon = daemon()?;
        let (mut source, successor) = (
            CloudHypervisor::new(&daemon, NAME),
            CloudHypervisor::new(&daemon, "heir"),
        );
        // A build of version 53 on glibc breaks its own filter as it sends, with or without Ebb.
        source.seccomp = "log";
        let mut guest = source.boot(&daemon, &LIMIT, "--memory size=32M")?;
        guest.run(FILL)?;
        evict(&daemon, NAME, &guest)?;

        let mut moved = successor.await_guest(&daemon, &LIMIT, guest.pages())?;
        let channel = daemon.path("migration");
        let url = format!("unix:{}", channel.display());
        let mut receiver = successor
            .remote_command(&["receive-migration", &format!("receiver_url={url}")])
            .spawn()?;
        wait_until("the heir listens", || Ok(channel.exists()))?;
        source.remote(&[
            "send-migration",
            &format!("destination_url={url},local={local}"),
        ])?;
        assert!(receiver.wait()?.success());
        moved.run(SWEEP)?;
        assert_eq!(daemon.vm("heir").is_ok(), local == "off");
    }
    Ok(())
}

#[test]
fn a_running_one_is_adopted_rebooted_and_released() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL, Need::Root);
    let mut daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, NAME);
    let mut guest =
        KvmGuest::boot(vmm.on_terminal(&vmm.with_guest("--memory size=32M,shared=on")))?;
    guest.run(FILL)?;
    adopt_and_release(&mut daemon, &mut guest)?;

    succeed(&mut attach(
        &daemon,
        &guest,
        &[["--name", NAME], LIMIT].concat(),
    )?)?;
    reboot(&vmm, &mut guest)?;
    guest.run(FILL)?;
    is_paged_whole(&mut guest)?;
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn huge_pages_are_refused_before_it_starts() -> Result<()> {
    require!(Need::CloudHypervisor);
    let daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, NAME).with_guest("--memory size=32M,hugepages=on");
    assert!(complaint(&mut daemon.run(&[], &vmm))?.contains("remove `hugepages`"));
    Ok(())
}
