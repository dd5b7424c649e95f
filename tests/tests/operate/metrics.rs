//! The metrics, and the alert rules and the dashboard that rest on them.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::{Job, Workload};
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::require;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{full_guest, packaging};

const PROMTOOL: Need = Need::Program("promtool", "prometheus");

const ANY_PORT: [&str; 2] = ["--metrics", "127.0.0.1:0"];

fn connect(daemon: &Daemon) -> Result<TcpStream> {
    let log = daemon.log();
    let url = log.split("http://").last();
    let (address, _) = url.and_then(|url| url.split_once('/')).context("no URL")?;
    Ok(TcpStream::connect(address)?)
}

pub fn scrape(daemon: &Daemon) -> Result<String> {
    let (mut stream, mut response) = (connect(daemon)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: ebb\r\n\r\n")?;
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("no body")?;
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    Ok(body.into())
}

fn value(daemon: &Daemon, series: &str) -> Result<f64> {
    let text = scrape(daemon)?;
    let found = text.lines().find_map(|line| line.strip_prefix(series));
    let found = found.with_context(|| format!("no {series} in\n{text}"))?;
    Ok(found.trim().parse()?)
}

fn waits(daemon: &Daemon, class: &str, tier: &str) -> Result<f64> {
    let series = format!("ebb_fault_latency_seconds_count{{class=\"{class}\",tier=\"{tier}\"}}");
    value(daemon, &series)
}

#[test]
fn latencies_are_counted_by_class_and_tier_and_outlive_their_vm() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[&ANY_PORT[..], &["--pool", "0"]].concat())?;
    let mut guest = full_guest(&daemon, &["--name", "db", "--class", "lc"])?;
    daemon.ebb(&["reclaim", "db"])?;
    guest.run(Job::new(Workload::Uniform).pages(0..3000).ops(500))?;
    let vm = daemon.vm("db")?;
    assert!(vm.fault_p99_ns > Some(0));
    let series = r#"ebb_vm_stored_bytes{vm="db",tier="ssd"}"#;
    assert!(value(&daemon, series)? > 0.0);
    assert!(value(&daemon, r#"ebb_vm_pin_check_calls_total{vm="db"}"#)? > 0.0);
    let before = waits(&daemon, "lc", "ssd")?;
    assert!(before > 100.0 && before <= daemon.vm("db")?.counts.faults as f64);
    assert!(waits(&daemon, "be", "ssd")? + waits(&daemon, "lc", "pool")? == 0.0);

    daemon.ebb(&["reclaim", "db"])?;
    guest.run(Job::new(Workload::Uniform).pages(3000..5500).ops(500))?;
    guest.exit()?;
    wait_until("it is gone", || Ok(value(&daemon, "ebb_vms ")? == 0.0))?;
    assert!(waits(&daemon, "lc", "ssd")? > before);
    Ok(())
}

#[test]
fn promtool_accepts_them_whatever_a_vm_is_called() -> Result<()> {
    require!(Need::Kvm, PROMTOOL);
    let daemon = Daemon::with_ssd(&ANY_PORT)?;
    let _guest = full_guest(&daemon, &["--name", r#"a"} 1 \ 数"#, "--limit", "8M"])?;
    let text = scrape(&daemon)?;
    assert!(
        text.contains(r#"ebb_vm_held{vm="a\"} 1 \\ 数"} 0"#),
        "{text}"
    );
    fs::write(daemon.path("scrape"), text)?;
    let mut check = Command::new("promtool");
    check.args(["check", "metrics"]);
    succeed(check.stdin(fs::File::open(daemon.path("scrape"))?)).map(drop)
}

#[test]
fn the_alerts_and_the_dashboard_name_only_metrics_that_exist() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&ANY_PORT)?;
    let _guest = full_guest(&daemon, &["--min", "1"])?;
    daemon.problem("setting")?;
    let text = scrape(&daemon)?;
    let series = Vec::from_iter(
        text.lines()
            .filter_map(|line| line.split(['{', ' ']).next()),
    );
    for file in ["alerts.yml", "dashboard.json"] {
        let source = fs::read_to_string(packaging(file))?;
        let words = source.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let names = Vec::from_iter(words.filter(|word| word.starts_with("ebb_")));
        assert!(names.len() > 10);
        for name in names {
            assert!(series.contains(&name), "{file} names {name}");
        }
    }
    Ok(())
}

#[test]
fn promtool_accepts_the_alerts_and_the_dashboards_queries() -> Result<()> {
    require!(PROMTOOL);
    let dashboard: Value = serde_json::from_slice(&fs::read(packaging("dashboard.json"))?)?;
    let panels = dashboard["panels"].as_array().context("no panels")?;
    let targets = panels
        .iter()
        .filter_map(|panel| panel["targets"].as_array());
    let rules = Vec::from_iter(
        targets
            .flatten()
            .map(|target| json!({"record": "query", "expr": target["expr"]})),
    );
    assert!(rules.len() >= panels.len());
    let rules = json!({"groups": [{"name": "dashboard", "rules": rules}]});
    let queries = tempfile::NamedTempFile::new()?;
    fs::write(
        &queries,
        rules.to_string().replace("$__rate_interval", "1m"),
    )?;
    let mut check = Command::new("promtool");
    check.args(["check", "rules", "--lint=none"]);
    succeed(check.arg(packaging("alerts.yml")).arg(queries.path())).map(drop)
}

#[test]
fn silent_and_senseless_clients_do_not_stop_a_scrape() -> Result<()> {
    let daemon = Daemon::with_ssd(&ANY_PORT)?;
    let _silent = connect(&daemon)?;
    for _ in 0..100 {
        connect(&daemon)?.write_all(b"\0nonsense\r\n\r\n")?;
    }
    assert!(value(&daemon, "ebb_vms ")? == 0.0);
    Ok(())
}

#[test]
fn a_failed_reload_shows_until_one_works() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let file = daemon.path("ebb.toml");
    fs::write(&file, "metrics = 0")?;
    daemon
        .flags
        .extend(["--config".into(), file.clone().into()]);
    daemon.start()?;
    assert!(daemon.log().contains("http://127.0.0.1:"));
    for (text, stale) in [("nonsense", 1.0), ("metrics = 0", 0.0)] {
        fs::write(&file, text)?;
        daemon.signal(Signal::HUP)?;
        wait_until("it shows", || {
            Ok(value(&daemon, "ebb_config_stale ")? == stale)
        })?;
    }
    Ok(())
}

#[test]
fn an_address_in_use_stops_the_start() -> Result<()> {
    let taken = TcpListener::bind("127.0.0.1:0")?;
    let daemon = Daemon::new(&["--metrics", &taken.local_addr()?.to_string()])?;
    assert!(complaint(&mut daemon.serve())?.contains("give --metrics another address"));
    assert!(!daemon.state_dir().exists());
    Ok(())
}
