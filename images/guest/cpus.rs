//! Starts the other vCPUs and lends them work. They halt when they have none.

use core::ptr;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicPtr, AtomicU32};
use core::time::Duration;

use crate::apic;
use crate::clock::Clock;
use crate::command::MAX_CPUS;

const TRAMPOLINE: u32 = 0x8000;
const OFFLINE: u32 = u32::MAX;

type Task<'a> = &'a (dyn Fn(usize) + Sync);

struct Cpu {
    apic_id: AtomicU32,
    /// Set by the first vCPU, and cleared by this one when it has run the task.
    task: AtomicPtr<Task<'static>>,
}

static CPUS: [Cpu; MAX_CPUS] = [const {
    Cpu {
        apic_id: AtomicU32::new(OFFLINE),
        task: AtomicPtr::new(ptr::null_mut()),
    }
}; MAX_CPUS];

unsafe extern "C" {
    static trampoline: u8;
    static trampoline_end: u8;
}

/// Starts whichever other vCPUs exist, without waiting for them.
pub fn start_others() {
    CPUS[0].apic_id.store(apic::id(), SeqCst);
    let code = &raw const trampoline;
    let len = (&raw const trampoline_end).addr() - code.addr();
    // SAFETY: both symbols are in `boot.s`, and low RAM is free once the start info is copied.
    unsafe { ptr::copy_nonoverlapping(code, TRAMPOLINE as *mut u8, len) };
    apic::start_others(TRAMPOLINE);
}

/// Whether `count` vCPUs are up. Nothing says how many exist, so a missing one takes a while.
pub fn are_online(count: usize, clock: Clock) -> bool {
    let is_online = |cpu: &Cpu| cpu.apic_id.load(SeqCst) != OFFLINE;
    (1..=MAX_CPUS).contains(&count)
        && clock.wait(Duration::from_secs(5), || {
            CPUS[..count].iter().all(is_online)
        })
}

/// Runs `task` on the first `count` vCPUs, this one included, and waits for them all.
pub fn run_on(count: usize, task: Task) {
    let others = &CPUS[1..count];
    for cpu in others {
        cpu.task.store((&raw const task).cast_mut().cast(), SeqCst);
        apic::wake(cpu.apic_id.load(SeqCst));
    }
    task(0);
    while others.iter().any(|cpu| !cpu.task.load(SeqCst).is_null()) {
        apic::halt();
    }
}

/// The life of every vCPU but the first.
pub fn serve(index: usize) -> ! {
    let cpu = &CPUS[index];
    cpu.apic_id.store(apic::id(), SeqCst);
    loop {
        apic::wake(CPUS[0].apic_id.load(SeqCst));
        while cpu.task.load(SeqCst).is_null() {
            apic::halt();
        }
        // SAFETY: `run_on` keeps the task alive until the pointer is cleared.
        let task = unsafe { *cpu.task.load(SeqCst) };
        task(index);
        cpu.task.store(ptr::null_mut(), SeqCst);
    }
}
