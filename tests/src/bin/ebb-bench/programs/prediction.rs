//! What the simulator makes of a case, from its page trace and its time alone.

use std::collections::HashMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{PAGE_BYTES, Visit};
use ebb_policy::Page;
use ebb_policy::simulator::Scenario;
use ebb_programs::{HEAP_ADDRESS, SCAN_BATCHES};
use ebb_tests::MIB;
use ebb_tests::page_trace::PageTrace;

use super::case::{Case, Pattern};
use super::side::Class;

/// What loading a page of records takes.
const FILL_PAUSE: Duration = Duration::from_micros(25);

/// A trace is too short for a hot set to settle, so its first batches are replayed to make up this many.
const SETTLING_BATCHES: usize = 2400;

/// A page that so few batches touch is a stray visit's. Each replay moves those by this many pages.
const STRAY_BATCHES: u32 = 3;
const STRAY_STEP: u32 = 7919;

struct Replay<'a> {
    batches: Vec<&'a [Visit]>,
    touches: HashMap<u32, u32>,
    heap: Range<u32>,
    alone: Duration,
}

/// The simulated time of a timed batch, in milliseconds.
pub fn millis(case: Case, class: Class, alone: Duration) -> Result<f64> {
    let trace = PageTrace::read(&case.trace_file()?)?;
    let replay = Replay::new(case, &trace, alone)?;
    let (all, first) = (
        replay.batches.len(),
        usize::try_from(case.traced_batches())?,
    );
    let settling = vec![0..first; SETTLING_BATCHES.div_ceil(first)];
    let (lead, timed) = match case.pattern {
        Pattern::Hot => (settling, 0..all),
        Pattern::Moving => (settling, first..all),
        Pattern::Zipf => (vec![0..all * 2 / 3; 1], all * 2 / 3..all),
        Pattern::Scan => (vec![0..all; 1], usize::try_from(SCAN_BATCHES)?..all),
    };
    let disks = if case.has_hard_disk {
        "ssd=0 hdd=1G"
    } else {
        ""
    };
    let (ram, size, class) = (case.ram_mib, case.setup.ram_mib(), class.name());
    let scenario: Scenario =
        format!("host ram={ram}M {disks}\nvm size={size}M class={class} accesses=1").parse()?;
    let time = |parts: &[Range<usize>]| {
        scenario
            .clone()
            .replaying(replay.accesses(parts))
            .run()
            .elapsed
    };
    let (before, count) = (time(&lead), timed.len());
    let after = time(&[lead, vec![timed]].concat());
    Ok(1e3 * after.saturating_sub(before).as_secs_f64() / count as f64)
}

impl<'a> Replay<'a> {
    fn new(case: Case, trace: &'a PageTrace, alone: Duration) -> Result<Self> {
        let page = |bytes| u32::try_from((HEAP_ADDRESS + bytes) / PAGE_BYTES);
        let mut touches = HashMap::new();
        if case.pattern != Pattern::Zipf {
            for visit in trace.batches().flatten() {
                *touches.entry(visit.page()).or_default() += 1;
            }
        }
        Ok(Self {
            batches: trace.batches().collect(),
            touches,
            heap: page(0)?..page(case.setup.mib * MIB)?,
            alone,
        })
    }

    /// The loading of the records, and then these parts of the trace.
    fn accesses(&self, parts: &[Range<usize>]) -> Vec<(Duration, Page, bool)> {
        let mut accesses =
            Vec::from_iter(self.heap.clone().map(|page| (FILL_PAUSE, Page(page), true)));
        let visits: usize = self.batches.iter().map(|batch| batch.len()).sum();
        let pause = self
            .alone
            .mul_f64(self.batches.len() as f64 / visits as f64);
        for (round, part) in (0..).zip(parts) {
            let visits = self.batches[part.clone()].iter().copied().flatten();
            accesses.extend(visits.map(|it| (pause, self.moved(it.page(), round), it.is_write())));
        }
        accesses
    }

    fn moved(&self, page: u32, round: u32) -> Page {
        let Range { start, end } = self.heap;
        let is_stray = self
            .touches
            .get(&page)
            .is_some_and(|it| *it <= STRAY_BATCHES);
        Page(match is_stray && self.heap.contains(&page) {
            true => start + (page - start + round * STRAY_STEP) % (end - start),
            false => page,
        })
    }
}
