//! One simulated VM with one vCPU. It carries out the pager's steps on modelled devices.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::scenario::Group;
use super::source::Access;
use super::storage::{Copies, Place, Shared};
use super::{GroupReport, Scenario, Technique};
use crate::budget::{self, Plan, Qos};
use crate::cost::{Costs, Estimate, RunTime, Storage};
use crate::locality::{Disks, Techniques};
use crate::pager::{
    self, Action, Eviction, Fault, Fingerprint, Load, Loaded, Options, Pace, PageMap, PageState,
    Pager, Response, TRIGGER_TIMEOUT, Verdict,
};
use crate::replacement::Kind;
use crate::{Page, PageRange, PageTable, Tier, Time, VmId};

/// The daemon's own work on a fault, and on each page that it installs, besides decoding that.
const HANDLING: Duration = Duration::from_micros(20);
const INSTALL: Duration = Duration::from_micros(2);
/// For so long after a fault the daemon's thread stays awake.
const AWAKE_FOR: Duration = Duration::from_micros(250);
/// A load of fewer pages is installed as one.
const MAX_AWAITED_PAGES: usize = 32;
/// A guest that needs a frame waits while the disks are further behind than this.
const MAX_BACKLOG: Duration = Duration::from_millis(100);
const SAMPLE_PERIOD: Duration = Duration::from_millis(10);
/// The hard disk's latency until a read has measured it.
const ASSUMED_HDD_LATENCY: Duration = Duration::from_millis(8);

/// The pool spills within this part of its quota, so that new victims still fit.
const POOL_SLACK_DIVISOR: u64 = 16;

/// What the kernel knows of a resident page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Mapping {
    /// Untouched since it was sampled.
    #[default]
    Unmapped,
    Mapped,
    /// Mapped by a prefetch, and not touched yet.
    Prefetched,
}

#[derive(Debug)]
pub struct Guest {
    id: VmId,
    qos: Qos,
    memory: PageRange,
    write_cost: Option<f64>,
    costs: Costs,
    pager: Pager<Copies>,
    storage: Shared,
    mappings: PageTable<Mapping>,
    /// Whether each page has been written to since it came in, which stands for its content.
    is_written: PageTable<bool>,
    /// When each loading page is ready, and when it is installed unless a fault asks for it.
    loads: HashMap<Page, (Time, Time)>,
    installs: BTreeSet<(Time, Page)>,
    next_sample: Time,
    last_fault: Time,
    /// What evictions have cost the guest since its last access.
    owed: Duration,
    /// When the host last looked at the guest, and whether that has run since.
    last_tick: (Time, bool),
    report: GroupReport,
}

impl Guest {
    pub fn new(id: VmId, group: &Group, scenario: &Scenario, storage: &Shared) -> Self {
        let uses = |technique| scenario.uses(technique);
        let options = Options {
            replacement: [Kind::Clock, Kind::Reuse][usize::from(uses(Technique::Reuse))],
            locality: Techniques {
                strides: uses(Technique::Strides),
                sequences: uses(Technique::Sequences),
                placement: uses(Technique::Placement),
            },
            priority: uses(Technique::Priority),
        };
        let mut pager = Pager::new(Copies(id, storage.clone()), options);
        pager.set_reclaim_idle(group.reclaim_idle);
        pager.set_costs(scenario.costs);
        pager.set_scan_resistance(true);
        Self {
            id,
            qos: Qos {
                max_stall: group
                    .qos
                    .max_stall
                    .filter(|_| uses(Technique::StallControl)),
                ..group.qos
            },
            memory: PageRange::new(Page(0), group.size_pages),
            write_cost: match uses(Technique::CleanPreference) {
                true => scenario.write_cost,
                false => Some(0.0),
            },
            pager,
            storage: storage.clone(),
            mappings: PageTable::default(),
            is_written: PageTable::default(),
            loads: HashMap::new(),
            installs: BTreeSet::new(),
            next_sample: Time(0),
            last_fault: Time(0),
            owed: Duration::ZERO,
            last_tick: (Time(0), false),
            costs: scenario.costs,
            report: GroupReport::default(),
        }
    }

