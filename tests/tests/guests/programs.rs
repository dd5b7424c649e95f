//! The guest that runs real programs.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::PAGE_BYTES;
use ebb_programs::HEAP_ADDRESS;
use ebb_tests::guest::program::{Command, Program, ProgramGuest, Setup, Workload};
use ebb_tests::needs::Need;
use ebb_tests::page_trace::PageTrace;
use ebb_tests::{MIB, assert_says, require};

const HEAP_MIB: u64 = 8;

fn boot(program: Program) -> Result<ProgramGuest> {
    let setup = Setup::new(program, HEAP_MIB);
    ProgramGuest::boot(setup.vmm(), setup)
}

#[test]
fn each_program_runs_each_workload_and_finds_its_records_right() -> Result<()> {
    require!(Need::Kvm);
    for &program in Program::ALL {
        let mut guest = boot(program)?;
        assert!(
            guest.ram()?.allocated_bytes()? >= HEAP_MIB * MIB,
            "{program}"
        );
        for &workload in Workload::ALL {
            assert_eq!(guest.run(workload, 5)?.len(), 5, "{program}, {workload}");
            guest.move_hot_set()?;
        }
        guest.check()?;
    }
    Ok(())
}

#[test]
fn lua_collects_its_garbage() -> Result<()> {
    require!(Need::Kvm);
    // These make several times as much garbage as the guest has RAM to spare.
    boot(Program::Lua)?.run(Workload::Hot, 200).map(drop)
}

/// Only letters of a record's text change, so the program does not crash: it must compare them.
#[test]
fn each_program_notices_a_corrupted_page() -> Result<()> {
    const WORD: &[u8] = b" warehouse ";
    require!(Need::Kvm);
    for &program in Program::ALL {
        let mut guest = boot(program)?;
        guest.check()?;
        let (ram, mut page) = (guest.ram()?, [0; 4096]);
        let mut address = HEAP_ADDRESS + HEAP_MIB * MIB / 2;
        let places = loop {
            ram.file().read_exact_at(&mut page, address)?;
            let places = (0..page.len()).filter(|&at| page[at..].starts_with(WORD));
            let places: Vec<_> = places.collect();
            // One alone might be a stale copy, in space that the program has freed.
            if places.len() >= 3 {
                break places;
            }
            address += PAGE_BYTES;
        };
        places.into_iter().for_each(|at| page[at + 1] = b'W');
        ram.file().write_all_at(&page, address)?;

        let complaint = guest.check().expect_err("the damage goes unseen");
        assert_says(&format!("{complaint:#}"), "wrong results");
    }
    Ok(())
}

#[test]
fn a_trace_from_the_host_is_true_of_the_guest() -> Result<()> {
    require!(Need::Kvm);
    let run = Command::Run {
        workload: Workload::Zipf,
        batches: 3,
        time: Duration::MAX,
    };
    for &program in Program::ALL {
        let setup = Setup::new(program, HEAP_MIB);
        let trace = PageTrace::read(&PageTrace::cached_file(setup, &[run])?)?;
        let mut guest = boot(program)?;
        guest.obey(run)?;

        assert_eq!(guest.digest(), trace.digest(), "{program}");
        assert_eq!(trace.batches().count(), 3, "{program}");
        for batch in trace.batches() {
            let writes = batch.iter().filter(|visit| visit.is_write()).count();
            assert!(0 < writes && writes < batch.len(), "{program}");
        }
    }
    Ok(())
}
