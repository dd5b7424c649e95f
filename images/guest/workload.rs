//! Runs a job: each operation checks a page against its stamp, and may then rewrite it.

use core::ops::Range;
use core::time::Duration;

use crate::arena::{Arena, Pages};
use crate::clock::{Clock, cycles};
use crate::command::{CHASE_READS, Depth, Job, Length, MAX_CPUS, Workload};
use crate::content::{PAGE_WORDS, Page, Stamp};
use crate::cpus;
use crate::disk::{self, Direction};
use crate::order::{Chain, Order, Random, share};
use crate::replay;
use crate::reply::{Damage, Refusal, Report};
use crate::tally::Tally;

static mut TALLIES: [Tally; MAX_CPUS] = [Tally::EMPTY; MAX_CPUS];

/// Halts for a while.
pub fn idle(time: Duration, clock: Clock) -> Report {
    let start = cycles();
    clock.wait(time, || false);
    Tally::EMPTY.report(cycles() - start, clock)
}

/// Runs `job` to its end. Only the first vCPU calls this.
pub fn run(job: &Job, arena: &mut Arena, clock: Clock) -> Result<Report, Refusal> {
    let end = job
        .pages
        .map_or(arena.pages(), |pages| job.first.saturating_add(pages));
    let pages = arena.open(job.first..end)?;
    if !cpus::are_online(job.cpus, clock) {
        return Err(Refusal::Cpus);
    }
    if matches!(job.workload, Workload::Save | Workload::Load) {
        (job.cpus == 1).then_some(()).ok_or(Refusal::Cpus)?;
        disk::start()?;
    }
    if job.workload == Workload::Replay && job.cpus > 1 {
        return Err(Refusal::Cpus);
    }
    // SAFETY: the other vCPUs are idle.
    unsafe { TALLIES[..job.cpus].fill_with(|| Tally::EMPTY) };

    let start = cycles();
    let deadline = match job.length {
        Length::Time(time) => clock.deadline(time),
        Length::Passes(_) | Length::Ops(_) => u64::MAX,
    };
    let run = Run {
        job,
        pages,
        deadline,
        think_cycles: clock.cycles_in(job.think),
    };
    match job.workload {
        Workload::Collide => run.collide(),
        _ => run.on_each_cpu(|cpu, tally| run.visit_share(cpu, tally)),
    }
    let elapsed = cycles() - start;

    let mut total = Tally::EMPTY;
    // SAFETY: the other vCPUs are idle again.
    (0..job.cpus).for_each(|cpu| total.add(unsafe { &TALLIES[cpu] }));
    Ok(total.report(elapsed, clock))
}

struct Run<'a> {
    job: &'a Job,
    pages: Pages,
    deadline: u64,
    think_cycles: u64,
}

