//! One trial in which a guest works in less RAM than it uses, so that pages leave while others come in.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::{Content, Depth, PAGE_BYTES, Visit, Workload};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, KvmGuest, wait_until};
use ebb_tests::procfs::vmstat;

use crate::fixture::{Shape, VM, serve};
use crate::kernel_settings::{Contender, Setting};
use crate::kernel_swap::SwapFile;
use crate::plan::Plan;
use crate::sample::Sample;
use crate::usage;

const RAM_POLL: Duration = Duration::from_millis(20);
/// Each side's mean is shown. One that is further than this above its RAM voids the trial.
const EXCESS_PERCENT: u64 = 10;

#[derive(Clone, Copy)]
pub struct SteadyState {
    pub shape: Shape,
    pub ram_mib: u64,
    pub content: Content,
    /// Whether every page has been out once before the warm-up.
    pub starts_evicted: bool,
}

/// What happened during the timed visits.
pub struct Outcome {
    pub sample: Sample,
    pub mean_ram_bytes: u64,
    pub loaded_pages: u64,
    pub evicted_pages: u64,
    pub written_bytes: u64,
}

impl Outcome {
    pub fn written_percent(&self) -> f64 {
        100.0 * self.written_bytes as f64 / (self.evicted_pages * PAGE_BYTES) as f64
    }
}

impl SteadyState {
    /// Ebb's side is given as the VM's class. The first half of `visits` warms up.
    pub fn run(self, contender: Contender<&str>, visits: &[Visit], seed: u64) -> Result<Outcome> {
        let (warm_up, timed) = visits.split_at(visits.len() / 2);
        let job = self.shape.touch(Workload::Replay).depth(Depth::Full);
        let plan = Plan::replaying(job, &[warm_up.to_vec(), timed.to_vec()])?;
        let (side, outcome) = match contender {
            Contender::Kernel(it) => (it.to_string(), self.under_kernel(it, &plan, seed)?),
            Contender::Other(it) => (format!("Ebb, {it}"), self.under_ebb(it, &plan, seed)?),
        };
        self.check(&outcome, &plan).context(side)?;
        Ok(outcome)
    }

    fn check(self, outcome: &Outcome, plan: &Plan) -> Result<()> {
        let (ram_bytes, mean_bytes) = (self.ram_mib * MIB, outcome.mean_ram_bytes);
        ensure!(
            mean_bytes * 100 <= ram_bytes * (100 + EXCESS_PERCENT),
            "the trial is void: the guest had {mean_bytes} bytes of RAM, not {ram_bytes}"
        );
        // Whatever the policy, the pages that do not fit must come in, and others must make room.
        let least_pages = plan.timed_pages.saturating_sub(mean_bytes / PAGE_BYTES);
        let (loaded, evicted) = (outcome.loaded_pages, outcome.evicted_pages);
        ensure!(
            loaded > least_pages && evicted > least_pages / 2,
            "the trial is void: {loaded} pages came in and {evicted} left, of at least {least_pages}"
        );
        Ok(())
    }

    fn under_ebb(self, class: &str, plan: &Plan, seed: u64) -> Result<Outcome> {
        let ram = format!("{}M", self.ram_mib);
        let daemon = serve(4 * self.shape.ram_mib(), &["--ram", &ram])?;
        let vmm = plan.equip(self.shape.vmm());
        let mut guest = KvmGuest::boot(daemon.run(&["--name", VM, "--class", class], &vmm))?;
        guest.run(self.shape.fill(self.content).seed(seed))?;
        if self.starts_evicted {
            daemon.ebb(&["reclaim", VM])?;
        }
        warm_up(&mut guest, plan)?;

        let look = || anyhow::Ok((daemon.vm(VM)?, daemon.tier("ssd")?.written_bytes));
        let (before, written_before) = look()?;
        let (sample, mean_ram_bytes) = with_mean_ram(&daemon, &mut guest, plan)?;
        let (after, written_after) = look()?;
        Ok(Outcome {
            sample,
            mean_ram_bytes,
            loaded_pages: after.counts.loaded_pages - before.counts.loaded_pages,
            evicted_pages: after.counts.evicted_pages - before.counts.evicted_pages,
            written_bytes: written_after - written_before,
        })
    }

    fn under_kernel(self, setting: Setting, plan: &Plan, seed: u64) -> Result<Outcome> {
        // Made first, it is dropped last, when it has no pages to bring back.
        let swap = SwapFile::for_guest(self.shape)?;
        let mut guest = KvmGuest::boot(plan.equip(setting.vmm(self.shape)))?;
        guest.run(self.shape.fill(self.content).seed(seed))?;
        if self.starts_evicted {
            swap.evict(&mut guest, self.shape)?;
        }
        let span = guest.span(0..self.shape.pages())?;
        let capacity_bytes = self.ram_mib * MIB;
        guest.act(Action::StartReclaimer {
            span,
            capacity_bytes,
        })?;
        settle(&mut guest, capacity_bytes)?;
        warm_up(&mut guest, plan)?;

        let look = || anyhow::Ok([vmstat("pswpin")?, vmstat("pswpout")?]);
        // This only starts the mean anew, and fails if it is too new already.
        let _ = guest.act(Action::TakeMeanResident);
        let before = look()?;
        let sample = Sample::of_job(&mut guest, plan.timed)?;
        let after = look()?;
        Ok(Outcome {
            sample,
            mean_ram_bytes: guest.act(Action::TakeMeanResident)?,
            loaded_pages: after[0] - before[0],
            // The kernel does not count these, but in the same RAM as many leave as come in.
            evicted_pages: after[0] - before[0],
            written_bytes: (after[1] - before[1]) * PAGE_BYTES,
        })
    }
}

/// Waits until the reclaimer has taken what the fill left beyond the guest's RAM.
fn settle(guest: &mut KvmGuest, capacity_bytes: u64) -> Result<()> {
    wait_until("the guest fits its RAM", || {
        let mean_bytes = guest.act(Action::TakeMeanResident);
        Ok(mean_bytes.is_ok_and(|bytes| bytes <= capacity_bytes))
    })
}

fn warm_up(guest: &mut KvmGuest, plan: &Plan) -> Result<()> {
    let mut jobs = plan.rehearsals.iter();
    jobs.try_for_each(|&job| guest.run(job).map(drop))
}

/// Runs the timed pass, and also returns the mean size of the guest's memfd and the pool by the kernel's count.
fn with_mean_ram(daemon: &Daemon, guest: &mut KvmGuest, plan: &Plan) -> Result<(Sample, u64)> {
    let ram = guest.ram()?;
    let size = || anyhow::Ok(ram.allocated_bytes()? + usage::pool_bytes(daemon)?);
    thread::scope(|scope| {
        let pass = scope.spawn(|| Sample::of_job(guest, plan.timed));
        let mut sizes = vec![size()?];
        while !pass.is_finished() {
            thread::sleep(RAM_POLL);
            sizes.push(size()?);
        }
        let sample = pass.join().expect("the pass does not panic")?;
        Ok((sample, sizes.iter().sum::<u64>() / sizes.len() as u64))
    })
}
