//! The KVM guest: runs self-checking memory workloads in ring 3, as its serial port commands.

#![no_std]
#![no_main]
// `build.rs` compiles this crate, so the workspace's lints do not reach it.
#![deny(unsafe_op_in_unsafe_fn)]
#![warn(
    clippy::cast_possible_truncation,
    clippy::cast_possible_wrap,
    clippy::cast_sign_loss,
    clippy::too_many_lines,
    clippy::undocumented_unsafe_blocks
)]

mod apic;
mod arena;
mod balloon;
mod clock;
mod cpus;
mod disk;
mod pci;
mod ports;
mod replay;
mod start_info;
mod tally;
mod virtio;
mod virtio_mem;
mod workload;

#[allow(dead_code, reason = "the host uses the other half")]
#[path = "../src/kvm/command.rs"]
mod command;
#[path = "../src/kvm/content.rs"]
mod content;
#[path = "../src/kvm/device.rs"]
mod device;
#[path = "../src/kvm/order.rs"]
mod order;
#[allow(dead_code, reason = "the host uses the other half")]
#[path = "../src/kvm/reply.rs"]
mod reply;
#[path = "../src/kvm/syntax.rs"]
mod syntax;
#[allow(dead_code, reason = "the host uses the other half")]
#[path = "../src/kvm/visit.rs"]
mod visit;

use core::arch::global_asm;
use core::fmt::Write;
use core::panic::PanicInfo;

use arena::Arena;
use balloon::Balloon;
use clock::Clock;
use command::Command;
use device::DeviceCommand;
use ports::Serial;
use reply::{Refusal, Reply};
use start_info::StartInfo;
use virtio_mem::VirtioMem;

global_asm!(
    include_str!("boot.s"),
    enter = sym enter,
    max_cpus = const command::MAX_CPUS,
    wake_vector = const apic::WAKE_VECTOR,
    options(att_syntax)
);
global_asm!(include_str!("runtime.s"), options(att_syntax));

/// Where each vCPU arrives in ring 3. Only the first is given the start info.
extern "C" fn enter(cpu: usize, start_info: usize) -> ! {
    apic::enable();
    if cpu > 0 {
        cpus::serve(cpu);
    }
    // SAFETY: `boot.s` passes on the address that the VMM gave, and no RAM has been reused yet.
    let start_info = unsafe { StartInfo::read(start_info) };
    let mut guest = Guest {
        arena: Arena::map(start_info.ram()),
        clock: Clock::calibrate(),
        balloon: None,
        virtio_mem: None,
    };
    cpus::start_others();
    Serial::listen();
    say(Reply::Ready {
        pages: guest.arena.pages(),
    });

    guest.run_script(start_info.command_line());
    let mut line = [0; 1024];
    loop {
        match Serial::read_line(&mut line) {
            Some(script) => guest.run_script(script),
            None => say(Reply::Refused(Refusal::Syntax)),
        }
    }
}

struct Guest {
    arena: Arena,
    clock: Clock,
    /// Each driver starts at its first command.
    balloon: Option<Balloon>,
    virtio_mem: Option<VirtioMem>,
}

impl Guest {
    fn run_script(&mut self, script: &str) {
        for text in script.split(';').filter(|text| !text.trim().is_empty()) {
            let outcome = match (text.parse(), text.parse()) {
                (Ok(command), _) => self.run(command),
                (_, Ok(command)) => self.drive(command),
                _ => Err(Refusal::Syntax),
            };
            say(outcome.unwrap_or_else(Reply::Refused));
        }
    }

    fn run(&mut self, command: Command) -> Result<Reply, Refusal> {
        match command {
            Command::Run(job) => workload::run(&job, &mut self.arena, self.clock).map(Reply::Done),
            Command::Idle(time) => Ok(Reply::Done(workload::idle(time, self.clock))),
            Command::Locate { page } => self.arena.locate(page).map(Reply::Located),
            Command::Exit => {
                say(Reply::Bye);
                ports::power_off()
            }
        }
    }

    fn drive(&mut self, command: DeviceCommand) -> Result<Reply, Refusal> {
        let (arena, balloon) = (&mut self.arena, &mut self.balloon);
        match command {
            DeviceCommand::Inflate(pages) => balloon
                .get_or_insert_with(Balloon::start)
                .inflate(&arena.open(pages)?),
            DeviceCommand::Deflate(pages) => balloon
                .get_or_insert_with(Balloon::start)
                .deflate(&arena.open(pages)?),
            DeviceCommand::ReportFree(pages) => balloon
                .get_or_insert_with(Balloon::start)
                .report_free(&arena.open(pages)?),
            DeviceCommand::Plug { pages } => {
                let driver = self.virtio_mem.get_or_insert_with(VirtioMem::start);
                driver.resize(pages, arena)?;
            }
        }
        let pages = arena.pages();
        Ok(Reply::Ready { pages })
    }
}

fn say(reply: Reply) {
    let _ = writeln!(Serial, "{reply}");
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let _ = writeln!(Serial, "guest {info}");
    ports::power_off()
}