    /// Makes one access at `now`, and gives the time at which the guest goes on.
    pub fn access(&mut self, access: Access, now: Time) -> Time {
        self.catch_up(now);
        let (page, kinds) = (access.page, [pager::Access::Read, pager::Access::Write]);
        let end = match self.pager.state(page) {
            PageState::Absent | PageState::Loading => {
                self.fault(page, kinds[usize::from(access.is_write)], now)
            }
            _ if self.mappings[page] == Mapping::Unmapped => now + self.costs.retouch,
            _ => now,
        } + std::mem::take(&mut self.owed);
        self.last_tick.1 = true;
        self.mappings[page] = Mapping::Mapped;
        self.is_written[page] |= access.is_write;
        self.report.count_access(access.pause + (end - now));
        end
    }

    pub fn budget_report(&self, now: Time) -> budget::Report {
        self.pager
            .report(self.id, self.qos, self.memory.count().into(), now)
    }

    pub fn estimate(&mut self, now: Time) -> Arc<Estimate> {
        let (since, has_run) = std::mem::replace(&mut self.last_tick, (now, false));
        let vcpus = Vec::from_iter(has_run.then_some(now - since));
        self.pager
            .handle_run_time(&RunTime::new(vcpus, Duration::ZERO), now);
        let next_tier = self.storage.borrow().next_tier();
        self.pager.set_storage(Storage::new(next_tier, true));
        self.pager.estimate(self.memory.count().into(), now)
    }

    pub fn activity(&self, now: Time) -> budget::Activity {
        self.pager.activity(Duration::ZERO, now)
    }

    /// Eviction takes no time, so no VM has to wait for another to give up its RAM.
    pub fn handle_plan(&mut self, report: &budget::Report, plan: &Plan, now: Time) {
        self.catch_up(now);
        self.pager.follow_plan(plan);
        let pending = self.pager.take_grant(report, plan.grant, true, now);
        self.pager.raise_grant(report, pending.owed_pages);
        let storage = self.storage.borrow();
        let measured = storage.disk(Tier::Ssd).map(|ssd| ssd.throttle.write_cost());
        drop(storage);
        self.pager
            .set_write_cost(self.write_cost.or(measured).unwrap_or_default());
        self.spill(now);
        self.evict_down_to(1, now);
    }

    pub fn into_report(self) -> GroupReport {
        let (evicted, counts) = (self.pager.evicted_pages(), self.pager.counts());
        GroupReport {
            vms: 1,
            resident_pages: self.pager.resident_pages(),
            pool_pages: evicted.pool,
            disk_pages: evicted.ssd + evicted.hdd,
            stalled: Duration::from_nanos(counts.stalled_ns),
            ..self.report
        }
    }

