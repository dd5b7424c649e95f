//! One simulated VM with one vCPU, and the daemon's part in paging it.

use std::time::Duration;

use super::scenario::Group;
use super::source::Access;
use super::storage::Storage;
use super::{GroupReport, Scenario, Technique};
use crate::budget::{self, Grant, Qos};
use crate::locality::{Disks, Layout, Locality, Prefetch, Techniques};
use crate::replacement::{Arrival, Kind, Replacement};
use crate::{Class, Page, PageTable, Tier, Time, VmId};

/// What a guest loses, besides any wait for a device: a trip to the daemon, each page installed,
/// and the first touch after a sample.
const FAULT: Duration = Duration::from_micros(11);
const INSTALL: Duration = Duration::from_micros(2);
const RETOUCH: Duration = Duration::from_micros(4);
/// A guest that needs a frame waits while the disks are further behind than this.
const MAX_BACKLOG: Duration = Duration::from_millis(100);
const SAMPLE_PERIOD: Duration = Duration::from_millis(10);
/// The hard disk's latency until a read has measured it.
const ASSUMED_HDD_LATENCY: Duration = Duration::from_millis(8);
/// The parts of a grant that one eviction frees, and that one fault may prefetch.
const EVICTION_SHARE: u64 = 32;
const MAX_EVICTION_PAGES: u64 = 2048;
const PREFETCH_SHARE: u64 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Untouched,
    Stored,
    /// Read ahead, not touched yet, and there from this time on.
    Prefetched(Time),
    /// The same, but held back so that its touch is a fault.
    Trigger(Time),
    Mapped,
    /// Resident, and untouched since it was sampled.
    Unmapped,
}

#[derive(Debug)]
pub struct Guest {
    id: VmId,
    qos: Qos,
    size_pages: u32,
    uses_pool: bool,
    write_cost: Option<f64>,
    states: PageTable<State>,
    resident_pages: u64,
    replacement: Replacement,
    locality: Locality,
    grant: Grant,
    next_sample: Time,
    report: GroupReport,
}

impl Guest {
    pub fn new(id: VmId, group: &Group, scenario: &Scenario) -> Self {
        let uses = |technique| scenario.uses(technique);
        let is_favoured = group.qos.class == Class::LatencyCritical || !uses(Technique::Priority);
        Self {
            id,
            qos: Qos {
                max_stall: (group.qos.max_stall).filter(|_| uses(Technique::StallControl)),
                ..group.qos
            },
            size_pages: group.size_pages,
            uses_pool: is_favoured && scenario.pool_pages > 0,
            write_cost: if uses(Technique::CleanPreference) {
                scenario.write_cost
            } else {
                Some(0.0)
            },
            states: PageTable::default(),
            resident_pages: 0,
            replacement: Replacement::new(if uses(Technique::Reuse) {
                Kind::Reuse
            } else {
                Kind::Clock
            }),
            locality: Locality::new(Techniques {
                strides: uses(Technique::Strides),
                sequences: uses(Technique::Sequences),
                placement: uses(Technique::Placement),
            }),
            grant: Grant {
                resident_pages: 0,
                pool_pages: 0,
                hdd_share: 0.0,
                stall_ratio: 0.0,
            },
            next_sample: Time(0),
            report: GroupReport::default(),
        }
    }

    /// Makes one access at `now`, and gives the time at which the guest goes on.
    pub fn access(&mut self, access: Access, storage: &mut Storage, now: Time) -> Time {
        let page = access.page;
        let mut end = match self.states[page] {
            State::Mapped => now,
            State::Unmapped => now + RETOUCH,
            State::Prefetched(ready) if ready <= now => now,
            State::Untouched => self.first_touch(page, storage, now),
            State::Stored | State::Prefetched(_) | State::Trigger(_) => {
                let end = self.fault(access, storage, now);
                self.report.faults += 1;
                self.report.stalled += end - now;
                end
            }
        };
        self.states[page] = State::Mapped;
        if access.is_write && storage.tier_of(self.id, page).is_some() {
            storage.release(self.id, page, now);
            self.replacement.handle_write(page);
            end = end + FAULT;
        }
        self.sample(now);
        self.report.count_access(access.pause + (end - now));
        end
    }

