//! `ebb run` stays out of the VMM's way.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use ebb_images::Accel;
use ebb_images::kvm::Content;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, TIMEOUT};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::require;
use rustix::process::Signal;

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
