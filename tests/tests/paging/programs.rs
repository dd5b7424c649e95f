//! Real programs get right results while they are paged.

use anyhow::Result;
use ebb_images::kvm::PAGE_BYTES;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::program::{Program, ProgramGuest, Setup, Workload};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

const HEAP_MIB: u64 = 16;
const LIMIT_MIB: u64 = 10;

fn stays_right_when_paged(program: Program, class: &str) -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (daemon, setup) = (Daemon::with_ssd(&[])?, Setup::new(program, HEAP_MIB));
    let qos = [
        "--name",
        "vm",
        "--class",
        class,
        "--limit",
        &format!("{LIMIT_MIB}M"),
    ];
    let mut guest = ProgramGuest::boot(daemon.run(&qos, &setup.vmm()), setup)?;
    guest.run(Workload::Zipf, 3)?;
    guest.ram()?.wait_until_within(LIMIT_MIB * MIB)?;

    daemon.ebb(&["reclaim", "vm"])?;
    assert!(guest.ram()?.allocated_bytes()? < MIB);
    let before = daemon.vm("vm")?.counts.loaded_pages;
    guest.check()?;
    let loaded_bytes = (daemon.vm("vm")?.counts.loaded_pages - before) * PAGE_BYTES;
    assert!(
        loaded_bytes > HEAP_MIB * MIB * 3 / 4,
        "{loaded_bytes} bytes came back"
    );
    Ok(())
}

#[test]
fn sqlite_stays_right_when_paged() -> Result<()> {
    stays_right_when_paged(Program::Sqlite, "be")
}

#[test]
fn lua_stays_right_when_paged() -> Result<()> {
    stays_right_when_paged(Program::Lua, "lc")
}

#[test]
fn an_r_tree_stays_right_when_paged() -> Result<()> {
    stays_right_when_paged(Program::Rtree, "be")
}
