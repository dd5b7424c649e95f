//! A disk writes to pinned pages, which write protection does not stop.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::Content;
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{Action, LinuxGuest, PATIENCE, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::slow_disk::{AIO_MODES, SlowDisk};
use ebb_tests::{MIB, require};

use crate::with_margin;

const READ_BYTES: usize = 64 << 10;

/// How long an eviction that must wait for the disk is given to go ahead all the same.
const TEMPTATION: Duration = Duration::from_millis(700);

/// A Linux guest with a slow disk in each `aio` mode.
struct Reader {
    guest: LinuxGuest,
    disks: Vec<(&'static str, SlowDisk)>,
}

impl Reader {
    fn boot(daemon: &Daemon) -> Result<Self> {
        let mut files = LinuxGuest::initramfs()?.virtio("virtio_blk")?;
        let mut disks = Vec::new();
        for (aio, first) in AIO_MODES.into_iter().zip(1..) {
            let content: Vec<u8> = (first..=251).cycle().take(1 << 20).collect();
            files = files.file(format!("/{aio}"), &content[..READ_BYTES]);
            disks.push((aio, SlowDisk::new(content)?));
        }
        let image = files.build()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args(["-m", "128M"]);
        qemu.args(disks.iter().flat_map(|(aio, disk)| disk.qemu_args(aio)));
        let guest = LinuxGuest::boot(daemon.run(&["--name", "reader"], &qemu))?;
        Ok(Self { guest, disks })
    }

    /// Reads each disk, calling `meanwhile` once the read is in flight. Returns the modes in which
    /// the guest got wrong data.
    fn read_each(
        &mut self,
        meanwhile: impl Fn(&SlowDisk) -> Result<()>,
    ) -> Result<Vec<&'static str>> {
        let mut damaged = Vec::new();
        for ((aio, disk), letter) in self.disks.iter().zip('a'..) {
            disk.set_delay(PATIENCE);
            self.guest.start(&format!(
                "dd if=/dev/vd{letter} of=/tmp/read bs={READ_BYTES} count=1 iflag=direct"
            ))?;
            wait_until("the read begins", || Ok(disk.reads_in_flight() > 0))?;
            meanwhile(disk)?;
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

#[test]
fn a_slow_read_during_eviction_is_right_in_every_aio_mode() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::SlowDisk);
    let daemon = Daemon::with_ssd(&[])?;
    let damaged = Reader::boot(&daemon)?.read_each(|disk| {
        thread::scope(|scope| {
            let eviction = scope.spawn(|| evict_everything(&daemon));
            thread::sleep(TEMPTATION);
            let has_waited = !eviction.is_finished();
            disk.set_delay(Duration::ZERO);
            eviction.join().expect("eviction does not panic")?;
            assert!(has_waited);
            assert!(daemon.vm("reader")?.stored_bytes.total() > 32 * MIB);
            Ok(())
        })
    })?;
    assert_eq!(damaged, [""; 0]);
    Ok(())
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build keeps its guards")]
fn without_the_barrier_that_read_is_lost_in_every_aio_mode() -> Result<()> {
    require!(Need::Qemu, Need::Linux, Need::SlowDisk);
    let mut daemon = Daemon::new(&[])?;
    daemon.add_disk("--ssd", "ssd", "1G");
    daemon.environment = vec![("EBB_TEST_WITHOUT".into(), "barrier".into())];
    daemon.start()?;
    let damaged = Reader::boot(&daemon)?.read_each(|_| evict_everything(&daemon))?;
    assert_eq!(damaged, AIO_MODES);
    Ok(())
}

#[test]
fn a_vmm_with_no_barrier_is_held_while_it_has_a_direct_file_open() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "vm", 32, &["--limit", "8M"])?;
    vm.guest.act(Action::OpenDirect(daemon.path("image")))?;
    vm.fill(Content::Mix)?;

    let status = vm.wait_until("it is held", |vm| vm.state == VmState::Held)?;
    let reason = status.reason.unwrap_or_default();
    for part in ["direct I/O", "image", "no I/O barrier"] {
        assert!(reason.contains(part), "{reason}");
    }
    assert!(vm.allocated_bytes()? >= 26 * MIB);
    assert!(complaint(&mut daemon.command(&["reclaim", "vm"]))?.contains(&reason));

    vm.guest.act(Action::CloseDirect)?;
    vm.wait_until("it is released", |vm| vm.state == VmState::Paging)?;
    wait_until("it is back under its limit", || {
        Ok(vm.allocated_bytes()? <= with_margin(8 * MIB))
    })?;
    vm.check()
}
