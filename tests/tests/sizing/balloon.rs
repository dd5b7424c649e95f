//! `--balloon auto`. A guest is asked only once its need is known, so each test has several guests wait together.
//!
//! Ebb leaves a guest what it was last seen to use, and how much of a boot it sees depends on the host's speed. So
//! the balloons are turned on under a second daemon, which has only seen the guests idle.

use std::fs::File;
use std::io::{self, Read};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::{Content, DeviceCommand, Job, PAGE_BYTES, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::cloud_hypervisor::{CloudHypervisor, TERMINAL};
use ebb_tests::guest::{LinuxGuest, Qmp, wait_for, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, assert_says, require};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::advice::change;

const SIZE_MIB: u64 = 384;
const CACHE_MIB: u64 = 192;
const AUTO: [&str; 2] = ["--balloon", "auto"];

/// A Linux guest that has read its disk once, and still caches it.
struct Reader {
    name: &'static str,
    guest: LinuxGuest,
    qmp: Qmp,
    digest: String,
}

impl Reader {
    fn boot(
        daemon: &Daemon,
        name: &'static str,
        qos: &[&str],
        device: &str,
        has_driver: bool,
    ) -> Result<Self> {
        let disk = daemon.path("disk");
        if !disk.exists() {
            io::copy(
                &mut File::open("/dev/urandom")?.take(CACHE_MIB * MIB),
                &mut File::create(&disk)?,
            )?;
        }
        let files = LinuxGuest::initramfs()?.virtio("virtio_blk")?;
        let image = if has_driver {
            files.virtio("virtio_balloon")?
        } else {
            files
        }
        .build()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args(["-m", &SIZE_MIB.to_string(), "-device", device, "-drive"]);
        qemu.arg(format!(
            "file={},if=virtio,format=raw,readonly=on,cache=none",
            disk.display()
        ));
        qemu.args(Qmp::args(&daemon.path(name)));
        let flags = [&["--name", name, "--limit", "160M"], qos].concat();
        let mut guest = LinuxGuest::boot(daemon.run(&flags, &qemu))?;
        if qos == AUTO {
            daemon.ebb(&["set", name, "--balloon", "off"])?;
        }
        // A disk's cache lasts while the disk is open.
        let digest = guest.run("sleep 1000 </dev/vda >/dev/null 2>&1 & md5sum </dev/vda")?;
        let qmp = Qmp::connect(&daemon.path(name))?;
        let reader = Self {
            name,
            guest,
            qmp,
            digest,
        };
        ensure!(daemon.vm(name)?.counts.evicted_pages * PAGE_BYTES > 64 * MIB);
        reader.guest.ram()?.wait_until_within(180 * MIB)?;
        Ok(reader)
    }

    /// All that Ebb has of it, resident or stored.
    fn kept_mib(&self, daemon: &Daemon) -> Result<u64> {
        let stored = daemon.vm(self.name)?.stored_bytes;
        Ok((self.guest.ram()?.allocated_bytes()? + stored.total() - stored.zero) / MIB)
    }

    fn held_mib(&mut self) -> Result<u64> {
        let left = self.qmp.execute("query-balloon", json!({}))?["actual"].as_u64();
        Ok((SIZE_MIB * MIB - left.context("no size")?).div_ceil(MIB))
    }

    /// Waits until the balloon is full, and checks that the cache has gone.
    fn await_inflation(&mut self, daemon: &Daemon) -> Result<()> {
        let mut last = 0;
        wait_until("the balloon is full", || {
            std::thread::sleep(Duration::from_secs(1));
            let before = std::mem::replace(&mut last, self.held_mib()?);
            Ok(last == before && last > CACHE_MIB && self.kept_mib(daemon)? < CACHE_MIB)
        })?;
        ensure!(last <= SIZE_MIB * 3 / 4, "the balloon holds {last} MiB");
        Ok(())
    }

    fn await_deflation(&mut self) -> Result<()> {
        wait_until("the balloon is empty", || Ok(self.held_mib()? == 0))
    }

    fn check(&mut self) -> Result<()> {
        ensure!(self.guest.run("md5sum </dev/vda")? == self.digest);
        self.guest
            .run("! dmesg | grep -i 'killed process'")
            .map(drop)
    }

    fn await_obstacle(&self, daemon: &Daemon) -> Result<String> {
        wait_for("the balloon has an obstacle", || {
            let mut lacks = daemon.details(self.name)?.0.lacks.into_iter();
            Ok(lacks.find(|it| it.what == "ballooning").map(|it| it.cause))
        })
    }
}

#[test]
fn a_guest_drops_its_cache_and_gets_the_memory_back_when_it_wakes_or_wants_it() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut daemon = Daemon::with_ssd(&[])?;
    let boot = |name, qos| Reader::boot(&daemon, name, qos, "virtio-balloon", true);
    let (mut waking, mut greedy, mut left_alone) = (
        boot("waking", &AUTO)?,
        boot("greedy", &AUTO)?,
        boot("off", &[])?,
    );
    daemon.restart()?;
    for name in ["waking", "greedy"] {
        wait_until("it is back", || Ok(daemon.vm(name).is_ok()))?;
        daemon.ebb(&[&["set", name], &AUTO[..]].concat())?;
    }
    waking.await_inflation(&daemon)?;
    assert_says(&daemon.ebb(&["status"])?, "waking: its balloon holds ");
    std::thread::sleep(Duration::from_secs(3));
    waking
        .guest
        .start("timeout 3 sh -c 'while :; do :; done' || true")?;
    waking.await_deflation()?;
    waking.guest.finish()?;
    waking.check()?;

    greedy.await_inflation(&daemon)?;
    greedy
        .guest
        .run("dd if=/dev/zero of=/dev/null bs=220M count=1")?;
    greedy.await_deflation()?;
    greedy.check()?;

    assert!(left_alone.held_mib()? == 0 && left_alone.kept_mib(&daemon)? > CACHE_MIB);
    for kind in ["no_free_page_reporting", "balloon_off"] {
        wait_until("the cache is known not to be needed", || {
            let advice = daemon.advice(&["off"])?;
            Ok(change(&advice, kind).is_ok_and(|it| it.saving_bytes > CACHE_MIB * MIB / 2))
        })?;
    }
    daemon.ebb(&["set", "off", "--balloon", "auto"])?;
    assert_says(&left_alone.await_obstacle(&daemon)?, "deflate-on-oom=on");
    Ok(())
}

