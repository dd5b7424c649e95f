//! The short form of the soak.

use std::process::Command;

use anyhow::Result;
use ebb_tests::daemon::succeed;
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::require;

#[test]
fn guests_stay_whole_through_a_short_soak() -> Result<()> {
    require!(
        Need::Kvm,
        Need::Qemu,
        Need::Linux,
        Need::Mounts,
        Need::SlowDisk,
        REDIS
    );
    let mut soak = Command::new(env!("CARGO_BIN_EXE_ebb-soak"));
    soak.args(["--seconds=25", "--seed=1", "--kills=1", "--faults=1"]);
    succeed(&mut soak).map(drop)
}
