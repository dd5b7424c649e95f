//! The first release's daemon is replaced by this one, under a running guest.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{evict, mibs};
use ebb_tests::{MIB, built_program, released_program, require};
use serde_json::Value;

use crate::SWEEP;

fn format_of(daemon: &Daemon) -> Result<Value> {
    let state = fs::read(daemon.state_dir().join("state.json"))?;
    Ok(serde_json::from_slice::<Value>(&state)?["format"].take())
}

#[test]
fn the_first_releases_pages_open_whole_and_are_then_shared_and_patched() -> Result<()> {
    require!(Need::Kvm, Need::ReleasedProgram);
    let mut daemon = Daemon::new(&["--encrypt", "--pool", "2M"])?;
    daemon.add_disk("--ssd", "ssd", "128M");
    daemon.program = released_program();
    daemon.start()?;
    let vmm = daemon.run(&["--name=vm", "--class=lc"], &KvmGuest::test_vmm(40, 1));
    let mut guest = KvmGuest::boot(vmm)?.filled(Content::Mix)?;
    guest.run(Job::fill(Content::Repeated).pages(mibs(0..16)))?;
    guest.run(Job::fill(Content::PatchedRandom).pages(mibs(16..24)))?;
    evict(&daemon, "vm", &guest)?;
    assert_eq!(format_of(&daemon)?, 1);

    daemon.program = built_program("ebb");
    daemon.restart()?;
    wait_until("its equal pages are merged", || {
        Ok(daemon.vm("vm")?.saved_bytes.sharing >= 14 * MIB)
    })?;
    assert_eq!(format_of(&daemon)?, 2);
    guest.run(SWEEP.write_percent(50))?;
    evict(&daemon, "vm", &guest)?;
    assert!(daemon.vm("vm")?.counts.delta_evicted_pages > 0);
    daemon.restart()?;
    guest.run(SWEEP).map(drop)
}