#[test]
fn the_balloon_yields_to_the_operator_and_outlasts_no_daemon() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut daemon = Daemon::with_ssd_of("2G", &[])?;
    let boot = |name, has_driver| {
        Reader::boot(
            &daemon,
            name,
            &[],
            "virtio-balloon,deflate-on-oom=on",
            has_driver,
        )
    };
    let (mut by_hand, mut orphan, mut deaf) = (
        boot("by-hand", true)?,
        boot("orphan", true)?,
        boot("deaf", false)?,
    );
    daemon.add_config("[vm.\"*\"]\nballoon = \"auto\"\n")?;
    daemon.restart()?;
    by_hand.await_inflation(&daemon)?;
    by_hand
        .qmp
        .execute("balloon", json!({"value": (SIZE_MIB - 64) * MIB}))?;
    assert_says(&by_hand.await_obstacle(&daemon)?, "set by hand");
    assert_says(&deaf.await_obstacle(&daemon)?, "no balloon driver");

    orphan.await_inflation(&daemon)?;
    // The guest's driver may need pages back, so a daemon must follow. That knows no need yet, and orders nothing.
    daemon.stop(Signal::KILL)?;
    daemon.start()?;
    orphan.await_deflation()?;

    assert_eq!(by_hand.held_mib()?, 64);
    assert!(deaf.held_mib()? == 0 && deaf.kept_mib(&daemon)? > CACHE_MIB);
    [by_hand, orphan, deaf]
        .iter_mut()
        .try_for_each(Reader::check)
}

#[test]
fn cloud_hypervisors_balloon_is_used_too_and_is_emptied_when_the_daemon_dies() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = Daemon::with_ssd(&[])?;
    let vmm = CloudHypervisor::new(&daemon, "vm");
    let qos = ["--limit", "64M", "--balloon", "auto"];
    let mut guest = vmm
        .boot(&daemon, &qos, "--memory size=256M --balloon size=0")?
        .filled(Content::Random)?;
    let asked = || {
        let info: Value = serde_json::from_str(&vmm.remote(&["info"])?)?;
        anyhow::Ok(
            info["config"]["balloon"]["size"]
                .as_u64()
                .context("no balloon")?
                / PAGE_BYTES,
        )
    };
    // This guest's driver is told which pages to give, so the test follows the device for it.
    guest.drive(DeviceCommand::Inflate(0..1))?;
    guest.drive(DeviceCommand::Deflate(0..1))?;
    let mut held = 0;
    while held < 128 * MIB / PAGE_BYTES {
        let wanted = wait_for("the guest is asked for more", || {
            Ok(Some(asked()?).filter(|it: &u64| *it > held))
        })?;
        guest.drive(DeviceCommand::Inflate(held..wanted))?;
        held = wanted;
    }
    wait_until("the status shows it", || {
        Ok(daemon.details("vm")?.0.balloon_bytes == Some(held * PAGE_BYTES))
    })?;
    assert!(daemon.vm("vm")?.stored_bytes.ssd < 128 * MIB);

    daemon.stop(Signal::KILL)?;
    wait_until("the guest may have its memory back", || Ok(asked()? == 0))?;
    daemon.start()?;
    guest.drive(DeviceCommand::Deflate(0..held))?;
    guest.run(Job::new(Workload::ExpectZeros).pages(0..held))?;
    guest.run(Job::new(Workload::Sweep)).map(drop)
}
