//! The guest that runs real programs in ring 3, as its serial port commands.

#![no_std]
#![no_main]

extern crate alloc;

mod c_library;
mod client;
mod heap;
mod lua;
mod rtree;
mod session;
mod sqlite;
mod store;
mod text;

#[allow(dead_code, reason = "this guest has one vCPU")]
#[path = "../../../guest/apic.rs"]
mod apic;
#[allow(dead_code, reason = "this guest never sleeps for a time")]
#[path = "../../../guest/clock.rs"]
mod clock;
#[allow(dead_code, reason = "only the orders of visits need it")]
#[path = "../../../src/kvm/command.rs"]
mod command;
#[allow(dead_code, reason = "the synthetic guest uses the rest")]
#[path = "../../../src/kvm/order.rs"]
mod order;
#[allow(dead_code, reason = "this guest has no disk")]
#[path = "../../../guest/ports.rs"]
mod ports;
#[allow(dead_code, reason = "the host uses the other half")]
#[path = "../../src/protocol.rs"]
mod protocol;
#[path = "../../../guest/start_info.rs"]
mod start_info;
#[path = "../../../src/kvm/syntax.rs"]
mod syntax;

use core::arch::global_asm;
use core::fmt::Write;
use core::panic::PanicInfo;
use core::slice;
use core::time::Duration;

use clock::Clock;
use ports::{Port, Serial};
use protocol::{BATCH_PORT, HEAP_ADDRESS, HostEntry, Reply, TICK};
use session::{Platform, Session};
use start_info::StartInfo;

global_asm!(
    include_str!("../../../guest/boot.s"),
    enter = sym enter,
    max_cpus = const 1,
    wake_vector = const apic::WAKE_VECTOR,
    options(att_syntax)
);
global_asm!(
    include_str!("../../../guest/runtime.s"),
    options(att_syntax)
);

/// Where the vCPU arrives in ring 3.
extern "C" fn enter(_cpu: usize, start_info: usize) -> ! {
    apic::enable();
    // SAFETY: `boot.s` passes on the address that the VMM gave, and no RAM has been reused yet.
    let start_info = unsafe { StartInfo::read(start_info) };
    let mut ram = start_info.ram().iter();
    let ram = ram.find(|range| range.contains(&HEAP_ADDRESS));
    let ram_bytes = ram.and_then(|range| range.end.try_into().ok());
    // SAFETY: `boot.s` maps the RAM below 4 GiB one to one, and the image ends before the heap.
    unsafe { heap::claim(ram_bytes.expect("there is no RAM for a heap")) };
    let mut session = Session::new(Kvm(Clock::calibrate()));
    Serial::listen();

    let mut run = |script: &str| {
        for reply in session.run(script) {
            let _ = writeln!(Serial, "{reply}");
        }
    };
    run(start_info.command_line());
    let mut line = [0; 256];
    loop {
        run(Serial::read_line(&mut line).unwrap_or("unreadable"));
    }
}

struct Kvm(Clock);

impl Platform for Kvm {
    fn loaded(&self) {}

    fn batch(&self, work: impl FnOnce()) -> Duration {
        let start = clock::cycles();
        work();
        let time = self.0.duration(clock::cycles() - start);
        let ticks = time.as_nanos() / TICK.as_nanos();
        Port(BATCH_PORT).write_long(ticks.try_into().unwrap_or(u32::MAX));
        time
    }
}

const _: HostEntry = run_on_host;

/// # Safety
///
/// The script must be readable, and the heap mapped. This may be called only once.
#[unsafe(no_mangle)]
unsafe extern "C" fn run_on_host(
    script: *const u8,
    script_bytes: usize,
    ram_bytes: usize,
    pause: extern "C" fn(bool),
) -> u64 {
    // SAFETY: the caller's promise.
    let script = unsafe {
        heap::claim(ram_bytes);
        slice::from_raw_parts(script, script_bytes)
    };
    let mut session = Session::new(Host(pause));
    let mut replies = session.run(str::from_utf8(script).unwrap_or_default());
    let last_digest = replies.try_fold(0, |_, reply| match reply {
        Reply::Done { errors: 0, digest } => Some(digest),
        _ => None,
    });
    last_digest.unwrap_or(0)
}

struct Host(extern "C" fn(bool));

impl Platform for Host {
    fn loaded(&self) {
        self.0(false);
    }

    fn batch(&self, work: impl FnOnce()) -> Duration {
        work();
        self.0(true);
        Duration::ZERO
    }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let _ = writeln!(Serial, "guest {info}");
    ports::power_off()
}
