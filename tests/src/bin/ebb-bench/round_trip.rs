//! One trial in which a whole guest goes out and comes back.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Workload};
use ebb_tests::daemon::disk_folder;
use ebb_tests::guest::{Action, KvmGuest, wait_until};
use ebb_tests::procfs::vmstat;

use crate::bare_disk::BareDisk;
use crate::fixture::{Shape, VM, ensure_nearly_all};
use crate::kernel_settings::{Contender, Setting};
use crate::kernel_swap::SwapFile;
use crate::plan::Plan;
use crate::sample::Sample;
use crate::subject::Subject;
use crate::{busy_cores, orders, pool_estimate};

/// The passes of a changing sequence, the timed one included.
pub const CHANGING_PASSES: usize = 4;
/// The time between lone faults, in which any pager falls asleep.
pub const LONE_FAULT_GAP: Duration = Duration::from_millis(2);
/// Lone faults visit one page in this many, so that few find a page that came in with another.
pub const LONE_FAULT_ODDS: u64 = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Sequential,
    Scattered,
    /// Scattered, and seen this many times before.
    Recurring(usize),
    Changing,
    Objects,
    /// Some scattered pages, with a pause after each.
    Lone,
}

/// What is compared with the kernel's swap.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Ebb,
    /// With same-filled pages, whatever the trip's content.
    EbbSameFilled,
    /// Once its blocks have become huge pages.
    EbbOnHugePages,
    EbbWithoutHints,
    BarePager,
    /// Asleep between faults, on the vCPU's core.
    SleepingBarePager,
    BareDisk,
    PoolEstimate,
}

#[derive(Clone, Copy)]
pub struct RoundTrip {
    pub shape: Shape,
    pub content: Content,
    pub order: Order,
    /// Whether Ebb and the barest pager keep the pages in memory.
    pub is_pooled: bool,
    pub has_busy_cores: bool,
}

#[derive(Default)]
pub struct Timing {
    /// Of the first eviction, for the sides that time one.
    pub eviction: Sample,
    pub pass: Sample,
}

impl Timing {
    fn of_pass(pass: Sample) -> Self {
        let eviction = Sample::default();
        Self { eviction, pass }
    }
}

impl RoundTrip {
    pub fn new(mib: u64, content: Content, order: Order) -> Self {
        Self {
            shape: Shape::of_mib(mib),
            content,
            order,
            is_pooled: false,
            has_busy_cores: false,
        }
    }

    pub fn run(self, contender: Contender<Side>, seed: u64) -> Result<Timing> {
        self.run_with(&Subject::default(), contender, seed)
    }

    pub fn run_with(self, ebb: &Subject, contender: Contender<Side>, seed: u64) -> Result<Timing> {
        match contender {
            Contender::Kernel(setting) => self.under_kernel(setting, seed),
            Contender::Other(side @ (Side::Ebb | Side::EbbOnHugePages | Side::EbbWithoutHints)) => {
                self.under_ebb(ebb, side, seed)
            }
            Contender::Other(Side::EbbSameFilled) => {
                let content = Content::Same;
                Self { content, ..self }.under_ebb(ebb, Side::Ebb, seed)
            }
            Contender::Other(Side::BarePager) => self.under_bare_pager("spinning", seed),
            Contender::Other(Side::SleepingBarePager) => self.under_bare_pager("asleep", seed),
            Contender::Other(Side::BareDisk) => self.on_bare_disk(seed),
            Contender::Other(Side::PoolEstimate) => {
                pool_estimate::sample(self.shape, self.content, seed).map(Timing::of_pass)
            }
        }
    }

    fn plan(self, seed: u64) -> Result<Plan> {
        let (job, pages) = (|it| self.shape.touch(it).seed(seed), self.shape.pages());
        let passes = match self.order {
            Order::Sequential => return Ok(Plan::repeating(job(Workload::Sweep), pages, 0)),
            Order::Scattered => return Ok(Plan::repeating(job(Workload::Permutation), pages, 0)),
            Order::Recurring(times) => {
                return Ok(Plan::repeating(job(Workload::Permutation), pages, times));
            }
            Order::Lone => {
                let visits = pages / LONE_FAULT_ODDS;
                let job = job(Workload::Permutation).ops(visits).think(LONE_FAULT_GAP);
                return Ok(Plan::repeating(job, visits, 0));
            }
            Order::Changing => orders::changing_sequence(pages.try_into()?, CHANGING_PASSES, seed),
            Order::Objects => orders::objects(pages.try_into()?, seed),
        };
        Plan::replaying(job(Workload::Replay), &passes)
    }

    /// Leaves the guest evicted for the pass that counts, and returns its first eviction's cost.
    fn prepare(
        self,
        guest: &mut KvmGuest,
        plan: &Plan,
        seed: u64,
        evict: impl Fn(&mut KvmGuest) -> Result<Sample>,
    ) -> Result<Sample> {
        guest.run(self.shape.fill(self.content).seed(seed))?;
        let eviction = evict(guest)?;
        for &job in &plan.rehearsals {
            guest.run(job)?;
            evict(guest)?;
        }
        Ok(eviction)
    }

    fn timed_pass(self, guest: &mut KvmGuest, plan: &Plan) -> Result<Sample> {
        let mut pass = || Sample::of_job(guest, plan.timed);
        if self.has_busy_cores {
            busy_cores::during(plan.timed_pages, pass)
        } else {
            pass()
        }
    }

