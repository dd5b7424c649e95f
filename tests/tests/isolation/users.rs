//! What a user other than the operator may do.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::{self, Content};
use ebb_images::{Accel, QEMU};
use ebb_protocol::control::Status;
use ebb_protocol::plugin::abstract_address;
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, built_program, require};

use crate::{Fixture, NOBODY, SWEEP, assert_says};

const SETPRIV: Need = Need::Program("setpriv", "util-linux");
const OTHER_USER: u32 = NOBODY - 1;

/// Lets every user reach the daemon's socket, and the folders that hold its state and swap files.
pub fn open_to_all(daemon: &Daemon) -> Result<()> {
    for folder in [
        daemon.socket().parent().context("no folder")?,
        &daemon.path(""),
    ] {
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// The build may be in a home folder, so other users get copies.
fn publish_programs(daemon: &Daemon) -> Result<()> {
    open_to_all(daemon)?;
    for (from, name) in [(&*built_program("ebb"), "ebb"), (KvmGuest::elf(), "guest")] {
        // A copy made by this process could be open for writing in a child that another test forks.
        succeed(Command::new("install").arg(from).arg(daemon.path(name)))?;
    }
    Ok(())
}

/// `command`, an `ebb` command, run by `uid`. Its one capability lets it make a userfaultfd, as
/// access to `/dev/userfaultfd` would.
fn as_user(uid: u32, daemon: &Daemon, command: &Command) -> Command {
    let mut setpriv = Command::new("setpriv");
    setpriv.args([format!("--reuid={uid}"), format!("--regid={uid}")]);
    setpriv.args([
        "--clear-groups",
        "--inh-caps=+sys_ptrace",
        "--ambient-caps=+sys_ptrace",
    ]);
    setpriv
        .arg(daemon.path("ebb"))
        .args(command.get_args())
        .current_dir(Path::new("/"));
    setpriv
}

/// Emulated, since the user may have no access to KVM.
fn run_as(uid: u32, daemon: &Daemon, flags: &[&str]) -> Command {
    let mut qemu = Command::new(QEMU);
    qemu.args(kvm::qemu_args(&daemon.path("guest"), Accel::Tcg, 1))
        .args(["-m", "24M"]);
    as_user(uid, daemon, &daemon.run(flags, &qemu))
}

#[test]
fn another_user_can_neither_see_nor_control_a_vm() -> Result<()> {
    require!(Need::Kvm, Need::Root, SETPRIV);
    let mut fixture = Fixture::new(&[])?;
    publish_programs(&fixture.daemon)?;
    let ebb = |words: &[&str]| as_user(NOBODY, &fixture.daemon, &fixture.daemon.command(words));
    let status: Status = serde_json::from_str(&succeed(&mut ebb(&["status", "--json"]))?)?;
    assert!(status.vms.is_empty());
    for verb in ["reclaim", "hold", "release", "detach", "trace"] {
        assert_says(
            &complaint(&mut ebb(&[verb, "real"]))?,
            "you have no VM named",
        );
    }
    assert_says(
        &complaint(&mut ebb(&["set", "real", "--weight=1"]))?,
        "you have no VM named",
    );
    fixture.goes_on()
}

#[test]
fn an_unprivileged_vmm_is_paged_and_its_user_controls_it() -> Result<()> {
    require!(Need::Root, Need::Qemu, SETPRIV);
    let mut daemon = Daemon::with_ssd(&[])?;
    publish_programs(&daemon)?;
    let mut guest =
        KvmGuest::boot(run_as(NOBODY, &daemon, &["--name=mine"]))?.filled(Content::Mix)?;
    let reclaim = daemon.command(&["reclaim", "mine"]);
    assert_says(
        &complaint(&mut as_user(OTHER_USER, &daemon, &reclaim))?,
        "you have no VM named",
    );
    succeed(&mut as_user(NOBODY, &daemon, &reclaim))?;
    assert!(guest.ram()?.allocated_bytes()? < 4 * MIB);
    daemon.restart()?;
    guest.run(SWEEP)?;
    succeed(&mut as_user(NOBODY, &daemon, &reclaim)).map(drop)
}

#[test]
fn a_user_cannot_join_another_users_group() -> Result<()> {
    require!(Need::Root, Need::Qemu, SETPRIV);
    let daemon = Daemon::with_ssd(&[])?;
    publish_programs(&daemon)?;
    let mut guests = Vec::new();
    for (name, uid, shares) in [
        ("a", NOBODY, false),
        ("b", OTHER_USER, false),
        ("c", NOBODY, true),
    ] {
        let vmm = run_as(uid, &daemon, &["--name", name, "--dedup=web"]);
        guests.push(KvmGuest::boot(vmm)?.filled(Content::Random)?);
        daemon.ebb(&["reclaim", name])?;
        let has_shared = || anyhow::Ok(daemon.vm(name)?.saved_bytes.sharing > 7 * MIB);
        wait_until("it has shared what it may", || Ok(has_shared()? == shares))?;
    }
    let apart = daemon.vm("b")?;
    assert!(apart.saved_bytes.sharing < MIB && apart.saved_bytes.ssd > 16 * MIB);
    guests
        .iter_mut()
        .try_for_each(|guest| guest.run(SWEEP).map(drop))
}

#[test]
fn only_priority_users_claim_lc_a_minimum_or_a_hold() -> Result<()> {
    require!(Need::Root, Need::Qemu, SETPRIV);
    let daemon = Daemon::with_ssd(&["--priority-user", &NOBODY.to_string()])?;
    publish_programs(&daemon)?;
    let _listed = KvmGuest::boot(run_as(NOBODY, &daemon, &["--class=lc", "--min=8M"]))?;
    let _modest = KvmGuest::boot(run_as(OTHER_USER, &daemon, &["--name=modest"]))?;
    for claim in ["--class=lc", "--min=8M"] {
        let set = daemon.command(&["set", "modest", claim]);
        assert_says(
            &complaint(&mut run_as(OTHER_USER, &daemon, &[claim]))?,
            "--priority-user",
        );
        assert_says(
            &complaint(&mut as_user(OTHER_USER, &daemon, &set))?,
            "--priority-user",
        );
    }
    let hold = daemon.command(&["hold", "modest"]);
    assert_says(
        &complaint(&mut as_user(OTHER_USER, &daemon, &hold))?,
        "--priority-user",
    );
    daemon.ebb(&["set", "modest", "--class=lc"]).map(drop)
}

/// No folder's permissions keep anyone from an abstract socket.
#[test]
fn the_socket_for_chroots_answers_no_request() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (address, mut stream) = (abstract_address(&daemon.socket())?, None);
    wait_until("it listens", || {
        stream = UnixStream::connect_addr(&address).ok();
        Ok(stream.is_some())
    })?;
    let mut stream = stream.context("it was waited for")?;
    stream.write_all(b"{\"command\":\"status\"}\n")?;
    assert_eq!(stream.read(&mut [0]).unwrap_or(0), 0);
    Ok(())
}
