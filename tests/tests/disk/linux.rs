//! A Linux guest under QEMU.

use std::process::Command;

use anyhow::Result;
use ebb_images::linux::{Image, KERNEL_ARGS};
use ebb_protocol::control::VmState;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{LinuxGuest, wait_until};
use ebb_tests::needs::{FIO, Need};
use ebb_tests::{MIB, procfs, require};

use crate::{Disk, NAME, swap_file_bytes};

const SWAP_ON: &str = "mkswap /dev/vda && swapon /dev/vda && mount -o remount,size=1G /tmp";

/// 104 MiB in tmpfs, which a guest of 128 MiB must swap. Each file's first line shifts it by another
/// amount, so that a page of one cannot pass for a page of another.
const WRITE_FILES: &str = r#"
    set -e
    cd /tmp
    head -c 8388608 /dev/urandom > seed
    md5sum < seed > sum
    for n in $(seq 12); do { printf "%${n}s\n"; cat seed; } > file$n; done"#;
const CHECK_FILES: &str = r#"
    set -e
    cd /tmp
    for n in $(seq 12); do { read -r shift; md5sum; } < file$n | cmp - sum; done"#;

const FIO_VERIFY: &str = "
    fio --name=verify --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite \
        --bsrange=4k-256k --size=12m --offset_increment=12m --numjobs=2 --thread --loops=2 \
        --verify=crc32c --verify_fatal=1";

fn qemu(image: &Image, cpus: usize, memory: &str, disk: &Disk) -> Command {
    let mut qemu = LinuxGuest::qemu(image, cpus);
    qemu.args(["-m", memory, "-machine", "memory-backend=ram", "-object"])
        .arg(format!(
            "memory-backend-memfd,id=ram,size={memory},share=on"
        ));
    qemu.args(["-device", "vhost-user-blk-pci,chardev=swap", "-chardev"])
        .arg(format!("socket,id=swap,path={}", disk.socket.display()));
    qemu
}

/// Has the guest swap, and kills the daemon once while pages go out and once while they come back.
fn swap_across_crashes(daemon: &mut Daemon, guest: &mut LinuxGuest) -> Result<()> {
    guest.run(SWAP_ON)?;
    guest.start(WRITE_FILES)?;
    wait_until("the disk's pages leave RAM", || {
        Ok(daemon.vm(NAME)?.stored_bytes.ssd > 4 * MIB)
    })?;
    daemon.restart()?;
    guest.finish()?;
    let disk = daemon.vm(NAME)?;
    assert!(disk.stored_bytes.ssd > 24 * MIB, "{disk:?}");
    assert!(disk.resident_bytes < 20 * MIB, "{disk:?}");

    guest.start(CHECK_FILES)?;
    wait_until("the disk's pages come back", || {
        Ok(daemon.vm(NAME)?.counts.loaded_pages > 1000)
    })?;
    daemon.restart()?;
    guest.finish().map(drop)
}

#[test]
fn a_guest_under_stock_qemu_swaps_across_daemon_crashes_and_frees_what_it_discards() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "256M", &[])?;
    let image = LinuxGuest::initramfs()?.virtio("virtio_blk")?.build()?;
    let mut guest = LinuxGuest::boot(qemu(&image, 1, "128M", &disk))?;
    let facts = "cd /sys/block/vda; echo $(cat serial) $(cat size queue/logical_block_size)";
    assert_eq!(guest.run(facts)?, "swap 524288 4096");
    swap_across_crashes(&mut daemon, &mut guest)?;

    assert!(swap_file_bytes(&daemon)? > 24 * MIB);
    guest.run("rm /tmp/* && swapoff /dev/vda && blkdiscard /dev/vda")?;
    assert_eq!(daemon.vm(NAME)?.stored_bytes.total(), 0);
    wait_until("the flash is told", || {
        Ok(swap_file_bytes(&daemon)? < 4 * MIB)
    })
}

#[test]
fn a_vm_stays_paged_while_it_swaps_to_the_disk() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "256M", &[])?;
    let image = LinuxGuest::initramfs()?.virtio("virtio_blk")?.build()?;
    let paged = ["--name", "vm", "--limit", "48M"];
    let mut qemu = qemu(&image, 1, "128M", &disk);
    // Memory that the server maps, and that the guest never touches.
    qemu.args(["-m", "maxmem=17G", "-device", "virtio-mem-pci,memdev=more"]);
    qemu.args(["-object", "memory-backend-memfd,id=more,size=16G,share=on"]);
    // For addresses above 4 GiB, Linux would set half of its RAM aside for bounce buffers.
    qemu.args(["-append", &format!("{KERNEL_ARGS} iommu=off")]);
    let mut guest = LinuxGuest::boot(daemon.run(&paged, &qemu))?;
    swap_across_crashes(&mut daemon, &mut guest)?;
    let server = format!("/proc/{}/status", daemon.vm(NAME)?.pid);
    assert!(procfs::bytes(&server, "VmSize")? > 16384 * MIB);
    assert!(procfs::bytes(&server, "VmPTE")? < 4 * MIB);

    wait_until("it is paged within its limit", || {
        Ok(daemon.vm("vm")?.state == VmState::Paging && guest.ram()?.allocated_bytes()? < 53 * MIB)
    })?;
    assert!(daemon.vm("vm")?.stored_bytes.ssd > 24 * MIB);
    assert!(guest.exit()?.success());
    daemon.ebb(&["detach", NAME]).map(drop)
}

#[test]
fn fio_verifies_the_disk_over_two_queues() -> Result<()> {
    require!(Need::Qemu, Need::Linux, FIO);
    let daemon = Daemon::with_ssd(&[])?;
    let disk = Disk::add(&daemon, "24M", &[])?;
    daemon.ebb(&["set", NAME, "--limit", "4M"])?;
    let files = LinuxGuest::initramfs()?.virtio("virtio_blk")?;
    let image = files.program("fio")?.build()?;
    let mut guest = LinuxGuest::boot(qemu(&image, 2, "384M", &disk))?;
    assert_eq!(guest.run("ls /sys/block/vda/mq | wc -l")?, "2");
    guest.run(FIO_VERIFY)?;
    assert!(daemon.tier("ssd")?.read_bytes > 20 * MIB);
    Ok(())
}
