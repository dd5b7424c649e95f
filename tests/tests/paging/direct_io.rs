//! A disk writes to pinned pages, which write protection does not stop.

use std::time::Duration;

use anyhow::Result;
use ebb_images::Accel;
use ebb_tests::daemon::{Daemon, Rights, complaint};
use ebb_tests::guest::{KvmGuest, LinuxGuest, Qmp, TIMEOUT, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::slow_disk::{AIO_MODES, SlowDisk};
use ebb_tests::{MIB, require};
use serde_json::json;

const READ_BYTES: usize = 64 << 10;

/// QEMU's default cache mode, on a file system that is direct all the same.
const BUFFERED: &str = "buffered";

/// A Linux guest with a slow disk in each `aio` mode, and a [`BUFFERED`] one.
struct Reader {
    guest: LinuxGuest,
    disks: Vec<(&'static str, SlowDisk)>,
}

impl Reader {
    fn boot(daemon: &Daemon) -> Result<Self> {
        let mut files = LinuxGuest::initramfs()?.virtio("virtio_blk")?;
        let mut disks = Vec::new();
        for (aio, first) in AIO_MODES.into_iter().chain([BUFFERED]).zip(1..) {
            let content: Vec<u8> = (first..=251).cycle().take(1 << 20).collect();
            files = files.file(format!("/{aio}"), &content[..READ_BYTES]);
            let make = if aio == BUFFERED {
                SlowDisk::always_direct
            } else {
                SlowDisk::new
            };
            disks.push((aio, make(content)?));
        }
        let image = files.build()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args(["-m", "128M"]);
        qemu.args(
            disks
                .iter()
                .flat_map(|(aio, disk)| disk.qemu_args(&aio.replace(BUFFERED, "threads"))),
        );
        qemu.args(Qmp::args(&daemon.path("qmp")));
        let guest = LinuxGuest::boot(daemon.run(&["--name", "reader"], &qemu))?;
        Ok(Self { guest, disks })
    }

    /// Reads each disk, calling `meanwhile` once the read is in flight. Returns the modes in which
    /// the guest got wrong data.
    fn read_each(&mut self, meanwhile: impl Fn() -> Result<()>) -> Result<Vec<&'static str>> {
        let mut damaged = Vec::new();
        for ((aio, disk), letter) in self.disks.iter().zip('a'..) {
            disk.set_delay(TIMEOUT);
            self.guest.start(&format!(
                "dd if=/dev/vd{letter} of=/tmp/read bs={READ_BYTES} count=1 iflag=direct"
            ))?;
            wait_until("the read begins", || Ok(disk.reads_in_flight() > 0))?;
            meanwhile()?;
            disk.set_delay(Duration::ZERO);
            self.guest.finish()?;
            self.guest.start(&format!("cmp /tmp/read /{aio}"))?;
            damaged.extend((self.guest.output()?.status != 0).then_some(*aio));
        }
        Ok(damaged)
    }
}

/// Twice, since pages that the guest faults back in count towards the first.
fn evict_everything(daemon: &Daemon) -> Result<()> {
    (0..2).try_for_each(|_| daemon.ebb(&["reclaim", "reader"]).map(drop))
}

/// While each read is stalled, everything else leaves RAM and QEMU's monitor answers.
fn only_the_read_waits(rights: Rights) -> Result<()> {
    let daemon = Daemon::weakened(rights, None)?;
    let damaged = Reader::boot(&daemon)?.read_each(|| {
        evict_everything(&daemon)?;
        let vm = daemon.vm("reader")?;
        assert!(vm.stored_bytes.total() > 32 * MIB, "{vm:?}");
        assert!(
            (READ_BYTES as u64..8 * MIB).contains(&vm.pinned_bytes),
            "{vm:?}"
        );
        let mut monitor = Qmp::connect(&daemon.path("qmp"))?;
        monitor.execute("query-status", json!({})).map(drop)
    })?;
    assert_eq!(damaged, [""; 0]);
    Ok(())
}

#[test]
fn a_stalled_read_is_right_in_every_mode_and_holds_nothing_else_up() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::SlowDisk);
    only_the_read_waits(Rights::Full)
}

#[test]
fn the_same_holds_for_a_daemon_with_no_privilege() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::SlowDisk);
    only_the_read_waits(Rights::Unprivileged)
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build keeps its guards")]
fn without_the_pin_check_that_read_is_lost_in_every_mode() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::SlowDisk);
    let daemon = Daemon::weakened(Rights::Full, Some("pin-check"))?;
    let damaged = Reader::boot(&daemon)?.read_each(|| evict_everything(&daemon))?;
    assert_eq!(damaged, [&AIO_MODES[..], &[BUFFERED]].concat());
    Ok(())
}

#[test]
fn where_the_kernel_cannot_be_asked_an_image_on_fuse_holds_the_vm() -> Result<()> {
    require!(Need::Qemu, Need::SlowDisk);
    let daemon = Daemon::weakened(Rights::NoMbind, None)?;
    let disk = SlowDisk::always_direct(vec![0; READ_BYTES])?;
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.args(["-m", "24M"]).args(disk.qemu_args("threads"));
    let _guest = KvmGuest::boot(daemon.run(&["--name", "vm"], &qemu))?;
    let said = complaint(&mut daemon.command(&["reclaim", "vm"]))?;
    assert!(
        said.contains("may do direct I/O") && said.contains("mbind"),
        "{said}"
    );
    Ok(())
}
