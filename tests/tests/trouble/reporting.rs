//! What the operator sees of a daemon that is not there. `operate/problems.rs` has what one that runs shows.

use anyhow::Result;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::needs::Need;
use ebb_tests::require;
use rustix::process::Signal;

use crate::{assert_says, goes_on, paged_guest};

#[test]
fn status_and_doctor_name_the_guests_that_wait_for_a_daemon() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let mut guest = paged_guest(&daemon, "db")?;
    let named = format!("these VMs wait for it: db (process {})", guest.vmm_pid()?);
    for signal in [Signal::TERM, Signal::KILL] {
        daemon.stop(signal)?;
        assert_says(&complaint(&mut daemon.command(&["status"]))?, &named);
        let report = daemon.command(&["doctor"]).output()?;
        assert!(!report.status.success());
        assert_says(
            &String::from_utf8(report.stdout)?,
            &format!("FAIL  no daemon answers, and {named}"),
        );
        assert_eq!(daemon.ebb(&["dependents"])?, "db\n");
        daemon.start()?;
        goes_on(&mut guest)?;
    }
    guest.exit()?;
    daemon.stop(Signal::TERM)?;
    assert!(!complaint(&mut daemon.command(&["status"]))?.contains("wait for it"));
    Ok(())
}
