//! The ways of starting stock QEMU under `ebb run`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::Accel;
use ebb_images::kvm::{self, Content, Job, Workload};
use ebb_protocol::Class;
use ebb_protocol::control::VmStatus;
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::guest::{self, KvmGuest, Qmp, Ram, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require, to_pid};
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::json;

use crate::with_margin;

const LIMIT: [&str; 2] = ["--limit", "8M"];

/// Emulated, so that these tests run without KVM too.
fn qemu(arguments: &[&str]) -> Command {
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.args(["-m", "24M"]).args(arguments);
    qemu
}

fn with_backend(object: &str) -> Command {
    qemu(&["-object", object, "-machine", "memory-backend=ram"])
}

/// Proves that `daemon` keeps this guest to 8 MiB, and returns its status.
fn page(daemon: &Daemon, run: Command) -> Result<VmStatus> {
    let mut guest = KvmGuest::boot(run)?.filled(Content::Mix)?;
    guest.run(Job::new(Workload::Sweep))?;
    assert!(guest.ram()?.allocated_bytes()? <= with_margin(8 * MIB));
    let vm = daemon.status()?.vms.pop().context("there is no VM")?;
    assert_eq!((vm.pid, vm.size_bytes), (guest.vmm_pid()?, 24 * MIB));
    assert!(vm.stored_bytes.total() > 8 * MIB);
    assert!(guest.exit()?.success());
    Ok(vm)
}

/// `ebb run` is given one daemon, and the object names another.
fn page_with_object(object: impl Fn(&str) -> String) -> Result<()> {
    let (given, named) = (Daemon::with_ssd(&[])?, Daemon::with_ssd(&[])?);
    let qemu = with_backend(&object(&named.socket().display().to_string()));
    let vm = page(&named, given.run(&[], &qemu))?;
    assert_eq!((vm.name.as_str(), vm.class), ("db,1", Class::Lc));
    assert_eq!((vm.limit_bytes, vm.min_bytes), (8 * MIB, 6 * MIB));
    assert_eq!((vm.weight, vm.max_stall_ratio), (300, Some(0.5)));
    Ok(())
}

#[test]
fn the_object_takes_its_options_as_keys_and_values() -> Result<()> {
    require!(Need::Qemu);
    let qos = "class=lc,limit=8M,min=25%,weight=300,max-stall=50%";
    page_with_object(|socket| {
        format!("memory-backend-ebb,id=ram,size=24M,name=db,,1,socket={socket},{qos},dump=off")
    })
}

#[test]
fn the_object_takes_its_options_as_json() -> Result<()> {
    require!(Need::Qemu);
    page_with_object(|socket| {
        let object = json!({
            "qom-type": "memory-backend-ebb", "id": "ram", "size": 24 * MIB, "dump": false,
            "name": "db,1", "socket": socket,
            "class": "lc", "limit": 8 * MIB, "min": "25%", "weight": 300, "max-stall": "50%",
        });
        object.to_string()
    })
}

#[test]
fn existing_command_lines_need_only_the_prefix() -> Result<()> {
    require!(Need::Qemu);
    for qemu in [
        qemu(&[]),
        qemu(&["-machine", "q35", "-mem-prealloc"]),
        with_backend("memory-backend-ram,id=ram,size=24M"),
        with_backend("memory-backend-memfd,id=ram,size=24M,prealloc=on"),
    ] {
        let daemon = Daemon::with_ssd(&[])?;
        page(&daemon, daemon.run(&LIMIT, &qemu)).with_context(|| format!("{qemu:?}"))?;
    }
    Ok(())
}

#[test]
fn libvirts_sandbox_and_guest_name_are_honoured() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let sandbox = "on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny";
    let mut qemu = qemu(&["-sandbox", sandbox, "-name", "guest=web,debug-threads=on"]);
    let disk = daemon.path("disk");
    fs::write(&disk, [0; 4096])?;
    let drive = format!("file={},if=virtio,format=raw,cache=none", disk.display());
    qemu.args(["-drive", &drive]);
    let vm = page(&daemon, daemon.run(&LIMIT, &qemu))?;
    assert_eq!(vm.name.as_str(), "web");
    Ok(())
}

#[test]
fn a_wrapper_script_may_run_other_programs_and_then_qemu() -> Result<()> {
    require!(Need::Qemu);
    for launch in ["exec ", ""] {
        let daemon = Daemon::with_ssd(&[])?;
        let script = daemon.path("start-vm");
        // Written by another process: a descriptor here could leak to a fork, and make it busy.
        let program = guest::qemu().get_program().display().to_string();
        let text = format!("#!/bin/sh\nset -e\nls / >/dev/null\n{launch}{program} \"$@\"\n");
        let mut write = Command::new("sh");
        write.args(["-c", r#"printf %s "$0" > "$1""#, &text]);
        succeed(write.arg(&script))?;
        fs::set_permissions(&script, Permissions::from_mode(0o755))?;
        let mut wrapper = Command::new(script);
        wrapper.args(qemu(&[]).get_args());
        page(&daemon, daemon.run(&LIMIT, &wrapper))?;
    }
    Ok(())
}

#[test]
fn a_qemu_that_daemonizes_is_paged_after_its_parent_has_gone() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let (serial, monitor) = (daemon.path("serial"), daemon.path("qmp"));
    let jobs = [Job::fill(Content::Mix), Job::new(Workload::Sweep)];
    let mut background = guest::qemu();
    let to_file = format!("file:{}", serial.display());
    for argument in qemu(&["-daemonize", "-S"]).get_args() {
        background.arg(if argument == "stdio" {
            to_file.as_ref()
        } else {
            argument
        });
    }
    background.args(Qmp::args(&monitor));
    background.args(["-append", &kvm::script(&jobs.map(Into::into))]);
    succeed(&mut daemon.run(&["--name", "vm", "--limit", "8M"], &background))?;

    let pid = daemon.vm("vm")?.pid;
    let process = pidfd_open(to_pid(pid)?, PidfdFlags::empty())?;
    let outcome = (|| {
        Qmp::connect(&monitor)?.execute("cont", json!({}))?;
        wait_until("both jobs are done", || {
            Ok(fs::read_to_string(&serial)?.matches("p99=").count() == jobs.len())
        })?;
        Ram::of(pid)?.allocated_bytes()
    })();
    pidfd_send_signal(process, Signal::KILL)?;
    assert!(outcome? <= with_margin(8 * MIB));
    assert_eq!(fs::read_to_string(&serial)?.matches("errors=0").count(), 2);
    Ok(())
}
