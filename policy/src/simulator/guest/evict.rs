//! A simulated VM's eviction and upkeep, which take no time of their own.

use super::{Guest, Mapping};
use crate::locality::Disks;
use crate::pager::{Eviction, Verdict};
use crate::simulator::driver::Modelled;
use crate::store::{BATCH_RECORDS, Victim, into_parts};
use crate::{Page, Time};

impl Guest {
    /// Evicts in batches until fewer than `pages` are in excess, or nothing more can leave.
    pub(super) fn evict_down_to(&mut self, pages: u64, now: Time) {
        while self.pager.get_mut().excess() >= pages {
            let pager = self.pager.get_mut();
            let (before, count) = (
                pager.counts().evicted_pages,
                pager.excess().min(pager.batch_pages()),
            );
            self.tend();
            self.evict_batch(usize::try_from(count).unwrap_or(usize::MAX), now);
            if self.pager.get_mut().counts().evicted_pages == before {
                break;
            }
        }
        self.storage.borrow_mut().discard_what_is_due();
    }

    pub(super) fn tend(&mut self) {
        let mut driver = Modelled::new(
            &self.pager.lock(),
            &self.is_written,
            &mut self.report.swap_outs,
        );
        self.upkeep.tend_vm(&mut driver, &self.pager);
    }

    /// Nothing pins a page here.
    fn evict_batch(&mut self, count: usize, now: Time) {
        let (pager, mut step) = (self.pager.get_mut(), Eviction::new(count));
        let disks = self
            .storage
            .borrow()
            .tiers()
            .hdd_latency()
            .map(|hdd_latency| Disks {
                hdd_latency,
                hdd_share: pager.grant().hdd_share,
            });
        let (clean, dirty) = loop {
            step = match step {
                Eviction::Choose(victims) => pager.choose_victims(victims, now),
                Eviction::Protect(victims) => victims.handle_protected(),
                Eviction::CheckPins(victims) => {
                    let free = vec![Verdict::Free; victims.ascending().len()];
                    pager.handle_verdicts(victims, &free, disks, now)
                }
                Eviction::Store { clean, dirty } => break (clean, dirty),
            };
        };
        let parts = into_parts(&self.pager, clean, dirty, BATCH_RECORDS);
        let unstored: usize = parts.iter().map(|part| self.evict_part(part, now)).sum();
        self.report.unstored += unstored as u64;
        let pager = self.pager.get_mut();
        pager.set_write_blocked(unstored > 0);
        pager.spare(parts.iter().flatten().map(|it| it.page), now);
    }

    /// Returns how many victims found no room.
    fn evict_part(&mut self, victims: &[Victim], now: Time) -> usize {
        let mut driver = Modelled::new(
            &self.pager.lock(),
            &self.is_written,
            &mut self.report.swap_outs,
        );
        driver.slots = Victim::by_slot(victims);
        let plan = self.planner.plan(&mut driver, &self.pager, victims);
        let written = plan.write(&mut driver, &self.pager);
        let published = written.publish(&self.pager, now);
        self.punch(&published.pages);
        published.unstored
    }

    fn punch(&mut self, pages: &[Page]) {
        for &page in pages {
            let mapping = std::mem::take(&mut self.mappings[page]);
            self.report.wasted += u64::from(mapping == Mapping::Prefetched);
            if self.last_tick.1 {
                self.owed += self.costs.eviction;
            }
        }
        self.pager.get_mut().handle_punched(pages);
    }
}