    pub fn budget_report(&self, storage: &Storage, now: Time) -> budget::Report {
        budget::Report {
            id: self.id,
            qos: self.qos,
            held: false,
            size_pages: self.size_pages.into(),
            resident_pages: self.resident_pages,
            pool_pages: storage.pool_frames(self.id),
            hdd_pages: storage.tier_pages(self.id, Tier::Hdd),
            cold_pages: self.replacement.cold_pages(now),
            stalled: self.report.stalled,
        }
    }

    pub fn handle_grant(&mut self, grant: Grant, storage: &mut Storage, now: Time) {
        self.grant = grant;
        let measured = storage.disk(Tier::Ssd).map(|ssd| ssd.throttle.write_cost());
        let write_cost = self.write_cost.or(measured).unwrap_or_default();
        self.replacement.set_write_cost(write_cost);
        self.sample(now);
        self.evict(
            self.resident_pages.saturating_sub(grant.resident_pages),
            storage,
            now,
        );
    }

    pub fn into_report(self, storage: &Storage) -> GroupReport {
        let written = self.states.written().flat_map(|range| range.pages());
        let evicted = written.filter(|&page| self.states[page] == State::Stored);
        let tiers: Vec<_> = evicted.map(|page| storage.tier_of(self.id, page)).collect();
        let pages_in = |tier| tiers.iter().filter(|&&of| of == Some(tier)).count() as u64;
        GroupReport {
            vms: 1,
            resident_pages: self.resident_pages,
            pool_pages: pages_in(Tier::Pool),
            disk_pages: pages_in(Tier::Ssd) + pages_in(Tier::Hdd),
            ..self.report
        }
    }

    fn first_touch(&mut self, page: Page, storage: &mut Storage, now: Time) -> Time {
        let range = self
            .locality
            .handle_first_touch(page, now, self.room_pages());
        let is_new =
            |page: &Page| page.0 < self.size_pages && self.states[*page] == State::Untouched;
        let pages: Vec<Page> = range.pages().filter(is_new).collect();
        let mut end = self.make_room(pages.len(), storage, now) + FAULT;
        for page in pages {
            self.admit(page, State::Mapped, Arrival::FirstTouch, false, now);
            end = end + INSTALL;
        }
        end
    }

    fn fault(&mut self, access: Access, storage: &mut Storage, now: Time) -> Time {
        let page = access.page;
        let mut prefetch = Prefetch::default();
        let stored = |page| {
            let is_stored = self.states[page] == State::Stored;
            storage.tier_of(self.id, page).filter(|_| is_stored)
        };
        let room_pages = self.room_pages();
        (self.locality).handle_fault(page, now, room_pages, stored, &mut prefetch);

        let state = self.states[page];
        let needed_pages = prefetch.pages.len() + usize::from(state == State::Stored);
        let start = self.make_room(needed_pages, storage, now);
        // Making room may have evicted the very page that was waiting.
        let ready = match self.states[page] {
            State::Prefetched(ready) | State::Trigger(ready) => ready,
            _ => {
                let read = storage.read(self.id, &[page], self.qos.class, now)[0];
                let clean = self.keep_copy(page, !access.is_write, storage, now);
                self.admit(page, State::Mapped, Arrival::Fault, clean, now);
                self.report.swap_ins += 1;
                read + INSTALL
            }
        };
        self.prefetch(&prefetch, storage, now);
        ready.max(start) + FAULT
    }

    fn prefetch(&mut self, prefetch: &Prefetch, storage: &mut Storage, now: Time) {
        let reads = storage.read(self.id, &prefetch.pages, self.qos.class, now);
        let mut installed = now;
        for (&page, read) in prefetch.pages.iter().zip(reads) {
            installed = installed.max(read) + INSTALL;
            let state = if prefetch.trigger == Some(page) {
                State::Trigger(installed)
            } else {
                State::Prefetched(installed)
            };
            let clean = self.keep_copy(page, true, storage, now);
            self.admit(page, state, Arrival::Prefetch, clean, now);
            self.report.swap_ins += 1;
            self.report.prefetched += 1;
        }
    }

    /// Frees the stored copy of a page that was just read, unless it is worth keeping.
    fn keep_copy(&self, page: Page, is_read: bool, storage: &mut Storage, now: Time) -> bool {
        let keeps = match storage.tier_of(self.id, page) {
            Some(Tier::Ssd) => is_read,
            Some(Tier::Hdd) => {
                is_read && self.grant.hdd_share > 0.0 && !self.locality.belongs_on_ssd(page)
            }
            _ => false,
        };
        if !keeps {
            storage.release(self.id, page, now);
        }
        keeps
    }

