//! The configuration file, and reloading it.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_protocol::Class;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{KvmGuest, wait_for};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::full_guest;

const SSD: &str = "ssd = 'swap:256M'\n";

fn configured(flags: &[&str], text: &str) -> Result<Daemon> {
    let mut daemon = Daemon::new(flags)?;
    daemon.add_config(text)?;
    Ok(daemon)
}

fn started(flags: &[&str], text: &str) -> Result<Daemon> {
    configured(flags, text)?.started()
}

/// Returns the line that the daemon logs about it.
fn reload(daemon: &Daemon, text: &str) -> Result<String> {
    let seen = daemon.log().len();
    let news = || {
        let log = daemon.log();
        let mut lines = log[seen..].split_inclusive('\n');
        let found = lines.find(|line| line.contains("configuration") && line.ends_with('\n'));
        found.map(str::to_owned)
    };
    fs::write(daemon.path("ebb.toml"), text)?;
    daemon.signal(Signal::HUP)?;
    wait_for("the daemon has reloaded", || Ok(news()))
}

fn shrinks_to(guest: &mut KvmGuest, bytes: u64) -> Result<()> {
    let ram = guest.ram()?;
    ram.wait_until_within(bytes)?;
    guest.run(Job::new(Workload::Sweep)).map(drop)
}

#[test]
fn flags_win_over_the_file_also_after_a_reload() -> Result<()> {
    let daemon = started(&["--pool", "16M"], &format!("{SSD}pool = '32m'"))?;
    assert!(daemon.path("swap").exists());
    assert_eq!(daemon.tier("pool")?.capacity_bytes, 16 * MIB);
    reload(&daemon, &format!("{SSD}pool = '64m'"))?;
    assert_eq!(daemon.tier("pool")?.capacity_bytes, 16 * MIB);
    Ok(())
}

#[test]
fn a_bad_file_stops_the_start_and_touches_nothing() -> Result<()> {
    let daemon = configured(&[], &format!("{SSD}pol = '1G'"))?;
    let said = complaint(&mut daemon.serve())?;
    assert!(said.contains("ebb.toml, line 2") && said.contains("did you mean \"pool\""));
    assert!(!daemon.path("swap").exists() && !daemon.state_dir().exists());
    Ok(())
}

#[test]
fn a_bad_reload_changes_nothing_and_the_next_one_works() -> Result<()> {
    let daemon = started(&[], "pool = '16M'")?;
    let said = reload(&daemon, "pool = '32M'\n[defaults]\nclass = 'gold'")?;
    assert!(said.contains("line 3") && said.contains("is not a class"));
    assert_eq!(daemon.tier("pool")?.capacity_bytes, 16 * MIB);
    reload(&daemon, "pool = '32M'")?;
    assert_eq!(daemon.tier("pool")?.capacity_bytes, 32 * MIB);
    Ok(())
}

#[test]
fn a_reload_names_what_needs_a_restart_and_applies_the_rest() -> Result<()> {
    let daemon = started(&[], "pool = '16M'")?;
    for _ in 0..2 {
        let said = reload(&daemon, "pool = '32M'\nwithout = 'Strides'")?;
        assert!(said.contains("restart") && said.contains("without"));
    }
    assert_eq!(daemon.tier("pool")?.capacity_bytes, 32 * MIB);
    Ok(())
}

#[test]
fn rules_reach_running_vms_and_yield_to_their_own_settings() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = started(&[], &format!("{SSD}[defaults]\nweight = 7\nclass = 'lc'"))?;
    let mut guest = full_guest(&daemon, &["--name", "db-1", "--weight", "9"])?;
    let vm = daemon.vm("db-1")?;
    assert_eq!((vm.class, vm.weight), (Class::Lc, 9));

    reload(&daemon, &format!("{SSD}[vm.'db-*']\nlimit = '25%'"))?;
    shrinks_to(&mut guest, 8 * MIB)?;
    daemon.restart()?;
    let vm = daemon.vm("db-1")?;
    assert_eq!((vm.class, vm.weight), (Class::Be, 9));
    assert_eq!(vm.limit_bytes, 8 * MIB);

    reload(&daemon, &format!("{SSD}[defaults]\nlimit = '1%'"))?;
    assert_eq!(daemon.vm("db-1")?.limit_bytes, 4 * MIB);
    Ok(())
}

#[test]
fn a_lowered_budget_takes_memory_from_running_vms() -> Result<()> {
    require!(Need::Kvm);
    let daemon = started(&[], SSD)?;
    let mut guest = full_guest(&daemon, &[])?;
    reload(&daemon, &format!("{SSD}ram = '12M'\npool = 0"))?;
    shrinks_to(&mut guest, 12 * MIB)
}

#[test]
fn the_log_is_json_on_request_and_a_quiet_one_has_only_trouble() -> Result<()> {
    let daemon = started(&[], "quiet = true\nlog-json = true")?;
    let said = reload(&daemon, "nonsense")?;
    assert_eq!(daemon.log(), said);
    let event: serde_json::Value = serde_json::from_str(&said)?;
    assert_eq!(event["level"], "ERROR");
    assert!(event["cause"].to_string().contains("line 1"));
    Ok(())
}
