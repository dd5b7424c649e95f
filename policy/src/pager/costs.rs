//! What the pager tells the cost model, and what it counts as time that the guest has lost.

use std::sync::Arc;
use std::time::Duration;

use super::{PageMap, Pager};
use crate::cost::{Costs, Estimate, RunTime, Sizes, Sizing, Stall, Storage};
use crate::replacement::{COLD_AFTER, SamplingPrices};
use crate::{Page, Tier, Time};

/// The part of a wait for the pool that each page which the guest needs back adds to what samples may cost it.
const SAMPLING_PER_LOAD: f64 = 0.15;

impl<M: PageMap> Pager<M> {
    /// Sets what paging costs on this host.
    pub fn set_costs(&mut self, costs: Costs) {
        self.meter.pricer.costs = costs;
    }

    /// Says where its victims can go.
    pub fn set_storage(&mut self, storage: Storage) {
        self.meter.set_storage(storage);
    }

    /// Adds to the time that the guest has waited for pages, as an average over its busy vCPUs.
    pub fn count_stall(&mut self, lost: Duration) {
        if !self.run_state.is_vmm_alone() {
            self.meter.pricer.handle_loss(lost);
        }
        self.count_loss(lost);
    }

    /// Counts what `stall` has added up.
    pub fn take_stall(&mut self, stall: &mut Stall) {
        self.count_stall(stall.take(&self.costs(), self.run_state.busy_vcpus()));
    }

    /// A wait for `tier` `took` so long, from reading its fault to ending it.
    pub fn count_service(&mut self, tier: Tier, took: Duration) {
        self.meter.pricer.handle_service(tier, took);
    }

    /// A victim's record has this length.
    pub fn count_record(&mut self, bytes: usize, is_dense: bool) {
        self.meter.pricer.handle_record(bytes, is_dense);
    }

    /// Takes in how the VMM's threads have run since the last call.
    pub fn handle_run_time(&mut self, run: &RunTime, now: Time) {
        self.run_state.handle_run_time(run, now);
    }

    /// What RAM is worth to the VM. Call it at each tick of the budget, before [`Self::report`].
    pub fn estimate(&mut self, size_pages: u64, now: Time) -> Arc<Estimate> {
        let passed = now - self.last_estimated.replace(now).unwrap_or(now);
        // A guest that pauses keeps its curve, until it turns out to be idle.
        if !self.run_state.is_resting() {
            self.meter.handle_time(passed);
        } else {
            self.meter.handle_rest(self.is_idle());
        }
        let sampling = self.replacement.take_sampling_loss();
        self.count_loss(sampling / self.run_state.busy_vcpus());
        self.meter.current_estimate(now).unwrap_or_else(|| {
            let (sizes, usage) = (self.sizes(), self.replacement.usage(now));
            let estimate = self
                .meter
                .new_estimate(size_pages, sizes, &usage, self.is_idle(), now);
            let is_quiet = self.is_quiet() || self.ballooning.is_inflating();
            self.meter.renew_sizing(size_pages, sizes, is_quiet);
            estimate
        })
    }

    /// The latest of those.
    pub fn last_estimate(&self) -> Option<Arc<Estimate>> {
        self.meter.last_estimate()
    }

    /// What the VM needs while it works, once that is known. That takes [surveys](Self::poll_look), or waits.
    pub fn sizing(&self) -> Option<&Sizing> {
        self.meter.sizing()
    }

    /// Samples may take a quarter of the stall that the operator allows, and cost nothing after a long rest.
    pub(super) fn price_samples(&mut self, max_stall: Option<f64>, now: Time) {
        let usual_share = SamplingPrices::default().share;
        let wait_secs = self.meter.pricer.wait_secs(Tier::Pool);
        let paused_since = (self.run_state.resting_since()).filter(|it| now - *it < COLD_AFTER);
        self.replacement.set_sampling_prices(SamplingPrices {
            retouch: match self.run_state.is_resting() && paused_since.is_none() {
                true => Duration::ZERO,
                false => self.costs().retouch,
            },
            share: max_stall.map_or(usual_share, |bound| usual_share.min(bound / 4.0)),
            wait_credit: Duration::from_secs_f64(SAMPLING_PER_LOAD * wait_secs),
            is_urgent: self.limits.is_host_short
                || self.is_idle_reclaim_due(now)
                || self.awaits_idleness(),
            paused_since,
        });
    }

    pub(super) fn price_prefetch(&mut self, now: Time) {
        let refill_time = self.refill_time(now);
        let prices = (self.meter).prefetch_prices(self.sizes(), self.spare_pages(), refill_time);
        self.locality.set_prices(prices);
    }

    /// What the VMM, a balloon or a sweep brings in says nothing of the RAM that the guest needs.
    pub(super) fn meter_load(&mut self, page: Page, tier: Tier, is_awaited: bool) {
        if is_awaited {
            self.run_state.count_wait();
        } else {
            // A page that comes unasked is mapped into the guest only when that touches it.
            self.count_stall(self.costs().retouch / self.run_state.busy_vcpus());
        }
        let is_own = !self.run_state.is_vmm_alone() && !self.ballooning.is_inflating();
        if is_own && (is_awaited || self.warming_pages() == 0) {
            self.meter.handle_load(page, tier, is_awaited, self.sizes());
        }
    }

    pub(super) fn meter_evictions(&mut self, pages: &[Page]) {
        for &page in pages {
            if self
                .evicted_to(page)
                .is_some_and(|tier| tier != Tier::Filled)
            {
                self.meter.handle_eviction(page);
            }
        }
        if !self.run_state.is_resting() {
            self.count_loss(self.costs().eviction * u32::try_from(pages.len()).unwrap_or(u32::MAX));
        }
    }

    pub(super) fn costs(&self) -> Costs {
        self.meter.pricer.costs
    }

    pub(super) fn sizes(&self) -> Sizes {
        let (resident_pages, evicted) = (self.resident_pages(), self.evicted_pages());
        Sizes {
            resident_pages,
            used_pages: resident_pages + evicted.total() - evicted.zero,
        }
    }

    /// What the VMM waits for while the guest stands by is not the guest's loss.
    fn count_loss(&mut self, lost: Duration) {
        if !self.run_state.is_vmm_alone() {
            self.counts.stalled_ns += u64::try_from(lost.as_nanos()).unwrap_or(0);
            self.meter.handle_loss(lost);
        }
    }
}
