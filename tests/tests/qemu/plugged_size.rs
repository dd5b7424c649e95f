//! A VM's size is the RAM that is plugged, and not all that its backends could hold.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use ebb_images::Accel;
use ebb_images::console::Console;
use ebb_images::kvm::{Content, DeviceCommand, Job, PAGE_BYTES};
use ebb_tests::daemon::succeed;
use ebb_tests::guest::{KvmGuest, Qmp, TIMEOUT, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::fixture::{Host, SWEEP, ask, has_succeeded};

const BASE_MIB: u64 = 16;
const ROOM: &str = "-m 16M,slots=2,maxmem=65G";
const BACKEND: &str = "-object memory-backend-memfd,id=more,size=64G,share=on,reserve=off";
const DEVICE: &str = "-device virtio-mem-pci,id=plug,memdev=more,requested-size=32M";

/// QEMU with a monitor, and with room for 64 GiB more.
fn qemu(host: &Host, name: &str, options: &[&str]) -> Command {
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.args(ROOM.split(' '));
    qemu.args(options.iter().flat_map(|option| option.split(' ')));
    qemu.args(Qmp::args(&host.daemon.path(name)));
    qemu
}

fn at_half(host: &Host, name: &str, options: &[&str]) -> Command {
    let flags = ["--name", name, "--limit", "50%"];
    host.daemon.run(&flags, &qemu(host, name, options))
}

fn wait_for_size(host: &Host, name: &str, mib: u64) -> Result<()> {
    wait_until(
        &format!("{name} has {mib} MiB, and half as its limit"),
        || {
            let sizes = host
                .daemon
                .vm(name)
                .map(|vm| (vm.size_bytes, vm.limit_bytes));
            Ok(sizes.ok() == Some((mib * MIB, mib * MIB / 2)))
        },
    )
}

fn plug(guest: &mut KvmGuest, mib: u64) -> Result<()> {
    let pages = mib * MIB / PAGE_BYTES;
    guest.drive(DeviceCommand::Plug { pages })
}

#[test]
fn a_limit_follows_virtio_mem_through_a_restart_of_the_daemon() -> Result<()> {
    require!(Need::Qemu);
    let mut host = Host::new()?;
    let sandbox =
        "-sandbox on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny";
    let mut guest = KvmGuest::boot(at_half(&host, "vm", &[BACKEND, DEVICE, sandbox]))?;
    wait_for_size(&host, "vm", BASE_MIB)?;
    plug(&mut guest, 32)?;
    wait_for_size(&host, "vm", BASE_MIB + 32)?;
    guest.run(Job::fill(Content::Random))?;
    guest.ram()?.wait_until_within(24 * MIB)?;

    host.daemon.restart()?;
    guest.run(SWEEP)?;
    wait_for_size(&host, "vm", BASE_MIB + 32)?;
    plug(&mut guest, 8)?;
    wait_for_size(&host, "vm", BASE_MIB + 8)?;
    guest.run(SWEEP)?;
    guest.ram()?.wait_until_within(12 * MIB)
}

#[test]
fn a_backend_counts_only_while_a_device_gives_it_to_the_guest() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let mut guest = KvmGuest::boot(at_half(&host, "vm", &[]))?;
    let mut qmp = host.monitor("vm")?;
    for (id, mib) in [("more", 32 << 10), ("dimm", 128), ("unused", 1024)] {
        let backend = json!({"qom-type": "memory-backend-memfd", "id": id, "size": mib * MIB});
        qmp.execute("object-add", backend)?;
    }
    qmp.execute("device_add", json!({"driver": "pc-dimm", "memdev": "dimm"}))?;
    wait_for_size(&host, "vm", BASE_MIB + 128)?;
    qmp.execute("object-del", json!({"id": "unused"}))?;
    assert_eq!(host.daemon.vm("vm")?.size_bytes, (BASE_MIB + 128) * MIB);

    let device = json!({"driver": "virtio-mem-pci", "memdev": "more", "requested-size": 8 * MIB});
    qmp.execute("device_add", device)?;
    plug(&mut guest, 8)?;
    wait_for_size(&host, "vm", BASE_MIB + 128 + 8)
}

#[test]
fn a_vm_with_no_limit_may_hold_more_than_its_size() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let qemu = qemu(&host, "vm", &[BACKEND, DEVICE]);
    let mut guest = KvmGuest::boot(host.daemon.run(&["--name", "vm"], &qemu))?;
    // With the plug-in's monitor cut off, the daemon never hears of what the guest plugs.
    let monitor = json!({"instances": [{"type": "chardev", "id": "ebb-monitor"}]});
    host.monitor("vm")?.execute("yank", monitor)?;
    wait_until("the status says so", || {
        Ok(host
            .daemon
            .ebb(&["status"])?
            .contains("lost its QEMU monitor"))
    })?;
    plug(&mut guest, 32)?;
    guest.run(Job::fill(Content::Random))?;
    guest.run(SWEEP)?;
    let vm = host.daemon.vm("vm")?;
    assert_eq!(
        (vm.size_bytes, vm.stored_bytes.total()),
        (BASE_MIB * MIB, 0)
    );
    Ok(())
}

