//! Which pages a guest wants together: what to prefetch, and where victims go.
//!
//! After "Synergistic Coupling of SSD and Hard Disk for QoS-aware Virtual Memory" (sequences and
//! placement) and "FlashVM: Virtual Memory Management on Flash" (strides and dead slots).

mod dense;
mod detector;
mod first_touch;
mod history;
mod journal;
mod lifetime;
mod neighbours;
mod path;
mod placement;
mod read_around;
mod runs;
mod stream;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::dense::DenseBlocks;
use self::detector::Detector;
use self::first_touch::FirstTouch;
use self::history::PageHistory;
use self::journal::Journal;
use self::lifetime::Lifetime;
use self::neighbours::Neighbours;
use self::placement::Placement;
use self::runs::{Runs, Step};
pub(crate) use self::stream::Passed;
use self::stream::{Batch, Fit, PrefetchStream, Trail};
use crate::cost::PrefetchPrices;
use crate::{Page, PageRange, Tier, Time};

/// Eight vCPUs, each of whose sequences may have been learned in several parts.
const MAX_STREAMS: usize = 32;
/// At this size a trigger's fault is a hundredth of a batch's cost.
const MAX_SSD_BATCH_PAGES: usize = 1024;
const MAX_HDD_BATCH_PAGES: usize = 4096;
/// With this much room, far more than a VM keeps free under its limit, a prefetch evicts nothing.
const AMPLE_ROOM_PAGES: usize = 16_384;
/// As many pages as a hard disk reads in about the time of a seek.
const SEEK_PAGES: u32 = 256;

/// Which techniques are on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Techniques {
    /// Prefetch along runs of equally spaced addresses, and the neighbours of a faulting page.
    pub strides: bool,
    /// Prefetch along the order of earlier faults.
    pub sequences: bool,
    /// Send the tails of sequences to hard disk. When off, everything goes to SSD.
    pub placement: bool,
}

impl Default for Techniques {
    fn default() -> Self {
        Self {
            strides: true,
            sequences: true,
            placement: true,
        }
    }
}

/// What to read besides a faulting page.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Prefetch {
    /// In the order in which the guest is expected to want them; never the faulting page.
    pub pages: Vec<Page>,
    /// One of `pages`, to read but hold back, so that the guest's arrival there is a fault.
    pub trigger: Option<Page>,
}

/// The state of the hard-disk tier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Disks {
    /// The measured time to the first byte of a read.
    pub hdd_latency: Duration,
    /// The shift ratio: 1 lets every eligible page go to hard disk, 0 none.
    pub hdd_share: f64,
}

/// A batch of victims, in the order in which each log should get them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    /// Scattered pages, and the heads of sequences.
    pub ssd: Vec<Page>,
    /// The tails of sequences.
    pub hdd: Vec<Page>,
}

/// Says where an evicted page is; `None` for any page that cannot be prefetched.
trait Stored: Fn(Page) -> Option<Tier> {}

impl<F: Fn(Page) -> Option<Tier>> Stored for F {}

#[derive(Clone, Copy, Debug)]
struct Fault {
    page: Page,
    /// `None` if the page has been prefetched.
    tier: Option<Tier>,
    time: Time,
    room_pages: usize,
    has_ample_room: bool,
    /// Whether the VM has pages on hard disk, whose seeks only large batches can hide.
    uses_hdd: bool,
}

impl Fault {
    /// Whether a page in `tier` can be read with this fault, and add no seek to the guest's wait.
    fn can_bring(&self, tier: Option<Tier>) -> bool {
        tier.is_some_and(|tier| tier != Tier::Hdd || self.tier == Some(Tier::Hdd))
    }
}

/// What one VM's faults have shown about the order of its accesses.
#[derive(Debug)]
pub struct Locality {
    techniques: Techniques,
    journal: Journal,
    detector: Detector,
    runs: Runs,
    neighbours: Neighbours,
    dense_blocks: DenseBlocks,
    prices: PrefetchPrices,
    streams: Vec<PrefetchStream>,
    /// The stream that the last fault belonged to.
    last_stream: Option<usize>,
    /// What scans have gone by, and the pager has yet to take.
    passed: Vec<Passed>,
    lifetime: Lifetime,
    first_touch: FirstTouch,
    placement: Placement,
    /// Whether any page is known to have gone to hard disk.
    uses_hdd: bool,
}

impl Locality {
    /// For a VM with no history.
    pub fn new(techniques: Techniques) -> Self {
        Self {
            techniques,
            journal: Journal::default(),
            detector: Detector::new(techniques),
            runs: Runs::default(),
            neighbours: Neighbours::default(),
            dense_blocks: DenseBlocks::default(),
            prices: PrefetchPrices::default(),
            streams: Vec::with_capacity(MAX_STREAMS),
            last_stream: None,
            passed: Vec::new(),
            lifetime: Lifetime::new(),
            first_touch: FirstTouch::default(),
            placement: Placement::new(),
            uses_hdd: false,
        }
    }

