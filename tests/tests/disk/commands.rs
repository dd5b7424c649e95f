//! Adding, steering and removing a disk.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use ebb_protocol::Class;
use ebb_tests::MIB;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{Ram, wait_until};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_DISCARD;

use crate::driver::{Driver, noise, range};
use crate::{Disk, NAME, disk_command, swap_file_bytes};

#[test]
fn a_disk_shows_in_the_status_and_takes_qos() -> Result<()> {
    let mut daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "1.5G", &["--class", "lc"])?;
    assert_eq!(fs::metadata(&disk.socket)?.mode() & 0o777, 0o600);
    assert!(daemon.ebb(&["status"])?.contains("swap (disk)"));
    let added = daemon.vm(NAME)?;
    assert_eq!((added.class, added.size_bytes), (Class::Lc, 1536 * MIB));

    daemon.ebb(&["set", NAME, "--class", "be", "--limit", "4M"])?;
    daemon.restart()?;
    let changed = daemon.vm(NAME)?;
    assert_eq!((changed.class, changed.limit_bytes), (Class::Be, 4 * MIB));
    assert_eq!(changed.disk_socket.as_deref(), disk.socket.to_str());

    let content = Ram::of(changed.pid)?;
    Driver::connect(&disk.socket)?.write(1024 * MIB, &noise(1, 12 << 20))?;
    content.wait_until_within(4 * MIB)
}

#[test]
fn a_disk_that_cannot_be_added_says_why_and_touches_nothing() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "8M", &[])?;
    let (free, file) = (daemon.path("free.sock"), daemon.path("file"));
    fs::write(&file, "precious")?;
    for (name, size, socket, cause) in [
        (NAME, "8M", &free, "already a VM named"),
        ("other", "0", &free, "from 4 KiB to 4 TiB"),
        ("other", "5T", &free, "from 4 KiB to 4 TiB"),
        ("other", "8M", &file, "not a socket"),
        ("other", "8M", &disk.socket, "another process listens"),
        ("other", "8M", &daemon.path("no/folder"), "cannot listen"),
    ] {
        let said = complaint(&mut disk_command(&daemon, name, size, socket))?;
        assert!(said.contains(cause), "{said}");
    }
    let said = complaint(&mut disk_command(&Daemon::new(&[])?, NAME, "8M", &free))?;
    assert!(said.contains("no daemon answers"), "{said}");

    assert!(!free.exists());
    assert_eq!(fs::read_to_string(file)?, "precious");
    assert_eq!(daemon.status()?.vms.len(), 1);
    Driver::connect(&disk.socket)?.write(0, &noise(1, 4096))
}

#[test]
fn a_killed_servers_name_and_socket_can_be_used_again() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    drop(Disk::add(&daemon, "8M", &[])?);
    wait_until("it is gone", || Ok(daemon.status()?.vms.is_empty()))?;
    let disk = Disk::add(&daemon, "8M", &[])?;
    Driver::connect(&disk.socket)?.write(0, &noise(1, 4096))
}

#[test]
fn detach_spares_a_disk_in_use_and_then_removes_it_without_reading_it() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "64M", &[])?;
    let (mut driver, data) = (Driver::connect(&disk.socket)?, noise(1, 8 << 20));
    driver.write(0, &data)?;
    let said = complaint(&mut daemon.command(&["detach", NAME]))?;
    assert!(said.contains("a VMM is connected"), "{said}");
    let said = complaint(&mut daemon.command(&["detach", NAME, "--force"]))?;
    assert!(said.contains("--force does not remove"), "{said}");
    assert!(driver.read(0, data.len())? == data);

    daemon.ebb(&["reclaim", NAME])?;
    let before = daemon.tier("ssd")?;
    assert!(before.used_bytes >= 8 * MIB);
    drop(driver);
    daemon.ebb(&["detach", NAME])?;
    assert!(!disk.socket.exists());
    assert!(daemon.status()?.vms.is_empty());
    wait_until("its space is free", || {
        Ok(daemon.tier("ssd")?.used_bytes == 0)
    })?;
    assert_eq!(daemon.tier("ssd")?.read_bytes, before.read_bytes);
    Ok(())
}

#[test]
fn a_disk_whose_vmm_has_gone_is_reported_until_the_next_one_comes() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "8M", &[])?;
    Driver::connect(&disk.socket)?.write(0, &noise(1, 1 << 20))?;
    let problem = daemon.problem("disk_unused")?;
    assert!(problem.fact().starts_with("swap: ") && problem.remedy.contains("ebb detach"));
    assert!(daemon.ebb(&["status"])?.contains("is unused"));
    let _driver = Driver::connect(&disk.socket)?;
    daemon.wait_for_end_of("disk_unused")
}

#[test]
fn discards_reach_the_flash_and_leave_a_disk_that_can_go() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "64M", &[])?;
    let mut driver = Driver::connect(&disk.socket)?;
    driver.write(0, &noise(1, 24 << 20))?;
    daemon.ebb(&["reclaim", NAME])?;
    assert!(swap_file_bytes(&daemon)? >= 24 * MIB);

    driver.send(VIRTIO_BLK_T_DISCARD, 0, &range(0, 64 << 11, 0))?;
    let emptied = daemon.vm(NAME)?;
    assert_eq!(emptied.resident_bytes + emptied.stored_bytes.total(), 0);
    wait_until("the swap file shrinks", || {
        Ok(swap_file_bytes(&daemon)? < 2 * MIB && daemon.tier("ssd")?.discarded_bytes >= 23 * MIB)
    })?;
    daemon.ebb(&["detach", NAME])?;
    assert!(!disk.socket.exists());
    Ok(())
}
