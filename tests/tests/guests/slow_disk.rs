//! The slow disk really lets a careless pager lose a guest's read.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::Result;
use ebb_tests::guest::{LinuxGuest, TIMEOUT, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::slow_disk::{AIO_MODES, SlowDisk};
use ebb_tests::{kill, require};
use rustix::fs::{FallocateFlags, fallocate};
use rustix::process::Signal;

use crate::{MIB, with_memfd};

const READ: &str = "dd if=/dev/vda of=/tmp/read bs=64k count=1 iflag=direct";
const COMPARE: &str = "cmp -s /tmp/read /expected && echo same || echo different";

/// Evicts every page and brings it back, with no regard for I/O in flight.
fn replace_pages(ram: &File) -> Result<()> {
    let mut chunk = vec![0; 1 << 20];
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    for offset in (0..ram.metadata()?.len()).step_by(chunk.len()) {
        ram.read_exact_at(&mut chunk, offset)?;
        fallocate(ram, punch, offset, MIB)?;
        ram.write_all_at(&chunk, offset)?;
    }
    Ok(())
}

/// Does that while the VMM is stopped, so that only the kernel's own writes can be lost.
fn page_out_and_in(guest: &LinuxGuest) -> Result<()> {
    let id = guest.vmm_pid()?;
    kill(id, Signal::STOP)?;
    wait_until("QEMU stops", || {
        let mut is_still = true;
        for thread in fs::read_dir(format!("/proc/{id}/task"))? {
            let status = fs::read_to_string(thread?.path().join("status")).unwrap_or_default();
            // A thread that waits for the disk cannot stop.
            is_still &= status.contains("(stopped)") || status.contains("(disk sleep)");
        }
        Ok(is_still)
    })?;
    replace_pages(guest.ram()?.file())?;
    kill(id, Signal::CONT)
}

#[test]
fn paging_during_a_read_loses_it_in_every_aio_mode() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::SlowDisk);
    let content: Vec<u8> = (1..=251).cycle().take(1 << 20).collect();
    let files = LinuxGuest::initramfs()?.virtio("virtio_blk")?;
    let image = files.file("/expected", &content[..64 << 10]).build()?;
    let disk = SlowDisk::new(content)?;

    for aio in AIO_MODES {
        let mut qemu = with_memfd(LinuxGuest::qemu(&image, 1), 128);
        qemu.args(disk.qemu_args(aio));
        let mut guest = LinuxGuest::boot(qemu)?;
        for (is_paged_meanwhile, verdict) in [(true, "different"), (false, "same")] {
            page_out_and_in(&guest)?;
            disk.set_delay(TIMEOUT);
            guest.start(READ)?;
            wait_until("the read begins", || Ok(disk.reads_in_flight() > 0))?;
            if is_paged_meanwhile {
                page_out_and_in(&guest)?;
            }
            disk.set_delay(Duration::ZERO);
            guest.finish()?;
            assert_eq!(guest.run(COMPARE)?, verdict, "aio={aio}");
        }
    }
    Ok(())
}
