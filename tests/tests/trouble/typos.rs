//! A mistake in the settings stops a start only while no guest waits.

use std::fs;
use std::net::TcpListener;

use anyhow::Result;
use ebb_tests::daemon::{Daemon, complaint, ebb};
use ebb_tests::guest::{KvmGuest, wait_until, wrap};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{GUEST_MIB, SWEEP, assert_says, goes_on, paged_guest};

const GOOD: &str = "ssd = 'swap:256M'\npool = '16M'";

fn configured(text: &str) -> Result<Daemon> {
    let mut daemon = Daemon::new(&[])?;
    daemon.add_config(text)?;
    daemon.started()
}

#[test]
fn a_restart_with_a_bad_or_missing_file_runs_on_the_last_good_one() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = configured(GOOD)?;
    let (file, mut guest) = (daemon.path("ebb.toml"), paged_guest(&daemon, "db")?);
    for (text, cause) in [
        (Some("ssd = 'swap:256M'\npol = '1G'"), "line 2"),
        (Some(""), "is empty"),
        (None, "No such file"),
    ] {
        text.map_or_else(|| fs::remove_file(&file), |text| fs::write(&file, text))?;
        daemon.restart()?;
        goes_on(&mut guest)?;
        assert_says(&daemon.problem("configuration")?.cause, cause);
        assert_eq!(daemon.tier("pool")?.capacity_bytes, 16 * MIB);
    }
    fs::write(&file, GOOD)?;
    daemon.signal(Signal::HUP)?;
    daemon.wait_for_end_of("configuration")?;

    guest.exit()?;
    daemon.stop(Signal::TERM)?;
    fs::write(&file, "pol = '1G'")?;
    assert_says(&complaint(&mut daemon.serve())?, "line 1");
    Ok(())
}

#[test]
fn with_no_good_file_known_it_runs_on_its_flags_and_the_last_daemons_tiers() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guest = paged_guest(&daemon, "db")?;
    fs::write(daemon.path("ebb.toml"), "sdd = 'ssd:1G'")?;
    daemon.flags = vec!["--config".into(), daemon.path("ebb.toml").into()];
    daemon.restart()?;
    goes_on(&mut guest)?;
    assert_says(&daemon.problem("configuration")?.cause, "flags alone");
    Ok(())
}

#[test]
fn a_mistyped_path_size_or_address_costs_no_guest() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = configured(GOOD)?;
    let mut guest = paged_guest(&daemon, "db")?;
    let taken = TcpListener::bind("127.0.0.1:0")?;
    let metrics = format!("{GOOD}\nmetrics = '{}'", taken.local_addr()?);
    fs::write(daemon.path("notes"), "somebody's notes")?;
    fs::copy(daemon.path("swap"), daemon.path("stale"))?;
    for (text, kind, cause) in [
        ("# No swap file.", "swap_unlisted", "/swap"),
        (
            "ssd = 'no/such/folder:256M'",
            "tier_unusable",
            "No such file",
        ),
        ("ssd = 'notes:256M'", "tier_unusable", "not Ebb's"),
        ("ssd = 'stale:256M'", "tier_unusable", "is a copy of"),
        ("ssd = 'swap:256'", "tier_unusable", "size is from"),
        ("ssd = 'swap:4M'", "setting", "keeps its size of 256 MiB"),
        (&metrics, "setting", "cannot serve metrics"),
    ] {
        fs::write(daemon.path("ebb.toml"), text)?;
        daemon.restart()?;
        goes_on(&mut guest)?;
        assert_says(&daemon.problem(kind)?.cause, cause);
    }
    assert_eq!(fs::read(daemon.path("notes"))?, b"somebody's notes");
    Ok(())
}

#[test]
fn the_socket_and_the_state_folder_stay_where_running_vms_know_them() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let (state, mut guest) = (daemon.state_dir(), paged_guest(&daemon, "db")?);
    daemon.state_dir = Some(state.with_extension("typo"));
    daemon.restart()?;
    goes_on(&mut guest)?;
    assert_says(&daemon.problem("configuration")?.cause, "state-dir stays");

    // The socket comes from the file here, which is not how `Daemon` gives it.
    let other = Daemon::new(&[])?;
    let (file, socket) = (other.path("ebb.toml"), other.socket());
    let serve = |socket: &std::path::Path| {
        fs::write(
            &file,
            format!(
                "{GOOD}\nstate-dir = {:?}\nsocket = {socket:?}",
                other.state_dir()
            ),
        )?;
        let mut serve = ebb();
        serve.args(["serve", "--quiet", "--config"]).arg(&file);
        let console = ebb_images::console::Console::spawn(serve)?;
        wait_until("it listens", || Ok(other.status().is_ok()))?;
        anyhow::Ok(console)
    };
    let first = serve(&socket)?;
    let mut guest = paged_guest(&other, "db")?;
    drop(first);
    let _second = serve(&socket.with_extension("typo"))?;
    goes_on(&mut guest)?;
    assert_says(&other.problem("configuration")?.cause, "socket stays");
    Ok(())
}

#[test]
fn a_size_with_no_unit_is_accepted_with_a_warning() -> Result<()> {
    require!(Need::Kvm);
    let daemon = configured(&format!("{GOOD}\n[vm.'db-*']\nmin = 4096"))?;
    let doubt = "is only 4096 bytes";
    assert_says(&daemon.problem("setting")?.cause, doubt);
    let check = daemon.serve().arg("--check").output()?;
    assert!(check.status.success());
    assert_says(&String::from_utf8(check.stderr)?, doubt);

    let run = daemon.command(&["run", "--name", "vm", "--min", "2048", "--"]);
    let mut guest = KvmGuest::boot(wrap(run, &KvmGuest::test_vmm(GUEST_MIB, 1)))?;
    guest.run(SWEEP)?;
    assert_says(&guest.console().tail(), "--min is only 2048 bytes");
    assert_eq!(daemon.vm("vm")?.min_bytes, 0);
    wait_until("the status says so", || {
        Ok(daemon
            .ebb(&["status"])?
            .contains("vm: min is only 2048 bytes"))
    })
}
