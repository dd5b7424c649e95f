//! `ebb run` stays out of the VMM's way.

use std::io::Write;
use std::os::unix::net::UnixListener;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use ebb_images::Accel;
use ebb_images::kvm::Content;
use ebb_protocol::plugin::SETTINGS_VARIABLE;
use ebb_tests::daemon::{Daemon, ebb};
use ebb_tests::guest::{KvmGuest, TIMEOUT};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{assert_says, require};
use rustix::process::Signal;

use crate::with_no_other_daemon;

fn shell(script: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", script]);
    shell
}

#[test]
fn the_vmm_has_the_callers_streams_arguments_and_exit_status() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let mut vmm = shell(r#"cat; printf '<%s>' "$0" "$@" >&2; exit 42"#);
    vmm.args(["--limit", "", "a b", "--"]);
    let mut run = daemon.run(&[], &vmm);
    run.stdin(Stdio::piped());
    let mut child = run.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let stdin = child.stdin.as_mut().context("no stdin")?;
    stdin.write_all(b"typed\0\xff")?;
    let output = child.wait_with_output()?;
    assert_eq!(output.stdout, b"typed\0\xff");
    assert_eq!(output.stderr, b"<--limit><><a b><-->");
    assert_eq!(output.status.code(), Some(42));
    Ok(())
}

#[test]
fn the_vmm_blocks_and_ignores_the_same_signals_as_without_ebb() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let mut show = Command::new("grep");
    show.args(["-E", "^Sig(Blk|Ign)", "/proc/self/status"]);
    assert_eq!(daemon.run(&[], &show).output()?, show.output()?);
    Ok(())
}

#[test]
fn a_signal_reaches_a_paged_qemu() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.args(["-m", "16M"]);
    // QEMU handles the first and ends in order, and does not handle the second.
    for (signal, ending) in [
        (Signal::TERM, (Some(0), None)),
        (Signal::KILL, (None, Some(libc::SIGKILL))),
    ] {
        let mut vm = PagedVm::boot_in(&qemu, &daemon, "vm", &["--limit", "4M"])?;
        vm.fill(Content::Mix)?;
        let console = vm.guest.console();
        ebb_tests::kill(console.pid(), signal)?;
        let status = console.wait(Instant::now() + TIMEOUT)?;
        assert_eq!((status.code(), status.signal()), ending);
    }
    Ok(())
}

#[test]
fn a_vm_that_is_started_during_a_restart_waits_for_the_daemon() -> Result<()> {
    let mut daemon = Daemon::with_ssd(&[])?;
    // The one leaves its socket behind, and the other does not.
    for signal in [Signal::KILL, Signal::TERM] {
        daemon.stop(signal)?;
        let mut run = daemon.run(&[], &shell("exit 42")).spawn()?;
        thread::sleep(Duration::from_millis(300));
        daemon.start()?;
        assert_eq!(run.wait()?.code(), Some(42));
    }
    Ok(())
}

#[test]
fn it_does_not_take_a_restart_of_the_service_for_its_absence() -> Result<()> {
    require!(Need::Mounts);
    with_no_other_daemon(|| {
        let socket = "/run/ebb/ebb.sock";
        fs::create_dir("/run/ebb")?;
        drop(UnixListener::bind(socket)?);
        let mut run = ebb();
        run.args(["run", "--", "printenv", SETTINGS_VARIABLE]);
        let run = run.stdout(Stdio::piped()).spawn()?;
        thread::sleep(Duration::from_millis(300));
        fs::remove_file(socket)?;
        let _service = UnixListener::bind(socket)?;
        assert_says(&String::from_utf8(run.wait_with_output()?.stdout)?, socket);
        Ok(())
    })
}
