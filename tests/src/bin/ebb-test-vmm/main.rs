//! A small VMM that runs the KVM guest, and does on request what real VMMs do to guest RAM.
//!
//! The serial port is on stdio. An input line that begins with `!` is an
//! [`Action`](ebb_tests::guest::Action) for the VMM itself.

mod actions;
mod bare_pager;
mod batch_reclaimer;
mod batches;
mod boot;
mod lru;
mod machine;
mod memory;
mod reclaimer;
mod serial;
mod sharing;
mod tracer;
mod visit_list;

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use anyhow::Result;
use clap::Parser;
use ebb_tests::guest::action::MARK;
use ebb_tests::page_trace::PageTrace;

use actions::ActionRunner;
use bare_pager::Waiting;
use batch_reclaimer::BatchReclaimer;
use batches::Batches;
use lru::ReadAhead;
use machine::Machine;
use memory::{Advice, Memory, PageSize};
use serial::Serial;
use visit_list::VisitList;

/// Runs Ebb's KVM test guest, with its serial port on stdio.
#[derive(Parser)]
struct Args {
    /// The guest's RAM.
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u32).range(16..))]
    memory_mib: u32,
    /// The number of vCPUs.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=8))]
    cpus: u8,
    /// Commands for the guest to run at boot, separated by semicolons.
    #[arg(long, default_value = "")]
    script: String,
    /// Put the RAM in private anonymous memory, and not in a memfd.
    #[arg(long)]
    private: bool,
    /// The pages that private RAM asks for.
    #[arg(long, default_value = "huge", requires = "private")]
    page_size: PageSize,
    /// What the kernel is told about accesses to private RAM.
    #[arg(long, default_value = "normal", requires = "private")]
    advice: Advice,
    /// The visits for the guest to replay, four bytes each.
    #[arg(long, value_name = "FILE")]
    visits: Option<PathBuf>,
    /// How the barest pager waits for faults, once an action starts it.
    #[arg(long, default_value = "spinning")]
    bare_pager: Waiting,
    /// Run the guest with the real programs, and not the synthetic one.
    #[arg(long, conflicts_with_all = ["cpus", "visits"])]
    programs: bool,
    /// Run the script in this process with no VM, and write the pages that each batch touches to this file.
    #[arg(long, value_name = "FILE", requires = "programs")]
    record_trace: Option<PathBuf>,
    /// Between batches, have the kernel swap out what an exact LRU would, going by this trace.
    #[arg(long, value_name = "FILE", requires_all = ["programs", "private", "keep_mib"])]
    reclaim_by: Option<PathBuf>,
    /// How much of the guest's RAM that leaves in memory, the swap cache included.
    #[arg(long, requires = "reclaim_by")]
    keep_mib: Option<usize>,
    /// When it has a page leave that the kernel read ahead in vain.
    #[arg(long, default_value = "in-turn")]
    read_ahead: ReadAhead,
    /// Between batches, wait while the core is slow. This is what its yardstick takes at full speed.
    #[arg(long, value_name = "NANOSECONDS", requires = "programs")]
    full_speed: Option<u64>,
    /// Be the other process of a `share` action.
    #[arg(long, hide = true)]
    peer: bool,
    /// Be the program that an `exec` action runs, and checksum these offsets.
    #[arg(long, hide = true)]
    heir: Option<String>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if args.peer {
        return sharing::serve();
    }
    if let Some(offsets) = args.heir {
        return sharing::inherit(&offsets);
    }
    let bytes = (args.memory_mib as usize) << 20;
    if let Some(file) = &args.record_trace {
        return tracer::record(&args.script, bytes)?.write(file);
    }
    args.bare_pager.place_threads()?;
    let memory = if args.private {
        Memory::private(bytes, args.page_size, args.advice)?
    } else {
        Memory::new(bytes)?
    };
    // Never unmapped: vCPUs run until the process ends.
    let memory: &'static Memory = Box::leak(Box::new(memory));
    let elf = if args.programs {
        ebb_programs::ELF
    } else {
        ebb_images::kvm::ELF
    };
    let entry = boot::load(memory, elf, &args.script)?;
    let machine = Machine::new(memory)?;
    let visits = args.visits.as_deref().map(VisitList::read).transpose()?;
    let visits = visits.map(|list| &*Box::leak(Box::new(list)));
    if let Some(list) = visits {
        machine.add_visit_list(list)?;
    }
    let serial = Arc::new(Serial::new(machine.interrupt(serial::IRQ)?));
    let usage = Arc::default();
    let mut reclaimer = None;
    if let Some((file, mib)) = args.reclaim_by.zip(args.keep_mib) {
        let (trace, usage) = (PageTrace::read(&file)?, Arc::clone(&usage));
        reclaimer = Some(BatchReclaimer::new(
            &memory.mapping,
            trace,
            mib << 20,
            args.read_ahead,
            usage,
        ));
    }

    let (ending, endings) = mpsc::channel();
    for vcpu in machine.vcpus(args.cpus, entry)? {
        let (serial, ending) = (serial.clone(), ending.clone());
        let batches = Batches::new(reclaimer.take(), args.full_speed.map(Duration::from_nanos));
        thread::spawn(move || ending.send(machine::run(vcpu, &serial, batches)));
    }
    let actor = ActionRunner::new(memory, visits, usage, args.bare_pager);
    thread::spawn(move || {
        // The end of input does not end the guest, which may have a script to finish.
        if let Err(error) = serve_stdin(actor, &serial) {
            let _ = ending.send(Err(error));
        }
    });
    endings.recv()?
}

fn serve_stdin(mut actor: ActionRunner, serial: &Serial) -> Result<()> {
    for line in io::stdin().lines() {
        let line = line?;
        match line.strip_prefix(MARK) {
            Some(action) => println!("{MARK}{}", serde_json::to_string(&actor.answer(action))?),
            None => serial.type_line(&line)?,
        }
    }
    Ok(())
}