    /// Installs the prefetched pages that have arrived by `now`, and samples what is due.
    fn catch_up(&mut self, now: Time) {
        self.storage.borrow_mut().set_time(now);
        while let Some(&(_, page)) = self.installs.first().filter(|(due, _)| *due <= now) {
            self.install(page, false, now);
            self.mappings[page] = Mapping::Prefetched;
        }
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_PERIOD;
            // No modelled page is all zeros.
            while self.pager.poll_zero_check(now).is_some() {}
            while let Some(pages) = self.pager.poll_warm(now).filter(|it| !it.is_empty()) {
                self.read(&pages, None, now);
            }
            for range in self.pager.poll_swept(usize::MAX).into_iter().flatten() {
                self.unmap(range);
            }
            while let Some(range) = self.pager.poll_sample(now) {
                let is_mapped = |page| self.mappings[page] != Mapping::Unmapped;
                let touched = Vec::from_iter(range.pages().map(is_mapped));
                self.pager.handle_sample(range, &touched, now);
                if self.pager.samples_unmap() {
                    self.unmap(range);
                }
                self.report.sampled += u64::from(range.count());
            }
        }
    }

    fn unmap(&mut self, range: PageRange) {
        (range.pages()).for_each(|page| self.mappings[page] = Mapping::Unmapped);
    }

    fn fault(&mut self, page: Page, access: pager::Access, now: Time) -> Time {
        let (memory, read_at) = (self.memory, now);
        let fault = Fault {
            page,
            access,
            read_at,
        };
        let mut response = self.pager.handle_fault(fault, |_| Some(memory), now);
        let mut end = now;
        while let Response::Paced = response {
            self.evict_down_to(1, now);
            match self.pager.poll_paced(end) {
                Pace::Serve(fault) => response = self.pager.serve(fault, |_| Some(memory), now),
                Pace::Until(due) => end = due,
                Pace::Idle => unreachable!("this fault waits"),
            }
        }
        let tier = self.pager.map().tier(page);
        end = match response {
            Response::Run(action) => self.run(action, end),
            Response::Load(load) => end.max(self.load(fault, &load)),
            Response::Wait | Response::Paced => unreachable!("a punch takes no time"),
        };
        if self.pager.needs_evictor() {
            self.evict_down_to(self.pager.batch_pages(), now);
            let backlog = self.storage.borrow().backlog(now);
            end = end.max(now + backlog.saturating_sub(MAX_BACKLOG));
        }
        let unseen = match now - self.last_fault < AWAKE_FOR {
            true => self.costs.unseen_awake,
            false => self.costs.unseen,
        };
        self.last_fault = end + HANDLING + unseen;
        if let Some(tier) = tier {
            self.report.faults += 1;
            self.pager.count_service(tier, end + HANDLING - now);
            self.pager.count_stall(self.last_fault - now);
        }
        self.last_fault
    }

    fn run(&mut self, action: Action, now: Time) -> Time {
        let mut end = now;
        if let Action::Zero(pages) = action {
            pages
                .pages()
                .for_each(|page| self.mappings[page] = Mapping::Mapped);
            end = end + INSTALL * pages.count();
        }
        let next = self.pager.handle_done(action, now);
        next.map_or(end, |next| self.run(next, end))
    }

    /// Starts the reads, and gives the time at which the faulting page is installed.
    fn load(&mut self, fault: Fault, load: &Load) -> Time {
        let now = fault.read_at;
        self.read(load.demand.as_slice(), None, now);
        self.read(&load.prefetch, load.trigger, now);
        self.report.prefetched += load.prefetch.len() as u64;
        // The guest waits for a few neighbours too.
        let is_small = load.trigger.is_none() && load.prefetch.len() < MAX_AWAITED_PAGES;
        let neighbours = load.prefetch.iter().filter(|_| is_small);
        let work: Duration = neighbours.map(|_| self.costs.fast_decode + INSTALL).sum();
        self.install(fault.page, true, now) + work
    }

    fn read(&mut self, pages: &[Page], trigger: Option<Page>, now: Time) {
        let reads = self
            .storage
            .borrow_mut()
            .read(self.id, pages, self.qos.class);
        let decode = match self.pager.wants_dense_codec() {
            true => self.costs.dense_decode,
            false => self.costs.fast_decode,
        };
        let mut ready = now;
        for (&page, read) in pages.iter().zip(reads) {
            ready = ready.max(read) + decode + INSTALL;
            let due = match trigger == Some(page) {
                true => ready.max(now + TRIGGER_TIMEOUT),
                false => ready,
            };
            self.loads.insert(page, (ready, due));
            self.installs.insert((due, page));
            self.report.swap_ins += 1;
        }
    }

    /// Gives the time at which the page is ready.
    fn install(&mut self, page: Page, is_awaited: bool, now: Time) -> Time {
        let (ready, due) = self.loads.remove(&page).expect("the page is loading");
        self.installs.remove(&(due, page));
        self.is_written[page] = false;
        let loaded = Loaded {
            page,
            is_awaited,
            fingerprint: Some(self.fingerprint(page)),
        };
        self.pager.handle_loaded(loaded, now);
        ready
    }

    fn fingerprint(&self, page: Page) -> Fingerprint {
        Fingerprint([self.is_written[page].into(); 16])
    }

    /// Evicts in batches until fewer than `pages` are in excess, or nothing more can leave.
    fn evict_down_to(&mut self, pages: u64, now: Time) {
        while self.pager.excess() >= pages {
            let before = self.pager.counts().evicted_pages;
            let count = self.pager.excess().min(self.pager.batch_pages());
            self.evict_batch(usize::try_from(count).unwrap_or(usize::MAX), now);
            if self.pager.counts().evicted_pages == before {
                break;
            }
        }
        self.storage.borrow_mut().discard_what_is_due();
    }

    /// Nothing pins a page here.
    fn evict_batch(&mut self, count: usize, now: Time) {
        let mut step = Eviction::new(count);
        let (clean, mut dirty) = loop {
            step = match step {
                Eviction::Choose(victims) => self.pager.choose_victims(victims, now),
                Eviction::Protect(victims) => victims.handle_protected(),
                Eviction::CheckPins(victims) => {
                    let free = vec![Verdict::Free; victims.ascending().len()];
                    self.pager
                        .handle_verdicts(victims, &free, self.disks(), now)
                }
                Eviction::Store { clean, dirty } => break (clean, dirty),
            };
        };
        for page in clean {
            match self.pager.handle_content(page, self.fingerprint(page)) {
                true => self.punch(page, None, now),
                false => dirty.push(page),
            }
        }
        for &page in &dirty {
            let bytes = self.storage.borrow().record_len(page, false);
            self.pager.count_record(bytes.into(), false);
        }
        self.spill(now);
        if self.pager.prefers_pool() {
            dirty.retain(|page| !self.put_in_pool(*page, now));
        }
        let mut unstored = self.write_out(&dirty, now);
        unstored.retain(|page| !self.put_in_pool(*page, now));
        self.report.unstored += unstored.len() as u64;
        self.pager.set_write_blocked(!unstored.is_empty());
        self.pager.spare(unstored, now);
    }

    fn punch(&mut self, page: Page, place: Option<Place>, now: Time) {
        if self.pager.handle_stored(page, place, now) {
            let mapping = std::mem::take(&mut self.mappings[page]);
            self.report.wasted += u64::from(mapping == Mapping::Prefetched);
            self.pager.handle_punched(&[page]);
            if self.last_tick.1 {
                self.owed += self.costs.eviction;
            }
        }
    }

    /// Returns whether the pool had room.
    fn put_in_pool(&mut self, page: Page, now: Time) -> bool {
        let has_room = self.pager.map().pool_pages() < self.pager.grant().pool_pages;
        if has_room {
            let is_dense = self.pager.wants_dense_codec();
            let place = self
                .storage
                .borrow_mut()
                .put_in_pool(self.id, page, is_dense);
            self.punch(page, Some(place), now);
        }
        has_room
    }

    /// Moves the oldest records of a pool that is nearly full to the disks.
    fn spill(&mut self, now: Time) {
        loop {
            let quota = self.pager.grant().pool_pages;
            let quota = quota - quota / POOL_SLACK_DIVISOR;
            let mut oldest = self.storage.borrow_mut().pool_excess(self.id, quota);
            oldest.retain(|page| self.pager.state(*page) != PageState::Loading);
            if oldest.is_empty() || !self.write_out(&oldest, now).is_empty() {
                return;
            }
        }
    }

    /// Writes victims or pooled pages to the disks, and gives back those that neither could take.
    fn write_out(&mut self, pages: &[Page], now: Time) -> Vec<Page> {
        let mut layout = self.pager.arrange(pages, self.disks(), now);
        layout.ssd.extend(self.write(Tier::Hdd, &layout.hdd, now));
        let overflow = self.write(Tier::Ssd, &layout.ssd, now);
        let unstored = self.write(Tier::Hdd, overflow, now);
        self.report.swap_outs += (pages.len() - unstored.len()) as u64;
        unstored.to_vec()
    }

    /// Gives back the pages that did not fit.
    fn write<'a>(&mut self, tier: Tier, mut pages: &'a [Page], now: Time) -> &'a [Page] {
        while !pages.is_empty() {
            let Some(places) = self.storage.borrow_mut().write(self.id, tier, pages) else {
                break;
            };
            for (&page, &place) in pages.iter().zip(&places) {
                match self.pager.map().entry(page) {
                    Some(old @ Place::Pool(_)) => drop(self.pager.handle_moved(page, old, place)),
                    _ => self.punch(page, Some(place), now),
                }
            }
            pages = &pages[places.len()..];
        }
        pages
    }

    fn disks(&self) -> Option<Disks> {
        self.storage.borrow().disk(Tier::Hdd).map(|hdd| Disks {
            hdd_latency: hdd.throttle.read_latency().max(ASSUMED_HDD_LATENCY),
            hdd_share: self.pager.grant().hdd_share,
        })
    }
}
