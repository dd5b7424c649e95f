//! What a VM tells the host's budget, and what it takes from it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use ebb_policy::budget::{self, Activity, Grant, PendingGrant, Plan, Report};
use ebb_policy::cost::{Costs, Estimate, Storage};
use ebb_policy::locality::Disks;
use ebb_policy::{Class, PAGE_BYTES};
use ebb_protocol as wire;

use super::Vm;
use crate::format::VmRecord;
use crate::sys::clock::now;

const PAGE: u64 = PAGE_BYTES as u64;
const DEFAULT_WEIGHT: u32 = 100;

impl VmRecord {
    /// The QoS, with its defaults filled in and its shares worked out.
    pub(super) fn resolved_qos(&self) -> budget::Qos {
        let (qos, size) = (self.ruled.updated(self.qos), self.size_bytes);
        // A rule is written for many guests, so its limit may be one that this guest cannot have.
        let own_min = self.qos.min.map_or(0, |min| min.bytes_of(size));
        let least = own_min.max(wire::Qos::SMALLEST_LIMIT_BYTES);
        let limit = qos.limit_bytes(size).map(|limit| limit.max(least));
        budget::Qos {
            class: match qos.class.unwrap_or_default() {
                wire::Class::Lc => Class::LatencyCritical,
                wire::Class::Be => Class::BestEffort,
            },
            limit_pages: limit.map(|bytes| bytes / PAGE),
            min_pages: qos
                .min
                .map_or(0, |min| min.bytes_of(size))
                .min(limit.unwrap_or(size))
                / PAGE,
            weight: qos.weight.unwrap_or(DEFAULT_WEIGHT),
            max_stall: qos.stall_bound(),
        }
    }
}

impl Vm {
    pub fn report(&self) -> Report {
        let record = self.record();
        let is_connected = self.session().is_some_and(|it| it.has_taken_over());
        // The budget grants no more than this, and a guest uses what it plugs before the daemon hears of it.
        let most_bytes = (record.size_bytes).max(self.mapped_bytes.load(Ordering::Relaxed));
        let (qos, size_pages) = (record.resolved_qos(), most_bytes / PAGE);
        let mut report = self.pager().report(self.id(), qos, size_pages, now());
        report.held |= !is_connected;
        (self.peak_pages).fetch_max(report.resident_pages + report.pool_pages, Ordering::Relaxed);
        report
    }

    /// What RAM is worth to it, on a host with these costs.
    pub fn estimate(&self, costs: Costs) -> Arc<Estimate> {
        let mut clock = self.run_clock.lock();
        let (run_time, has_run) = (clock.read(&self.process, now()), clock.has_vcpus());
        drop(clock);
        let next_tier = self
            .tiers
            .shared
            .states()
            .next_tier(self.config.remote_only);
        let size_pages = self.record.lock().size_bytes / PAGE;
        let mut pager = self.pager();
        pager.set_costs(costs);
        pager.set_has_run(has_run);
        pager.set_storage(Storage::new(
            next_tier,
            self.config.store_options().has_two_codecs(),
        ));
        run_time.inspect(|run_time| pager.handle_run_time(run_time, now()));
        pager.estimate(size_pages, now())
    }

    /// The resident pages with which it would keep its stall bound, or that of its class.
    pub fn resident_need(&self) -> Option<u64> {
        let pager = self.pager();
        let (estimate, bound) = (pager.last_estimate(), pager.stall_bound());
        drop(pager);
        Some(estimate?.resident_need(bound / 2.0))
    }

    pub fn activity(&self) -> Activity {
        let record = self.record.lock();
        let idle_time = record.qos.reclaim_idle.or(record.ruled.reclaim_idle);
        let mut pager = self.pager();
        pager.set_reclaim_idle(idle_time.and_then(|time| time.0));
        pager.activity(Duration::ZERO, now())
    }

    /// Takes the budget's answer to `report`, all but a rise in its resident pages.
    pub fn take_plan(&self, report: &Report, plan: &Plan, has_budget: bool) -> PendingGrant {
        let grant = plan.grant;
        let write_cost =
            (self.config.tuning.prefer_clean).then(|| self.tiers.shared.states().write_cost());
        let mut pager = self.pager();
        // A shared record serves several pages, so the VM's own ones make way for it.
        let shared_pages = pager.map().shares().pool_frames();
        self.tiers
            .pool
            .set_quota(grant.pool_pages.saturating_sub(shared_pages));
        pager.set_write_cost(write_cost.unwrap_or(0.0));
        pager.follow_plan(plan);
        pager.take_grant(report, grant, has_budget, now())
    }

    /// Adds to what [`Self::take_plan`] gave it.
    pub fn raise_grant(&self, report: &Report, pages: u64) {
        let mut pager = self.pager();
        pager.raise_grant(report, pages);
        let must_spill = report.pool_pages > pager.grant().pool_pages;
        let has_work = must_spill
            || pager.excess() > 0
            || pager.wants_room()
            || pager.warming_pages() > 0
            || pager.is_zero_search_due(now())
            || pager.next_restored().is_some();
        drop(pager);
        if has_work {
            self.wake();
        }
    }

    /// Lets a VM that has resumed keep what it has until the budget's next tick, which would cost the
    /// square of their number if each had one of its own.
    pub fn keep_resident_pages(&self) {
        let (report, before) = (self.report(), self.grant());
        let grant = Grant {
            resident_pages: report
                .resident_pages
                .max(wire::Qos::SMALLEST_LIMIT_BYTES / PAGE),
            pool_pages: before.pool_pages.max(2 * report.pool_pages),
            ..before
        };
        self.tiers.pool.set_quota(grant.pool_pages);
        for store in self.shared_stores() {
            let pool = &store.space().pool;
            pool.set_quota(pool.quota().max(2 * pool.used_frames()));
        }
        let mut pager = self.pager();
        let pending = pager.take_grant(&report, grant, false, now());
        pager.raise_grant(&report, pending.owed_pages);
    }

    pub fn grant(&self) -> Grant {
        self.pager().grant()
    }

    pub fn is_squeezed(&self) -> bool {
        self.pager().is_squeezed()
    }

    /// Whether it loses more than it is promised, because other VMs have the RAM.
    pub fn is_crowded_out(&self) -> bool {
        let pager = self.pager();
        pager.is_squeezed() && pager.grant().stall_ratio > pager.stall_bound()
    }

    /// The class that it is treated as.
    pub fn class(&self) -> Class {
        self.pager().class()
    }

    /// How far it could grow beyond a grant of its present size before its faults wait.
    pub fn headroom_pages(&self) -> u64 {
        self.pager().headroom_pages()
    }

    /// How much more its page map may grow.
    pub fn map_growth_bytes(&self) -> u64 {
        let size_pages = self.record.lock().size_bytes / PAGE;
        self.pager().map().file().growth_bytes(size_pages)
    }

    /// What placement needs to know, if there is a choice between SSD and hard disk.
    pub fn disks(&self) -> Option<Disks> {
        Some(Disks {
            hdd_latency: self.tiers.shared.states().hdd_latency()?,
            hdd_share: self.grant().hdd_share,
        })
    }
}
