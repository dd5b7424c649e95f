//! Memory that a Linux guest gives back is freed in the store, and then on the flash.

use anyhow::{Result, ensure};
use ebb_tests::guest::{LinuxGuest, Qmp, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use serde_json::json;

use crate::fixture::{Host, ONLINE_AS_MOVABLE, ask, check_file, write_file};

const KEPT_MIB: u64 = 4;
const JUNK_MIB: u64 = 64;

/// Stores a file that the guest then deletes, and checks that `give_back` frees its copies.
fn check_freed(
    host: &Host,
    guest: &mut LinuxGuest,
    give_back: impl FnOnce() -> Result<()>,
) -> Result<()> {
    write_file(guest, "kept", KEPT_MIB)?;
    write_file(guest, "junk", JUNK_MIB)?;
    host.daemon.ebb(&["reclaim", "linux"])?;
    let (vm, before) = (host.daemon.vm("linux")?, host.daemon.tier("ssd")?);
    ensure!(before.used_bytes > JUNK_MIB * MIB, "{before:?}");
    guest.run("rm /tmp/junk")?;
    give_back()?;

    let half = JUNK_MIB * MIB / 2;
    wait_until("the copies are freed, and the flash is told", || {
        let discarded = host.daemon.vm("linux")?.counts.discarded_pages - vm.counts.discarded_pages;
        let now = host.daemon.tier("ssd")?;
        Ok(discarded * 4096 > half
            && now.used_bytes < before.used_bytes - half
            && now.discarded_bytes > before.discarded_bytes + half / 2)
    })?;
    guest.run(&check_file("kept", KEPT_MIB)).map(drop)
}

fn resize_balloon(qmp: &mut Qmp, guest_bytes: u64) -> Result<()> {
    qmp.execute("balloon", json!({"value": guest_bytes}))?;
    wait_until("the balloon has its size", || {
        Ok(ask(qmp, "query-balloon")?["actual"] == guest_bytes)
    })
}

#[test]
fn a_balloon_frees_stored_copies_and_deflates_while_the_guest_pages() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let host = Host::new()?;
    let args = ["-m", "192", "-device", "virtio-balloon"];
    let (mut guest, mut qmp) = host.linux("virtio_balloon", &args)?;
    check_freed(&host, &mut guest, || resize_balloon(&mut qmp, 88 * MIB))?;

    host.daemon.ebb(&["reclaim", "linux"])?;
    guest.start(&check_file("kept", KEPT_MIB))?;
    resize_balloon(&mut qmp, 192 * MIB)?;
    guest.finish()?;
    write_file(&mut guest, "new", 16)?;
    guest.run(&check_file("new", 16))?;
    Ok(())
}

#[test]
fn free_page_reporting_frees_stored_copies() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let host = Host::new()?;
    let args = [
        "-m",
        "192",
        "-device",
        "virtio-balloon,free-page-reporting=on",
    ];
    let (mut guest, _) = host.linux("virtio_balloon", &args)?;
    check_freed(&host, &mut guest, || Ok(()))
}

fn resize_virtio_mem(qmp: &mut Qmp, bytes: u64) -> Result<()> {
    let request = json!({"path": "plug", "property": "requested-size", "value": bytes});
    qmp.execute("qom-set", request)?;
    wait_until("virtio-mem has its size", || {
        Ok(qmp.execute("qom-get", json!({"path": "plug", "property": "size"}))? == bytes)
    })
}

#[test]
fn unplugging_virtio_mem_frees_stored_copies() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let host = Host::new()?;
    let args = "-m 224,maxmem=1G -object memory-backend-ram,id=more,size=128M \
                -device virtio-mem-pci,id=plug,memdev=more";
    let args: Vec<_> = args.split_whitespace().collect();
    let (mut guest, mut qmp) = host.linux("virtio_mem", &args)?;
    guest.run(ONLINE_AS_MOVABLE)?;
    resize_virtio_mem(&mut qmp, 128 * MIB)?;
    guest.run("mount -o remount,size=1G /tmp")?;
    check_freed(&host, &mut guest, || resize_virtio_mem(&mut qmp, 0))
}