    pub(crate) fn set_prices(&mut self, prices: PrefetchPrices) {
        self.prices = prices;
    }

    /// Takes a fault on an evicted page, and replaces `out` with at most `room_pages` to prefetch.
    ///
    /// `stored` says where an evicted page is, and `None` for a page that is resident, loading,
    /// untouched or out of range. For `page` itself, `None` means that it is a trigger or that its
    /// prefetch is in flight, so ask before marking it as loading.
    ///
    /// Pass all the room that the VM has, as one with plenty reads further ahead. The answer has at
    /// most 1,024 pages, or 4,096 once the VM has used a hard disk.
    pub fn handle_fault(
        &mut self,
        page: Page,
        now: Time,
        room_pages: usize,
        stored: impl Fn(Page) -> Option<Tier>,
        out: &mut Prefetch,
    ) {
        out.pages.clear();
        out.trigger = None;
        let tier = stored(page);
        self.uses_hdd |= tier == Some(Tier::Hdd);
        let most_pages = if self.uses_hdd {
            MAX_HDD_BATCH_PAGES
        } else {
            MAX_SSD_BATCH_PAGES
        };
        let fault = Fault {
            page,
            tier,
            time: now,
            room_pages: room_pages.min(most_pages),
            has_ample_room: room_pages >= AMPLE_ROOM_PAGES,
            uses_hdd: self.uses_hdd,
        };

        let ended = (self.streams).extract_if(.., |stream| !stream.survives_fault(&self.lifetime));
        self.passed
            .extend(ended.filter_map(|mut stream| stream.trail.end()));
        let followed = self.follow_stream(fault, &stored);
        self.last_stream = followed.or_else(|| self.handle_stray(fault, &stored, out));
        if let Some(index) = self.last_stream {
            let lifetime_ticks = self.lifetime.average_ticks();
            self.streams[index].refill(fault, lifetime_ticks, &mut self.journal, &stored, out);
        }
    }

    /// The last fault has begun to load `batch` for its stream.
    pub(crate) fn extend_trail(&mut self, batch: Batch, is_read: bool, now: Time) {
        let stream = self.last_stream.map(|index| &mut self.streams[index]);
        self.passed
            .extend(stream.and_then(|it| it.trail.extend(batch, is_read, now)));
    }

    /// Takes the guest to have left the streams that have fetched nothing for `age`.
    pub(crate) fn end_trails_older_than(&mut self, age: Duration, now: Time) {
        let trails = self.streams.iter_mut().map(|stream| &mut stream.trail);
        self.passed.extend(
            trails
                .filter(|it| it.is_older_than(age, now))
                .filter_map(Trail::end),
        );
    }

    pub(crate) fn take_passed(&mut self) -> Vec<Passed> {
        std::mem::take(&mut self.passed)
    }

    /// Takes a fault on an untouched page, and gives the range around it to fill with zeros.
    pub fn handle_first_touch(&mut self, page: Page, _now: Time, room_pages: usize) -> PageRange {
        let fill = self.first_touch.fill(page, room_pages);
        if fill.depth_pages > 0 {
            for page in fill.range.pages() {
                // The range may cover pages that are in use, and those keep their history.
                let record = &mut self.journal.history[page];
                if *record == PageHistory::default() {
                    record.came_in_sequence(fill.depth_pages);
                }
            }
        }
        fill.range
    }

    /// Takes a first touch that continues no run, in a VM with RAM to spare. Gives a range to fill if
    /// the guest is using up that neighbourhood in no order.
    pub fn handle_scattered_touch(&mut self, page: Page) -> Option<PageRange> {
        self.first_touch.dense_block(page)
    }

    /// Replaces `out` with `victims`, split between the disks and ordered for each log.
    ///
    /// `disks` is `None` on a host with no hard disk.
    pub fn arrange(
        &mut self,
        victims: &[Page],
        _now: Time,
        disks: Option<Disks>,
        out: &mut Layout,
    ) {
        out.ssd.clear();
        out.hdd.clear();
        let disks = disks.filter(|_| self.techniques.placement);
        self.placement.arrange(victims, &self.journal, disks, out);
        self.uses_hdd |= !out.hdd.is_empty();
        victims.iter().for_each(|&page| self.journal.settle(page));
    }

    pub(crate) fn in_log_order(&mut self, pages: &[Page]) -> Vec<Page> {
        let mut layout = Layout::default();
        self.placement
            .arrange(pages, &self.journal, None, &mut layout);
        layout.ssd
    }

    /// Whether a clean victim on SSD is worth writing again, beside the pages that it recurs with.
    ///
    /// This holds until the page next goes through [`Self::arrange`].
    pub fn is_out_of_order(&self, page: Page) -> bool {
        self.journal.history[page].confidence().is_followed()
            && self.journal.has_moved(page)
            && !self.journal.is_in_address_order(page)
    }

    /// Whether a page just read from hard disk came out of sequence, and should be placed afresh.
    pub fn belongs_on_ssd(&self, page: Page) -> bool {
        !self.techniques.placement || self.journal.history[page].depth_pages().is_none()
    }

