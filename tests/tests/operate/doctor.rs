//! `ebb doctor`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use ebb_tests::daemon::Daemon;

/// Whether every check passed, and the report. The host's own configuration is left out.
fn doctor(daemon: &Daemon, config: &str) -> Result<(bool, String)> {
    let file = daemon.path("ebb.toml");
    fs::write(&file, config)?;
    let output = daemon.command(&["doctor", "--config"]).arg(file).output()?;
    Ok((output.status.success(), String::from_utf8(output.stdout)?))
}

fn times(path: &Path) -> Result<[i64; 3]> {
    let found = fs::metadata(path)?;
    Ok([found.atime_nsec(), found.mtime_nsec(), found.ctime_nsec()])
}

#[test]
fn it_times_a_swap_file_and_writes_nothing() -> Result<()> {
    let daemon = Daemon::new(&[])?;
    let (path, content) = (daemon.path("old"), vec![7; 4 << 20]);
    fs::write(&path, &content)?;
    let before = times(&path)?;
    let (has_passed, report) = doctor(&daemon, "ssd = ['old:4M', 'new:4M']")?;
    assert!(has_passed, "{report}");
    for part in [
        "userfaultfd",
        "a random page reads in",
        "the daemon will make it",
    ] {
        assert!(report.contains(part), "{report}");
    }
    assert_eq!(times(&path)?, before);
    assert!(fs::read(&path)? == content && !daemon.path("new").exists());
    Ok(())
}

#[test]
fn it_finds_the_running_daemons_swap_files() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (has_passed, report) = doctor(&daemon, "# No settings.")?;
    let heading = format!("\n{}\n", daemon.path("ssd").display());
    assert!(has_passed && report.contains(&heading), "{report}");
    assert!(report.contains("too little data to time"), "{report}");
    Ok(())
}

#[test]
fn each_failure_comes_with_a_remedy() -> Result<()> {
    let daemon = Daemon::new(&[])?;
    let in_ram = format!("ssd = '{}:1G'", daemon.state_dir().display());
    for (config, fact) in [
        (in_ram.as_str(), "frees no RAM"),
        ("ssd = 'no/such/folder:1G'", "No such file"),
        ("hdd = './:1G'", "neither a file nor a block device"),
        ("sdd = 'swap:1G'", "line 1"),
    ] {
        let (has_passed, report) = doctor(&daemon, config)?;
        let mut lines = report.lines().skip_while(|line| !line.contains("FAIL"));
        assert!(
            !has_passed && lines.next().is_some_and(|line| line.contains(fact)),
            "{report}"
        );
        assert!(lines.next().is_some_and(|line| line.contains("remedy: ")));
    }
    Ok(())
}
