//! A small VMM that runs the KVM guest, and does on request what real VMMs do to guest RAM.
//!
//! The serial port is on stdio. An input line that begins with `!` is an
//! [`Action`](ebb_tests::guest::Action) for the VMM itself.

mod actions;
mod bare_pager;
mod boot;
mod lru;
mod machine;
mod memory;
mod reclaimer;
mod serial;
mod sharing;
mod visit_list;

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use anyhow::Result;
use clap::Parser;
use ebb_tests::guest::action::MARK;

use actions::ActionRunner;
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
    let memory = if args.private {
        Memory::private(bytes, args.page_size, args.advice)?
    } else {
        Memory::new(bytes)?
    };
    // Never unmapped: vCPUs run until the process ends.
    let memory: &'static Memory = Box::leak(Box::new(memory));
    let entry = boot::load(memory, &args.script)?;
    let machine = Machine::new(memory)?;
    let visits = args.visits.as_deref().map(VisitList::read).transpose()?;
    let visits = visits.map(|list| &*Box::leak(Box::new(list)));
    if let Some(list) = visits {
        machine.add_visit_list(list)?;
    }
    let serial = Arc::new(Serial::new(machine.interrupt(serial::IRQ)?));

    let (ending, endings) = mpsc::channel();
    for vcpu in machine.vcpus(args.cpus, entry)? {
        let (serial, ending) = (serial.clone(), ending.clone());
        thread::spawn(move || ending.send(machine::run(vcpu, &serial)));
    }
    thread::spawn(move || {
        // The end of input does not end the guest, which may have a script to finish.
        if let Err(error) = serve_stdin(ActionRunner::new(memory, visits), &serial) {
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