    /// Whether a clean victim on SSD is in the tail of a recurring sequence, and so worth moving.
    pub fn belongs_on_hdd(&self, page: Page, disks: Disks) -> bool {
        self.techniques.placement
            && self.journal.history[page].recurs()
            && self.placement.suits_hdd(page, &self.journal, disks)
    }

    /// Advances the stream that `fault` fits best, if any, and gives its index.
    fn follow_stream(&mut self, fault: Fault, stored: &impl Stored) -> Option<usize> {
        let (index, (fit, at)) = (self.streams.iter().enumerate())
            .filter_map(|(index, stream)| Some((index, stream.fit(fault, &self.journal)?)))
            .max_by_key(|&(_, (fit, _))| fit)?;
        let stream = &mut self.streams[index];
        let progress = stream.advance(fit, at, fault, &self.lifetime);
        if fit == Fit::Overrun || fit == Fit::Evicted {
            self.journal.history[fault.page].came_in_sequence(stream.depth_pages(at));
        }
        if self.techniques.sequences {
            stream.journal_progress(progress.pages, &mut self.journal);
        }
        if fit == Fit::Hit {
            stream.reinforce(fault.page, &mut self.journal);
        }
        if let Some(path) = progress.proved {
            self.detector.reward(path);
        }
        let pages = u32::try_from(progress.pages).unwrap_or(u32::MAX);
        self.placement.handle_progress(pages, progress.elapsed);
        self.dense_blocks.handle_stream(pages);
        self.lifetime.advance(progress.pages, fault.page, stored);
        Some(index)
    }

    /// Learns from a fault that fits no stream, and gives the index of the stream that it starts.
    fn handle_stray(
        &mut self,
        fault: Fault,
        stored: &impl Stored,
        out: &mut Prefetch,
    ) -> Option<usize> {
        let (page, on_hdd) = (fault.page, fault.tier == Some(Tier::Hdd));
        self.lifetime.advance(1, page, stored);
        if on_hdd || self.journal.history[page].depth_pages() > Some(0) {
            self.placement.handle_stray_in_tail();
        }
        self.journal.history[page].came_alone();
        // Before the detector moves the page away from its neighbours in the journal.
        if on_hdd && self.placement.distrusts_sequences() {
            read_around::collect_neighbours(fault, &self.journal, stored, &mut out.pages);
        }

        let (tick, waste) = (self.lifetime.now(), self.waste());
        let journal = &mut self.journal;
        let step = match self.techniques.strides {
            true => self.runs.handle_fault(page, tick, waste, stored),
            false => Step::Stray,
        };
        let detection = match step {
            Step::Stray => self.detector.observe(page, tick, journal, stored),
            Step::Outgrown(run) => Some(self.detector.adopt(page, run, journal)),
            Step::Next => {
                if self.techniques.sequences && fault.tier.is_some() {
                    journal.note(page);
                }
                None
            }
        };
        if let Some(stream) =
            detection.and_then(|it| PrefetchStream::new(it, fault, &self.journal, tick))
        {
            out.pages.clear();
            self.runs.hand_over();
            self.neighbours.handle_stream();
            return Some(self.admit(stream));
        }
        if self.techniques.strides && out.pages.is_empty() {
            self.read_neighbours(fault, stored, &mut out.pages);
        }
        for &neighbour in &out.pages {
            self.journal.history[neighbour].came_alone();
        }
        None
    }

    fn read_neighbours(&mut self, fault: Fault, stored: &impl Stored, out: &mut Vec<Page>) {
        self.runs.read_ahead(fault, stored, out);
        // On a hard disk each of these pages would be a seek of its own.
        let stored_fast = &|page| stored(page).filter(|tier| *tier != Tier::Hdd);
        if out.is_empty() && stored_fast(fault.page).is_some() {
            let waste = self.waste();
            self.neighbours
                .read(fault, waste / (1.0 + waste), stored_fast, out);
            // So many pages would break a run that may be growing into a stream.
            if !self.runs.goes_on() {
                self.dense_blocks
                    .read(fault, &self.prices, stored_fast, out);
            }
        }
        if self.techniques.sequences {
            // Victims are written in the journal's order, so this keeps a run together on disk.
            out.iter().for_each(|&page| self.journal.note_unseen(page));
        }
        let pages = i64::try_from(out.len()).unwrap_or(0);
        self.detector.allow_for(pages);
        self.lifetime.advance(pages, fault.page, stored);
    }

    /// The waits that a page costs which is read in vain.
    fn waste(&self) -> f64 {
        self.prices.waste(self.lifetime.average_ticks() as f64)
    }

    fn admit(&mut self, stream: PrefetchStream) -> usize {
        if self.streams.len() == MAX_STREAMS {
            let idlest = (0..MAX_STREAMS).min_by_key(|&index| self.streams[index].seen_tick());
            let mut ended = self.streams.swap_remove(idlest.unwrap_or_default());
            self.passed.extend(ended.trail.end());
        }
        self.streams.push(stream);
        self.streams.len() - 1
    }
}
