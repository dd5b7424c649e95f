//! One simulated VM with one vCPU. It carries out the pager's steps on modelled devices.

mod evict;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::driver::fingerprint;
use super::scenario::Group;
use super::source::Access;
use super::storage::{HeapMap, Shared, VmSpace};
use super::{GroupReport, Scenario, Technique};
use crate::budget::{self, Plan, Qos};
use crate::cost::{Costs, Estimate, RunTime, Storage};
use crate::locality::Techniques;
use crate::pager::{
    self, Action, Fault, Load, Loaded, Options, Pace, PageMap, PageState, Pager, Response,
    TRIGGER_TIMEOUT,
};
use crate::replacement::Kind;
use crate::store::{self, Planner, Records, Upkeep};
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

pub struct Guest {
    id: VmId,
    qos: Qos,
    memory: PageRange,
    write_cost: Option<f64>,
    costs: Costs,
    pager: Mutex<Pager<Records<VmSpace>>>,
    planner: Planner,
    upkeep: Upkeep,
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
        let records = Records::open(HeapMap::default(), VmSpace(id, storage.clone()), Vec::new());
        let mut pager = Pager::new(records.expect("an empty page map is whole"), options);
        let group_of_one = store::Group::new(None, true);
        pager.map_mut().shares_mut().set_group(group_of_one.into());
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
            pager: Mutex::new(pager),
            planner: Planner::default(),
            upkeep: Upkeep::default(),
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
        let end = match self.pager.get_mut().state(page) {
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
            .lock()
            .report(self.id, self.qos, self.memory.count().into(), now)
    }

    pub fn estimate(&mut self, now: Time) -> Arc<Estimate> {
        let (since, has_run) = std::mem::replace(&mut self.last_tick, (now, false));
        let vcpus = Vec::from_iter(has_run.then_some(now - since));
        self.pager
            .get_mut()
            .handle_run_time(&RunTime::new(vcpus, Duration::ZERO), now);
        let next_tier = self.storage.borrow().tiers().next_tier(false);
        self.pager.get_mut().set_storage(Storage::new(
            next_tier,
            store::Options::default().has_two_codecs(),
        ));
        self.pager
            .get_mut()
            .estimate(self.memory.count().into(), now)
    }

    pub fn activity(&self, now: Time) -> budget::Activity {
        self.pager.lock().activity(Duration::ZERO, now)
    }

    /// Eviction takes no time, so no VM has to wait for another to give up its RAM.
    pub fn handle_plan(&mut self, report: &budget::Report, plan: &Plan, now: Time) {
        self.catch_up(now);
        self.pager.get_mut().follow_plan(plan);
        let pending = self
            .pager
            .get_mut()
            .take_grant(report, plan.grant, true, now);
        self.pager.get_mut().raise_grant(report, pending.owed_pages);
        let storage = self.storage.borrow();
        let measured = storage.disk(Tier::Ssd).map(|ssd| ssd.throttle.write_cost());
        drop(storage);
        self.pager
            .get_mut()
            .set_write_cost(self.write_cost.or(measured).unwrap_or_default());
        self.tend();
        self.evict_down_to(1, now);
    }

    pub fn into_report(self) -> GroupReport {
        let pager = self.pager.into_inner();
        let (evicted, counts) = (pager.evicted_pages(), pager.counts());
        GroupReport {
            vms: 1,
            resident_pages: pager.resident_pages(),
            pool_pages: evicted.pool,
            disk_pages: evicted.ssd + evicted.hdd,
            stalled: Duration::from_nanos(counts.stalled_ns),
            ..self.report
        }
    }

    /// Installs the prefetched pages that have arrived by `now`, and samples what is due.
    fn catch_up(&mut self, now: Time) {
        self.storage.borrow_mut().now = now;
        while let Some(&(_, page)) = self.installs.first().filter(|(due, _)| *due <= now) {
            self.install(page, false, now);
            self.mappings[page] = Mapping::Prefetched;
        }
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_PERIOD;
            // No modelled page is all zeros.
            while self.pager.get_mut().poll_zero_check(now).is_some() {}
            while let Some(pages) = self
                .pager
                .get_mut()
                .poll_warm(now)
                .filter(|it| !it.is_empty())
            {
                self.read(&pages, None, now);
            }
            for range in self
                .pager
                .get_mut()
                .poll_swept(usize::MAX)
                .into_iter()
                .flatten()
            {
                self.unmap(range);
            }
            while let Some(range) = self.pager.get_mut().poll_sample(now) {
                let is_mapped = |page| self.mappings[page] != Mapping::Unmapped;
                let touched = Vec::from_iter(range.pages().map(is_mapped));
                self.pager.get_mut().handle_sample(range, &touched, now);
                if self.pager.get_mut().samples_unmap() {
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
        let mut response = self
            .pager
            .get_mut()
            .handle_fault(fault, |_| Some(memory), now);
        let mut end = now;
        while let Response::Paced = response {
            self.evict_down_to(1, now);
            match self.pager.get_mut().poll_paced(end) {
                Pace::Serve(fault) => {
                    response = self.pager.get_mut().serve(fault, |_| Some(memory), now)
                }
                Pace::Until(due) => end = due,
                Pace::Idle => unreachable!("this fault waits"),
            }
        }
        let tier = self.pager.get_mut().map().tier(page);
        end = match response {
            Response::Run(action) => self.run(action, end),
            Response::Load(load) => end.max(self.load(fault, &load)),
            Response::Wait | Response::Paced => unreachable!("a punch takes no time"),
        };
        if self.pager.get_mut().needs_evictor() {
            let batch_pages = self.pager.get_mut().batch_pages();
            self.evict_down_to(batch_pages, now);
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
            self.pager
                .get_mut()
                .count_service(tier, end + HANDLING - now);
            self.pager.get_mut().count_stall(self.last_fault - now);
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
        let next = self.pager.get_mut().handle_done(action, now);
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
        let records = self.pager.get_mut().map();
        let places = Vec::from_iter(pages.iter().map(|page| records.entry(*page)?.place()));
        let reads = self.storage.borrow_mut().read(&places, self.qos.class);
        let decode = match self.pager.get_mut().wants_dense_codec() {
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
            fingerprint: Some(fingerprint(false)),
        };
        self.pager.get_mut().handle_loaded(loaded, now);
        ready
    }
}