impl Run<'_> {
    fn on_each_cpu(&self, task: impl Fn(usize, &mut Tally) + Sync) {
        cpus::run_on(self.job.cpus, &|cpu| {
            // SAFETY: each vCPU takes only its own tally.
            task(cpu, unsafe { &mut TALLIES[cpu] })
        });
    }

    /// Works on the part of the range that belongs to one vCPU.
    fn visit_share(&self, cpu: usize, tally: &mut Tally) {
        let job = self.job;
        let own = share(&self.pages.range, cpu, job.cpus);
        if own.is_empty() {
            return;
        }
        let ops = match job.length {
            Length::Passes(passes) => passes.saturating_mul(len(&own)),
            Length::Ops(ops) => len(&share(&(0..ops), cpu, job.cpus)),
            Length::Time(_) => u64::MAX,
        };
        let seed = job.seed ^ (cpu as u64) << 56;
        let mut order = Order::new(job, len(&own), seed);
        let mut dice = Random::new(!seed);
        let mut chain = Chain::new(seed);
        let mut scratch = [0; PAGE_WORDS];

        let mut now = cycles();
        while tally.ops() < ops && now < self.deadline {
            let outcome = match job.workload {
                Workload::Chase => self.chase(&own, &mut chain),
                Workload::Replay => {
                    let Some(visit) = replay::next_visit() else {
                        return;
                    };
                    let page = own.start + u64::from(visit.page());
                    assert!(own.contains(&page), "a listed page is outside the range");
                    self.visit(page, visit.is_write(), &mut scratch)
                }
                _ => {
                    let page = own.start + order.next_page();
                    let write = dice.below(100) < job.write_percent.into();
                    self.visit(page, write, &mut scratch)
                }
            };
            let end = cycles();
            tally.record(end.saturating_sub(now), outcome);
            now = self.think(end);
        }
    }

    /// Spins through the think time that begins at `start`, and returns when it ended.
    ///
    /// There is no `pause` in the loop: KVM would take that for a contended lock, and yield.
    fn think(&self, start: u64) -> u64 {
        let mut now = start;
        while now.saturating_sub(start) < self.think_cycles {
            now = cycles();
        }
        now
    }

    /// One operation, on a page of this vCPU's share.
    fn visit(&self, page: u64, write: bool, scratch: &mut Page) -> Result<(), Damage> {
        match self.job.workload {
            Workload::Save => {
                disk::transfer(Direction::Write, page, self.pages.physical_address(page))
            }
            Workload::Load => self.load(page),
            _ => {}
        }
        // SAFETY: shares lie in the range and do not overlap.
        let (words, stamp) = unsafe {
            let stamp = &mut *self.pages.stamp(page);
            (self.pages.words(page, 0..PAGE_WORDS), stamp)
        };
        let words: &mut Page = words.try_into().expect("a whole page");

        match self.job.workload {
            Workload::Fill => {
                *stamp = stamp.filled(self.job.content, self.job.seed);
                stamp.render(page, words);
                return Ok(());
            }
            Workload::ExpectZeros => *stamp = stamp.discarded(),
            _ => {}
        }
        let outcome = match self.job.depth {
            Depth::Full => check(page, *stamp, 0, words, scratch),
            Depth::Word => check_first_word(page, *stamp, words),
        };
        if write {
            *stamp = self.rewritten(*stamp);
            stamp.render(page, words);
        }
        outcome
    }

    /// The next address does not depend on the check, so the processor overlaps that with the read.
    fn chase(&self, own: &Range<u64>, chain: &mut Chain) -> Result<(), Damage> {
        const WORDS: u64 = PAGE_WORDS as u64;
        let (mut found, mut outcome) = (0, Ok(()));
        for _ in 0..CHASE_READS {
            let place = chain.follow(found, len(own) * WORDS);
            let (page, index) = (own.start + place / WORDS, (place % WORDS) as usize);
            // SAFETY: the page is in this vCPU's share.
            let (word, stamp) = unsafe {
                let stamp = *self.pages.stamp(page);
                (self.pages.words(page, index..index + 1)[0], stamp)
            };
            found = word;
            let expected = stamp.word(page, index);
            if found != expected && stamp.is_known() {
                outcome = outcome.and(Err(Damage {
                    page,
                    offset: index as u64 * 8,
                    expected,
                    found,
                }));
            }
        }
        outcome
    }

    fn load(&self, page: u64) {
        if self.job.depth == Depth::Full {
            // SAFETY: the page is in this vCPU's share.
            let first = unsafe { &mut self.pages.words(page, 0..1)[0] };
            // Otherwise a read that never arrived would go unnoticed.
            *first = !*first;
        }
        disk::transfer(Direction::Read, page, self.pages.physical_address(page));
    }

    /// Sends all vCPUs through the whole range together, pass after pass.
    fn collide(&self) {
        let range = &self.pages.range;
        let passes = match self.job.length {
            Length::Passes(passes) => passes,
            Length::Ops(ops) => ops.div_ceil(len(range) * self.job.cpus as u64),
            Length::Time(_) => u64::MAX,
        };
        for _ in (0..passes).take_while(|_| cycles() < self.deadline) {
            self.on_each_cpu(|cpu, tally| self.rewrite_slices(cpu, tally));
            for page in range.clone() {
                // SAFETY: the page is in the range, and the other vCPUs are idle.
                let stamp = unsafe { &mut *self.pages.stamp(page) };
                *stamp = self.rewritten(*stamp);
            }
        }
    }

    /// Takes one vCPU's slice of every page to the next version.
    fn rewrite_slices(&self, cpu: usize, tally: &mut Tally) {
        let slice = PAGE_WORDS * cpu / self.job.cpus..PAGE_WORDS * (cpu + 1) / self.job.cpus;
        let mut scratch = [0; PAGE_WORDS];
        for page in self.pages.range.clone() {
            let start = cycles();
            // SAFETY: slices do not overlap, and stamps change only between passes.
            let (words, stamp) = unsafe {
                let stamp = *self.pages.stamp(page);
                (self.pages.words(page, slice.clone()), stamp)
            };
            let outcome = check(page, stamp, slice.start, words, &mut scratch);
            self.rewritten(stamp).render(page, &mut scratch);
            words.copy_from_slice(&scratch[slice.clone()]);
            let end = cycles();
            tally.record(end.saturating_sub(start), outcome);
            self.think(end);
        }
    }

    fn rewritten(&self, stamp: Stamp) -> Stamp {
        stamp.rewritten(self.job.content, self.job.seed)
    }
}

fn len(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// Compares `words`, which begin at word `first` of the page, with what the stamp says.
fn check(
    page: u64,
    stamp: Stamp,
    first: usize,
    words: &[u64],
    scratch: &mut Page,
) -> Result<(), Damage> {
    if !stamp.is_known() {
        return check_first_word(page, stamp, words);
    }
    stamp.render(page, scratch);
    let pairs = || words.iter().zip(&scratch[first..]);
    // With no early exit this loop is vectorised.
    if pairs().fold(0, |wrong, (found, expected)| wrong | (found ^ expected)) == 0 {
        return Ok(());
    }
    let (index, (&found, &expected)) = (first..)
        .zip(pairs())
        .find(|(_, (found, expected))| found != expected)
        .expect("a page changed while it was checked");
    Err(Damage {
        page,
        offset: index as u64 * 8,
        expected,
        found,
    })
}

/// Touches the page even if there is nothing to compare it with.
fn check_first_word(page: u64, stamp: Stamp, words: &[u64]) -> Result<(), Damage> {
    // SAFETY: the pointer comes from a reference.
    let found = unsafe { core::ptr::read_volatile(&words[0]) };
    let expected = stamp.first_word(page);
    if found == expected || !stamp.is_known() {
        return Ok(());
    }
    Err(Damage {
        page,
        offset: 0,
        expected,
        found,
    })
}
