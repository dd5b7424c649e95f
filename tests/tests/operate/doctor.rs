//! `ebb doctor`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, thread};

use anyhow::Result;
use ebb_tests::daemon::Daemon;
use ebb_tests::needs::Need;
use ebb_tests::{assert_says, require};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, TargetArch};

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

/// Such a kernel refuses the call as Debian's and Ubuntu's do with their usual `perf_event_paranoid`.
#[test]
fn it_names_early_hints_that_the_daemon_may_not_have() -> Result<()> {
    require!(Need::Kvm, Need::Mounts, Need::FileSystem("tracefs"));
    let report = doctor(&Daemon::with_ssd(&[])?, "#")?.1;
    assert_says(&report, "ok    the daemon gets early hints");

    let start_refused = || {
        let calls = [(libc::SYS_perf_event_open, Vec::new())].into();
        let refuse = SeccompAction::Errno(libc::EACCES.try_into()?);
        let filter = SeccompFilter::new(calls, SeccompAction::Allow, refuse, TargetArch::x86_64)?;
        seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?;
        Daemon::with_ssd(&[])
    };
    let daemon = thread::spawn(start_refused).join().expect("it starts")?;
    let (has_passed, report) = doctor(&daemon, "#")?;
    assert!(has_passed, "{report}");
    assert_says(&report, "warn  the daemon gets no early hints");
    assert_says(&report, "kernel.perf_event_paranoid");
    Ok(())
}
