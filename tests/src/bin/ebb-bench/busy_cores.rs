//! Keeps every core busy, as other guests would on an overcommitted host.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{process, thread};

use anyhow::Result;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::bench::micros;
use crate::sample::Sample;
use crate::usage::cpu_time;

/// Does `work`, which visits `pages`, beside one spinning thread on each core. Their CPU time is
/// taken out of the sample.
pub fn during(pages: u64, work: impl FnOnce() -> Result<Sample>) -> Result<Sample> {
    let (cores, is_over) = (sched_getaffinity(None)?, &AtomicBool::new(false));
    thread::scope(|scope| {
        let cores = (0..CpuSet::MAX_CPU).filter(|&core| cores.is_set(core));
        let spawn = |core| scope.spawn(move || spin_on(core, is_over));
        let spinners: Vec<_> = cores.map(spawn).collect();
        let sample = without_own_cpu_time(pages, work);
        is_over.store(true, Relaxed);
        for spinner in spinners {
            spinner.join().expect("spinners do not panic")?;
        }
        sample
    })
}

fn without_own_cpu_time(pages: u64, work: impl FnOnce() -> Result<Sample>) -> Result<Sample> {
    let before = cpu_time(process::id())?;
    let mut sample = work()?;
    sample.cpu_micros -= micros(cpu_time(process::id())? - before) / pages as f64;
    Ok(sample)
}

fn spin_on(core: usize, is_over: &AtomicBool) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only)?;
    // With `pause` in the loop, a hypervisor under this host might give the core away.
    while !is_over.load(Relaxed) {}
    Ok(())
}
