//! A real vhost-user device, which maps guest RAM in a process of its own.

use std::process::Command;

use anyhow::Result;
use ebb_images::console::Console;
use ebb_protocol::control::VmState;
use ebb_tests::guest::{LinuxGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use serde_json::json;

use crate::fixture::{Host, check_file, write_file};

const STORAGE_DAEMON: &str = "qemu-storage-daemon";
const NEED: Need = Need::Program(STORAGE_DAEMON, "qemu-system-common");
const FILE_MIB: u64 = 4;

/// Starts a vhost-user-blk disk, and returns it with the `-chardev` that reaches it.
fn serve_disk(host: &Host) -> Result<(Console, String)> {
    let (image, socket) = (host.image("image", FILE_MIB)?, host.daemon.path("vhost"));
    let mut command = Command::new(STORAGE_DAEMON);
    command.arg("--blockdev");
    command.arg(format!("file,node-name=disk,filename={}", image.display()));
    command.arg("--export").arg(format!(
        "vhost-user-blk,id=export,node-name=disk,writable=on,addr.type=unix,addr.path={}",
        socket.display()
    ));
    let server = Console::spawn(command)?;
    wait_until("the disk listens", || Ok(socket.exists()))?;
    Ok((server, format!("socket,id=vhost,path={}", socket.display())))
}

/// Has the device read the guest's file through its own mapping, and write it back the same way.
fn check_held_and_right(host: &Host, guest: &mut LinuxGuest) -> Result<()> {
    guest.run(
        "until [ -e /dev/vda ]; do sleep 0.1; done
         dd if=/tmp/file of=/dev/vda bs=1M oflag=direct && dd if=/dev/vda of=/tmp/copy bs=1M iflag=direct",
    )?;
    guest.run(&check_file("copy", FILE_MIB))?;
    let vm = host.daemon.vm("linux")?;
    assert_eq!((vm.state, vm.stored_bytes.total()), (VmState::Held, 0));
    assert!(
        vm.reason
            .is_some_and(|reason| reason.contains("vhost-user"))
    );
    Ok(())
}

#[test]
fn a_vhost_user_disk_at_start_holds_the_vm() -> Result<()> {
    require!(Need::Qemu, Need::Linux, NEED);
    let host = Host::new()?;
    let (_server, chardev) = serve_disk(&host)?;
    let device = "vhost-user-blk-pci,chardev=vhost";
    let args = ["-m", "128", "-chardev", &chardev, "-device", device];
    let (mut guest, _) = host.linux("virtio_blk", &args)?;
    write_file(&mut guest, "file", FILE_MIB)?;
    check_held_and_right(&host, &mut guest)
}

#[test]
fn a_hot_plugged_vhost_user_disk_finds_every_page_back() -> Result<()> {
    require!(Need::Qemu, Need::Linux, NEED);
    let host = Host::new()?;
    let (_server, chardev) = serve_disk(&host)?;
    let (mut guest, mut qmp) = host.linux("virtio_blk", &["-m", "128", "-chardev", &chardev])?;
    write_file(&mut guest, "file", FILE_MIB)?;
    host.daemon.ebb(&["reclaim", "linux"])?;
    assert!(guest.ram()?.allocated_bytes()? < 32 * MIB);

    let device = json!({"driver": "vhost-user-blk-pci", "chardev": "vhost"});
    qmp.execute("device_add", device)?;
    check_held_and_right(&host, &mut guest)
}
