//! What cannot work gets one clear message, before the guest starts.

use std::process::Command;

use anyhow::Result;
use ebb_images::Accel;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::require;
use linux_raw_sys::ioctl::UFFDIO_API;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch,
};

use crate::on_own_thread;

/// How `/dev/userfaultfd` is asked for a descriptor.
const USERFAULTFD_IOC_NEW: u32 = 0xAA00;

/// Stands for a VMM, and shows that it was started.
fn vmm() -> Command {
    let mut echo = Command::new("echo");
    echo.arg("started");
    echo
}

/// The command fails, prints nothing, and complains once with all of `words`.
#[track_caller]
fn assert_refused(mut command: Command, words: &[&str]) {
    let output = command.output().expect("ebb starts");
    let said = String::from_utf8_lossy(&output.stderr);
    let is_complaint = |line: &&str| line.starts_with("ebb: ") || line.starts_with("error: ");
    let complaints: Vec<&str> = said.lines().filter(is_complaint).collect();
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(),
        "{command:?}: {output:?}"
    );
    assert!(
        matches!(complaints[..], [only] if words.iter().all(|word| only.contains(word))),
        "{command:?} said: {said}"
    );
}

#[test]
fn a_bad_flag_is_named() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    for (flag, value) in [
        ("--limit", "lots"),
        ("--class", "gold"),
        ("--weight", "0"),
        ("--max-stall", "200%"),
        ("--name", "two\tcolumns"),
        ("--limt", "1G"),
    ] {
        assert_refused(daemon.run(&[flag, value], &vmm()), &[flag]);
    }
    for (flag, value) in [("--ssd", "no-size"), ("--ram", "64"), ("--codec", "zip")] {
        assert_refused(Daemon::new(&[flag, value])?.serve(), &[flag]);
    }
    Ok(())
}

#[test]
fn a_bad_option_of_qemus_is_named() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    for (options, word) in [
        ("colour=red", "colour"),
        ("limit=512", "limit"),
        ("class=gold", "gold"),
        ("limit=8M,min=16M", "limit"),
        ("socket=/dev/null/ebb.sock", "/dev/null/ebb.sock"),
    ] {
        let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
        let object = format!("memory-backend-ebb,id=ram,size=32M,{options}");
        qemu.args(["-object", &object, "-machine", "memory-backend=ram"]);
        qemu.args(["-append", "exit"]);
        assert_refused(daemon.run(&[], &qemu), &[word]);
    }
    Ok(())
}

#[test]
fn ram_from_a_template_is_not_advised_to_drop_the_template() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    let template = daemon.path("template").display().to_string();
    let object = format!("memory-backend-file,id=ram,size=32M,mem-path={template},share=off");
    qemu.args(["-object", &object, "-machine", "memory-backend=ram"]);
    assert_refused(daemon.run(&[], &qemu), &["template", "without Ebb"]);
    Ok(())
}

#[test]
fn a_swap_path_that_cannot_be_written_is_named() -> Result<()> {
    for name in ["no-folder/swap", "file/swap", "."] {
        let mut daemon = Daemon::new(&[])?;
        std::fs::write(daemon.path("file"), "")?;
        daemon.add_disk("--ssd", name, "64M");
        let path = std::path::absolute(daemon.path(name))?;
        assert_refused(daemon.serve(), &[&path.to_string_lossy()]);
        assert!(!daemon.socket().exists());
    }
    Ok(())
}

#[test]
fn a_missing_daemon_is_named_with_the_remedy() -> Result<()> {
    let absent = Daemon::new(&[])?;
    let socket = absent.socket().display().to_string();
    for command in [absent.run(&[], &vmm()), absent.command(&["status"])] {
        assert_refused(command, &[&socket, "ebb serve"]);
    }
    Ok(())
}

#[test]
fn a_missing_vmm_is_named() -> Result<()> {
    let run = Daemon::new(&[])?.run(&[], &Command::new("no-such-vmm"));
    assert_refused(run, &["no-such-vmm", "PATH"]);
    Ok(())
}

fn ioctl(request: u32) -> Result<(i64, Vec<SeccompRule>)> {
    let is_it = SeccompCondition::new(1, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, request.into());
    Ok((libc::SYS_ioctl, vec![SeccompRule::new(vec![is_it?])?]))
}

/// As [`assert_refused`] of `ebb run`, on a kernel that answers `calls` with `errno`.
fn assert_refused_if(
    calls: Vec<(i64, Vec<SeccompRule>)>,
    errno: i32,
    words: &[&str],
) -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (allow, deny) = (
        SeccompAction::Allow,
        SeccompAction::Errno(errno.try_into()?),
    );
    let filter = SeccompFilter::new(calls.into_iter().collect(), allow, deny, TargetArch::x86_64)?;
    let program = BpfProgram::try_from(filter)?;
    on_own_thread(|| {
        seccompiler::apply_filter(&program)?;
        assert_refused(daemon.run(&[], &vmm()), words);
        Ok(())
    })
}

/// Such a kernel rejects a feature that it does not know.
#[test]
fn a_kernel_without_write_protection_for_shared_memory_is_too_old() -> Result<()> {
    let words = ["too old", "Linux 5.19"];
    assert_refused_if(vec![ioctl(UFFDIO_API)?], libc::EINVAL, &words)
}

#[test]
fn a_user_who_may_not_make_a_userfaultfd_is_told_the_remedy() -> Result<()> {
    let both_ways = vec![(libc::SYS_userfaultfd, vec![]), ioctl(USERFAULTFD_IOC_NEW)?];
    let words = ["may not", "/dev/userfaultfd", "vm.unprivileged_userfaultfd"];
    assert_refused_if(both_ways, libc::EPERM, &words)
}
