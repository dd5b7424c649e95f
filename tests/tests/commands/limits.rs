//! Input that is too large, or made for a terminal, is refused with its limit and leaves nothing behind.

use std::fs;
use std::process::Command;

use anyhow::Result;
use ebb_tests::assert_says;
use ebb_tests::daemon::{Daemon, complaint, ebb, succeed};
use ebb_tests::guest::wrap;

/// Runs it with a limit, so that a command that lacks one of its own fails and harms nothing.
fn confined(limit: &str, command: &Command) -> Command {
    let mut shell = Command::new("sh");
    let script = format!("trap '' XFSZ; ulimit -t 60; ulimit {limit}; exec \"$@\"");
    shell.args(["-c", &script, "sh"]);
    wrap(shell, command)
}

#[track_caller]
fn assert_refused(command: &Command, words: &str) {
    let said = complaint(&mut confined("-v 1000000", command)).expect("it fails");
    let is_plain = said.len() < 1000 && !said.trim_end().contains(char::is_control);
    assert!(is_plain, "{:?}", said.get(..1000).unwrap_or(&said));
    assert_says(&said, words);
}

fn checking(config: &str) -> Result<Daemon> {
    let mut daemon = Daemon::new(&["--check"])?;
    daemon.add_config(config)?;
    Ok(daemon)
}

fn list(key: &str, count: usize, item: fn(usize) -> String) -> String {
    format!("{key} = {:?}\n", Vec::from_iter((0..count).map(item)))
}

#[test]
fn check_refuses_the_tiers_that_a_start_would() -> Result<()> {
    let files = |count| list("ssd", count, |n| format!("{n}:4M"));
    let remotes = list("remote", 300, |n| format!("redis://127.0.0.1:{}", n + 1));
    succeed(&mut checking(&files(64))?.serve())?;
    for (config, cause) in [
        (files(65), "the limit is 64 swap files"),
        (files(1) + &remotes, " remotes"),
        ("ssd = 'swap:3M'".into(), "from 4 MiB to 256 TiB"),
        ("hdd = 'swap:300T'".into(), "from 4 MiB to 256 TiB"),
        ("ssd = 'swap:4M'\nhdd = 'swap:8M'".into(), "given twice"),
    ] {
        assert_refused(&checking(&config)?.serve(), cause);
    }
    Ok(())
}

#[test]
fn a_huge_configuration_is_refused() -> Result<()> {
    let keys = String::from_iter((0..100_000).map(|n| format!("k{n}=1\n")));
    for (config, cause) in [
        ("#".repeat(2 << 20), "the limit is 1 MiB"),
        (keys, "line 1: \"k0\": there is no such key"),
        ("k".repeat(1_000_000) + "=1", "there is no such key"),
        (list("ssd", 100_000, |_| "a:4M".into()), "4096 items"),
    ] {
        assert_refused(&checking(&config)?.serve(), cause);
    }
    Ok(())
}

#[test]
fn an_escape_code_in_a_configuration_does_not_reach_the_terminal() -> Result<()> {
    let shown = succeed(&mut checking("ssd = \"\\u001b[2J:4M\"")?.serve())?;
    assert_says(&shown, "\\u{1b}[2J");
    let daemon = Daemon::new(&["--check", "--config"])?;
    fs::write(daemon.path("\x1b[2J"), "nonsense")?;
    assert_refused(daemon.serve().arg(daemon.path("\x1b[2J")), "line 1");
    Ok(())
}

#[test]
fn a_huge_or_garbled_scenario_is_refused() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let vms = |settings: &str, lines| format!("vm accesses=1 {settings}\n").repeat(lines);
    for (scenario, cause) in [
        (
            vms("size=4K count=10000", 1000),
            "line 2: the limit is 10000 VMs",
        ),
        (vms("size=1G count=2000", 1), "1 TiB"),
        (vms(&"a ".repeat(1_000_000), 1), "the limit is 4096 bytes"),
        (vms("size=1M name=\x1b[2J", 1), "control character"),
        (vms("size=\x1b[2J", 1), "\\u{1b}[2J"),
        ("#".repeat(5 << 20), "the limit is 4 MiB"),
    ] {
        fs::write(&file, scenario)?;
        assert_refused(ebb().arg("simulate").arg(file.path()), cause);
    }
    file.as_file().set_len(2 << 30)?;
    let trace = ["simulate", "--trace"];
    assert_refused(ebb().args(trace).arg(file.path()), "the limit is 1 GiB");
    for endless in ["/dev/zero", "/dev/urandom"] {
        assert_refused(ebb().args(["simulate", endless]), "neither UTF-8");
        assert_refused(ebb().args(trace).arg(endless), "neither UTF-8");
    }
    Ok(())
}

#[test]
fn a_swap_file_that_cannot_get_its_size_is_not_left_behind() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    daemon.add_disk("--ssd", "small", "4M");
    daemon.add_disk("--ssd", "large", "1T");
    let said = complaint(&mut confined("-f 1000000", &daemon.serve()))?;
    assert_says(&said, "cannot set the size");
    assert!(!daemon.path("small").exists() && !daemon.path("large").exists());

    // With its state folder's record out of reach, the daemon fails at the last step.
    let daemon = Daemon::with_ssd(&[])?;
    fs::write(daemon.path("blank"), "")?;
    for record in ["state.json", "state.copy"].map(|name| daemon.state_dir().join(name)) {
        fs::remove_file(&record)?;
        fs::create_dir_all(record.join("in the way"))?;
    }
    for (name, was_there) in [("new", false), ("blank", true)] {
        let space = format!("{}:8M", daemon.path(name).display());
        complaint(&mut daemon.command(&["tier", "add", "--ssd", &space]))?;
        assert_eq!(daemon.path(name).exists(), was_there);
    }
    Ok(())
}