#[test]
fn qemu_answers_while_the_plugin_waits_for_the_daemon_and_reads_no_events() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let backend = "-S -object memory-backend-ram,id=dimm,size=128M";
    let _qemu = Console::spawn(at_half(&host, "vm", &[backend]))?;
    let mut qmp = host.monitor("vm")?;
    host.daemon.signal(Signal::STOP)?;
    qmp.execute("device_add", json!({"driver": "pc-dimm", "memdev": "dimm"}))?;
    // By then the plug-in has found the DIMM, and is stuck reporting it.
    thread::sleep(Duration::from_millis(1500));
    // These events are more than its socket holds.
    while qmp.events.len() < 1000 {
        ask(&mut qmp, "system_powerdown")?;
    }
    host.daemon.signal(Signal::CONT)?;
    wait_for_size(&host, "vm", BASE_MIB + 128)?;
    let backend = json!({"qom-type": "memory-backend-ram", "id": "next", "size": 128 * MIB});
    qmp.execute("object-add", backend)?;
    qmp.execute("device_add", json!({"driver": "pc-dimm", "memdev": "next"}))?;
    wait_for_size(&host, "vm", BASE_MIB + 256)
}

#[test]
fn a_migrated_guest_brings_its_size_along() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let devices = [&BACKEND.replace("64G", "256M"), DEVICE];
    let mut guest = KvmGuest::boot(at_half(&host, "vm", &devices))?;
    plug(&mut guest, 16)?;
    guest.run(Job::fill(Content::Mix))?;

    let uri = format!("unix:{}", host.daemon.path("channel").display());
    let waiting = [&devices[..], &["-S -incoming", &uri]].concat();
    let mut moved = guest.destination(at_half(&host, "heir", &waiting))?;
    let (mut source, mut heir) = (host.monitor("vm")?, host.monitor("heir")?);
    wait_for_size(&host, "heir", BASE_MIB)?;
    source.execute("migrate", json!({"uri": uri}))?;
    assert!(has_succeeded(&mut source)?);
    wait_for_size(&host, "heir", BASE_MIB + 16)?;
    ask(&mut heir, "cont")?;
    moved.run(SWEEP).map(drop)
}

/// Ends a QEMU that is no child of this process.
struct InBackground(Pid);

impl Drop for InBackground {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

#[test]
fn the_size_is_right_in_the_background_and_before_the_machine_is_made() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let mut qemu = ebb_tests::guest::qemu();
    let dimm = "-object memory-backend-ram,id=dimm,size=128M -device pc-dimm,memdev=dimm";
    let line = format!("{ROOM} {BACKEND} {DEVICE} {dimm} -display none -S --preconfig -daemonize");
    qemu.args(line.split(' '));
    qemu.args(Qmp::args(&host.daemon.path("vm")));
    qemu.arg("-pidfile").arg(host.daemon.path("pid"));
    succeed(&mut host.daemon.run(&["--name", "vm", "--limit", "50%"], &qemu))?;
    let pid = fs::read_to_string(host.daemon.path("pid"))?;
    let _qemu = InBackground(Pid::from_raw(pid.trim().parse()?).context("no process")?);

    let mut qmp = host.monitor("vm")?;
    wait_for_size(&host, "vm", BASE_MIB)?;
    ask(&mut qmp, "x-exit-preconfig")?;
    wait_for_size(&host, "vm", BASE_MIB + 128)
}

#[test]
fn qemu_keeps_its_default_monitor() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let mut qemu = ebb_tests::guest::qemu();
    qemu.args(format!("{ROOM} {BACKEND} -nographic -serial none -S").split(' '));
    let flags = ["--name", "vm", "--limit", "50%"];
    let mut monitor = Console::spawn(host.daemon.run(&flags, &qemu))?;
    wait_for_size(&host, "vm", BASE_MIB)?;
    monitor.send("info status")?;
    let deadline = Instant::now() + TIMEOUT;
    while !monitor.read_line(deadline)?.contains("VM status: paused") {}
    Ok(())
}

#[test]
fn an_attached_qemu_says_that_its_size_includes_what_is_unplugged() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let host = Host::new()?;
    let ram = "-M memory-backend=ram -object memory-backend-memfd,id=ram,size=16M,share=on";
    let options = [ram, &BACKEND.replace("64G", "256M"), DEVICE];
    let guest = KvmGuest::boot(qemu(&host, "vm", &options))?;
    let pid = guest.vmm_pid()?.to_string();
    host.daemon.ebb(&["attach", "--name", "vm", &pid])?;
    assert_eq!(host.daemon.vm("vm")?.size_bytes, (BASE_MIB + 256) * MIB);
    let status = host.daemon.ebb(&["status"])?;
    assert!(
        status.contains("no size that follows virtio-mem"),
        "{status}"
    );
    Ok(())
}