    fn admit(&mut self, page: Page, state: State, arrival: Arrival, clean: bool, now: Time) {
        self.states[page] = state;
        self.resident_pages += 1;
        self.replacement.admit(page, arrival, clean, now);
    }

    fn room_pages(&self) -> usize {
        let pages = self.grant.resident_pages.min(self.size_pages.into()) / PREFETCH_SHARE;
        usize::try_from(pages).unwrap_or(usize::MAX)
    }

    /// Evicts until `pages` more fit, and gives the time from which their frames are free.
    fn make_room(&mut self, pages: usize, storage: &mut Storage, now: Time) -> Time {
        if self.resident_pages + pages as u64 <= self.grant.resident_pages {
            return now;
        }
        let batch = (self.grant.resident_pages / EVICTION_SHARE).min(MAX_EVICTION_PAGES);
        self.evict(batch.max(pages as u64), storage, now);
        now + storage.backlog(now).saturating_sub(MAX_BACKLOG)
    }

    fn evict(&mut self, count: u64, storage: &mut Storage, now: Time) {
        let mut victims = Vec::new();
        if count > 0 {
            let count = usize::try_from(count).unwrap_or(usize::MAX);
            self.replacement.pick_victims(count, now, &mut victims);
        }
        self.resident_pages -= victims.len() as u64;
        for &page in &victims {
            let state = std::mem::replace(&mut self.states[page], State::Stored);
            let is_unused = matches!(state, State::Prefetched(_) | State::Trigger(_));
            self.report.wasted += u64::from(is_unused);
        }
        let disks = self.disks(storage);
        victims.retain(|&page| match storage.tier_of(self.id, page) {
            Some(Tier::Ssd) => disks.is_some_and(|disks| self.locality.belongs_on_hdd(page, disks)),
            copy => copy.is_none(),
        });
        if self.uses_pool {
            storage.put_in_pool(self.id, &victims, now);
            self.spill(storage, now);
        } else {
            for page in self.write_out(&victims, storage, now) {
                let clean = storage.tier_of(self.id, page).is_some();
                self.admit(page, State::Mapped, Arrival::Rescued, clean, now);
                self.report.unstored += 1;
            }
        }
        storage.discard_what_is_due(now);
    }

    fn spill(&mut self, storage: &mut Storage, now: Time) {
        loop {
            let oldest = storage.pool_excess(self.id, self.grant.pool_pages);
            if oldest.is_empty() || !self.write_out(&oldest, storage, now).is_empty() {
                return;
            }
        }
    }

    /// Writes `pages` to the disks, and gives back those that neither could take.
    fn write_out(&mut self, pages: &[Page], storage: &mut Storage, now: Time) -> Vec<Page> {
        let mut layout = Layout::default();
        (self.locality).arrange(pages, now, self.disks(storage), &mut layout);
        (layout.ssd).extend(storage.write(self.id, Tier::Hdd, &layout.hdd, now));
        let overflow = storage.write(self.id, Tier::Ssd, &layout.ssd, now);
        let unstored = storage.write(self.id, Tier::Hdd, overflow, now);
        self.report.swap_outs += (pages.len() - unstored.len()) as u64;
        unstored.to_vec()
    }

    fn disks(&self, storage: &Storage) -> Option<Disks> {
        storage.disk(Tier::Hdd).map(|hdd| Disks {
            hdd_latency: hdd.throttle.read_latency().max(ASSUMED_HDD_LATENCY),
            hdd_share: self.grant.hdd_share,
        })
    }

    fn sample(&mut self, now: Time) {
        if now < self.next_sample {
            return;
        }
        self.next_sample = now + SAMPLE_PERIOD;
        while let Some(range) = self.replacement.poll_sample(now) {
            let mut touched = Vec::with_capacity(range.count() as usize);
            for page in range.pages() {
                let state = self.states[page];
                touched.push(!matches!(
                    state,
                    State::Untouched | State::Stored | State::Unmapped
                ));
                match state {
                    State::Mapped => self.states[page] = State::Unmapped,
                    State::Prefetched(ready) if ready <= now => self.states[page] = State::Unmapped,
                    _ => {}
                }
            }
            self.replacement.handle_sample(range, &touched, now);
            self.report.sampled += u64::from(range.count());
        }
    }
}
