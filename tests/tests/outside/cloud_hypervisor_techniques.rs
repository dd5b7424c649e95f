//! What saves RAM for QEMU's guests does the same for cloud-hypervisor's.

use anyhow::Result;
use ebb_tests::guest::cloud_hypervisor::{CloudHypervisor, TERMINAL};
use ebb_tests::guest::program::{self, Program, ProgramGuest, Setup};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::require;

use crate::*;

const DATA: Job = SWEEP.pages(mibs(0..16));

fn evicted(daemon: &Daemon, name: &str, qos: &[&str], content: Content) -> Result<KvmGuest> {
    let mut guest = CloudHypervisor::new(daemon, name).boot(daemon, qos, "--memory size=32M")?;
    guest.run(Job::fill(content).pages(mibs(0..16)))?;
    evict(daemon, name, &guest).map(|()| guest)
}

#[test]
fn a_groups_equal_pages_are_stored_once_and_part_when_written() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = daemon()?;
    let boot = |name| evicted(&daemon, name, &["--dedup", "web"], Content::Random);
    let (mut first, mut second) = (boot("a")?, boot("b")?);
    wait_until("one copy is stored", || {
        Ok(daemon.tier("ssd")?.used_bytes < 20 * MIB)
    })?;
    daemon.restart()?;
    first.run(DATA.write_percent(50))?;
    evict(&daemon, "a", &first)?;
    first.run(DATA)?;
    first.exit()?;
    second.run(DATA).map(drop)
}

#[test]
fn small_changes_are_written_as_deltas() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = daemon()?;
    let mut guest = evicted(&daemon, NAME, &[], Content::PatchedRandom)?;
    let before = daemon.tier("ssd")?.written_bytes;
    guest.run(DATA.write_percent(100))?;
    evict(&daemon, NAME, &guest)?;
    assert!(daemon.tier("ssd")?.written_bytes - before < 3 * MIB);
    daemon.restart()?;
    guest.run(DATA).map(drop)
}

#[test]
fn real_programs_stay_right_when_paged() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    for program in [Program::Sqlite, Program::Lua, Program::Rtree] {
        let (daemon, setup) = (Daemon::with_ssd(&[])?, Setup::new(program, 16));
        let mut vmm = CloudHypervisor::new(&daemon, NAME);
        vmm.cpus = 1;
        let memory = format!("--memory size={}M", setup.ram_mib() + 2);
        let mut command = vmm.with_image(program::elf(), &memory);
        command.args(["--cmdline", &setup.load().to_string()]);
        let mut guest =
            ProgramGuest::boot_scripted(vmm.paged(&daemon, &["--limit", "10M"], &command))?;
        guest.run(program::Workload::Zipf, 3)?;
        guest.ram()?.wait_until_within(10 * MIB)?;
        daemon.ebb(&["reclaim", NAME])?;
        assert!(guest.ram()?.allocated_bytes()? < MIB);
        guest.check()?;
    }
    Ok(())
}