    fn ensure_emptied(self, guest: &KvmGuest) -> Result<()> {
        let left_bytes = guest.ram()?.allocated_bytes()?;
        ensure!(
            left_bytes < self.shape.bytes() / 20,
            "the trial is void: {left_bytes} bytes stayed in RAM"
        );
        Ok(())
    }

    fn under_ebb(self, ebb: &Subject, side: Side, seed: u64) -> Result<Timing> {
        let (shape, plan) = (self.shape, self.plan(seed)?);
        let flags: &[&str] = match side {
            Side::EbbWithoutHints => &["--without", "early-hints"],
            _ => &[],
        };
        let daemon = ebb.serve(4 * shape.ram_mib(), flags)?;
        let class = if self.is_pooled { "lc" } else { "be" };
        let vmm = daemon.run(&["--name", VM, "--class", class], &plan.equip(shape.vmm()));
        let mut guest = KvmGuest::boot(vmm)?;
        let reclaim = || daemon.ebb(&["reclaim", VM]);
        let is_huge = || Ok(daemon.vm(VM)?.huge_bytes >= shape.bytes() / 10 * 8);
        let evict = |_: &mut KvmGuest| {
            if side == Side::EbbOnHugePages {
                wait_until("the guest is on huge pages", is_huge)?;
                thread::sleep(Duration::from_secs(2));
            }
            Sample::of_work(shape.pages(), reclaim)
        };
        let eviction = self.prepare(&mut guest, &plan, seed, evict)?;

        let (before, ssd_before) = (daemon.vm(VM)?, daemon.tier("ssd")?);
        let stored = before.stored_bytes;
        let stored_bytes = match self.content {
            Content::Same => stored.zero,
            _ if self.is_pooled => stored.pool,
            _ => stored.ssd,
        };
        ensure_nearly_all("the bytes in Ebb's tier", stored_bytes, shape.bytes())?;
        self.ensure_emptied(&guest)?;

        let pass = self.timed_pass(&mut guest, &plan)?;
        let after = daemon.vm(VM)?.counts;
        let waits = after.major_faults - before.counts.major_faults;
        ensure!(
            self.order != Order::Lone || waits >= plan.timed_pages * 3 / 4,
            "the trial is void: only {waits} visits waited, so the median is not a fault's"
        );
        let loaded_pages = after.loaded_pages - before.counts.loaded_pages;
        ensure_nearly_all("the pages that Ebb loaded", loaded_pages, plan.timed_pages)?;
        // Beside a pool, the SSD has only the odd page that did not compress, and no visit needs it.
        if self.content != Content::Same && !self.is_pooled {
            let read_bytes = daemon.tier("ssd")?.read_bytes - ssd_before.read_bytes;
            let record_bytes = ssd_before.used_bytes * plan.timed_pages / shape.pages();
            ensure_nearly_all("the bytes that Ebb read", read_bytes, record_bytes)?;
        }
        Ok(Timing { eviction, pass })
    }

    fn under_kernel(self, setting: Setting, seed: u64) -> Result<Timing> {
        let (shape, plan) = (self.shape, self.plan(seed)?);
        // Made first, it is dropped last, when it has no pages to bring back.
        let swap = SwapFile::for_guest(shape)?;
        let mut guest = KvmGuest::boot(plan.equip(setting.vmm(shape)))?;
        let before = vmstat("pswpout")?;
        let eviction = self.prepare(&mut guest, &plan, seed, |guest| swap.evict(guest, shape))?;
        let written_pages = vmstat("pswpout")? - before;
        ensure_nearly_all("the pages swapped out", written_pages, shape.pages())?;

        let before = vmstat("pswpin")?;
        let pass = self.timed_pass(&mut guest, &plan)?;
        let read_pages = vmstat("pswpin")? - before;
        ensure_nearly_all("the pages swapped in", read_pages, plan.timed_pages)?;
        Ok(Timing { eviction, pass })
    }

    fn under_bare_pager(self, waiting: &str, seed: u64) -> Result<Timing> {
        let (plan, folder) = (self.plan(seed)?, disk_folder()?);
        ensure!(plan.rehearsals.is_empty(), "the barest pager evicts once");
        let mut vmm = plan.equip(self.shape.vmm());
        vmm.args(["--bare-pager", waiting]);
        let mut guest = KvmGuest::boot(vmm)?;
        guest.run(self.shape.fill(self.content).seed(seed))?;
        let file = (!self.is_pooled).then(|| folder.path().join("pages"));
        guest.act(Action::StartBarePager(file))?;
        self.ensure_emptied(&guest)?;

        let pass = self.timed_pass(&mut guest, &plan)?;
        let loaded_pages = guest.act(Action::CountBareLoads)?;
        ensure_nearly_all("the barest pager's loads", loaded_pages, plan.timed_pages)?;
        Ok(Timing::of_pass(pass))
    }

    fn on_bare_disk(self, seed: u64) -> Result<Timing> {
        let disk = BareDisk::new(self.shape.bytes())?;
        let eviction = disk.write_in_order()?;
        let pass = match self.order {
            Order::Sequential => disk.read_in_order()?,
            _ => disk.read_at_random(self.shape.cpus, seed)?,
        };
        Ok(Timing { eviction, pass })
    }
}
