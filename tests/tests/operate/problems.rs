//! A problem shows everywhere, once, with its cause and its remedy.

use anyhow::Result;
use ebb_images::kvm::{Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::require;

use crate::full_guest;
use crate::metrics::scrape;
use crate::top::{TMUX, Terminal};

#[test]
fn a_limit_that_is_passed_shows_in_status_top_doctor_the_metrics_and_the_log() -> Result<()> {
    require!(Need::Kvm, TMUX);
    let daemon = Daemon::new(&["--pool", "0", "--metrics", "127.0.0.1:0"])?.started()?;
    let mut guest = full_guest(&daemon, &["--name", "db", "--limit", "8M"])?;
    let (cause, remedy) = ("every tier is full", "ebb tier add");
    let problem = daemon.problem("cannot_evict")?;
    assert!(problem.cause.contains(cause) && problem.remedy.contains(remedy));
    Terminal::with_top(&daemon)?.shows(&["warning: db: its pages stay resident", "> db"])?;
    let doctor = String::from_utf8(daemon.command(&["doctor"]).output()?.stdout)?;
    for shown in [
        daemon.ebb(&["status"])?,
        doctor,
        scrape(&daemon)?,
        daemon.log(),
    ] {
        let counts = [cause, remedy].map(|words| shown.matches(words).count());
        assert_eq!(counts, [1, 1], "{shown}");
    }
    assert!(
        scrape(&daemon)?.contains(r#"ebb_problem{kind="cannot_evict",severity="warning",vm="db","#)
    );

    daemon.ebb(&[
        "tier",
        "add",
        "--ssd",
        &format!("{}:256M", daemon.path("ssd").display()),
    ])?;
    wait_until("its end is logged", || {
        Ok(daemon.log().contains("cannot_evict is over"))
    })?;
    assert_eq!(daemon.status()?.problems, []);
    guest.run(Job::new(Workload::Sweep)).map(drop)
}
