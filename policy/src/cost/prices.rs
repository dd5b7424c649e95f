//! What one VM's waits cost, and how its pages compress.

use std::time::Duration;

use super::misses::WINDOW_SECS;
use super::{Costs, Storage};
use crate::{PAGE_BYTES, Tier};

/// How many times as many pages a frame holds under the dense codec.
pub const DENSE_GAIN: f64 = 1.3;

/// Records do not fill their frames, and a pool does not fill its quota.
const PACKING_OVERHEAD: f64 = 1.2;

/// How many waits, and how many records, the averages are taken over.
pub const WINDOW_WAITS: f64 = 64.0;
const WINDOW_RECORDS: f64 = 4096.0;

/// What a page costs that no tier takes: so much that any pool is better.
const NO_TIER_SECS: f64 = 1.0;

/// The figures that an estimate rests on. Times are for one wait.
#[derive(Clone, Copy, Debug)]
pub struct Prices {
    pub pool_secs: f64,
    /// What the dense codec adds to that, if it may be used.
    pub dense_secs: Option<f64>,
    pub next_secs: f64,
    /// The share of victims that compress, and the frames that one of those takes under the fast codec.
    pub compressible_share: f64,
    pub frames_per_page: f64,
    /// What the guest has really lost for each second that the times alone would give. They include it.
    pub scale: f64,
}

/// Sums over the recent past.
#[derive(Clone, Copy, Debug, Default)]
struct Recent {
    /// What the guest has lost to loads.
    lost_secs: f64,
    /// What the model makes of the pages that it waited for, and of those that came with them.
    awaited_secs: f64,
    extra_secs: f64,
}

/// Measures [`Prices`].
#[derive(Debug)]
pub struct Pricer {
    pub costs: Costs,
    pub storage: Storage,
    /// The mean time from reading a fault to ending it, in the order of [`Tier::ALL`].
    service_secs: [f64; Tier::ALL.len()],
    compressible_share: f64,
    record_share: f64,
    recent: Recent,
}

impl Default for Pricer {
    fn default() -> Self {
        Self {
            costs: Costs::default(),
            storage: Storage::new(Some((Tier::Ssd, Duration::ZERO)), true),
            service_secs: Tier::ALL.map(|tier| match tier {
                Tier::Filled | Tier::Pool => 30e-6,
                Tier::Ssd => 120e-6,
                Tier::Remote => 200e-6,
                Tier::Hdd => 8e-3,
            }),
            compressible_share: 1.0,
            record_share: 0.4,
            recent: Recent::default(),
        }
    }
}

impl Pricer {
    /// What the guest loses by a wait for `tier`.
    pub fn wait_secs(&self, tier: Tier) -> f64 {
        self.service_secs[tier as usize] + (self.costs.unseen + self.costs.eviction).as_secs_f64()
    }

    /// The part of a wait for flash that one more page in a load costs.
    pub fn extra_page_share(&self) -> f64 {
        self.costs.extra_page().as_secs_f64() / self.wait_secs(Tier::Ssd)
    }

    pub fn handle_service(&mut self, tier: Tier, took: Duration) {
        let mean = &mut self.service_secs[tier as usize];
        // One request that hangs says little about the next.
        *mean += (took.as_secs_f64().min(8.0 * *mean) - *mean) / WINDOW_WAITS;
    }

    pub fn handle_record(&mut self, bytes: usize, is_dense: bool) {
        let is_compressed = bytes < PAGE_BYTES;
        self.compressible_share +=
            (f64::from(is_compressed) - self.compressible_share) / WINDOW_RECORDS;
        if is_compressed {
            let gain = if is_dense { DENSE_GAIN } else { 1.0 };
            let share = gain * bytes as f64 / PAGE_BYTES as f64;
            self.record_share += (share - self.record_share) / WINDOW_RECORDS;
        }
    }

    pub fn handle_load(&mut self, tier: Tier, is_awaited: bool) {
        // Each load has another page evicted.
        self.handle_loss(self.costs.eviction);
        match is_awaited {
            true => self.recent.awaited_secs += self.wait_secs(tier),
            false => self.recent.extra_secs += self.costs.extra_page().as_secs_f64(),
        }
    }

    /// The guest has lost this much to loads.
    pub fn handle_loss(&mut self, lost: Duration) {
        self.recent.lost_secs += lost.as_secs_f64();
    }

    pub fn age(&mut self, secs: f64) {
        let (recent, kept) = (&mut self.recent, (-secs / WINDOW_SECS).exp());
        for sum in [
            &mut recent.lost_secs,
            &mut recent.awaited_secs,
            &mut recent.extra_secs,
        ] {
            *sum *= kept;
        }
    }

    pub fn prices(&self) -> Prices {
        let (Self { costs, recent, .. }, flash_secs) = (self, self.wait_secs(Tier::Ssd));
        let doubt = WINDOW_WAITS * flash_secs;
        let priced_secs = recent.awaited_secs + recent.extra_secs + doubt;
        // What the guest really lost corrects the model, as for waits that overlap on several vCPUs.
        let scale = (recent.lost_secs + doubt) / priced_secs;
        // A page that is read ahead costs the same from the pool as from flash.
        let ahead = recent.extra_secs / priced_secs;
        let slower = costs.dense_decode.saturating_sub(costs.fast_decode);
        let next = self.storage.next_tier;
        Prices {
            pool_secs: scale * ((1.0 - ahead) * self.pool_secs() + ahead * flash_secs),
            dense_secs: (self.storage.has_dense_codec).then_some(scale * slower.as_secs_f64()),
            next_secs: next.map_or(NO_TIER_SECS, |(tier, _)| scale * self.wait_secs(tier)),
            compressible_share: self.compressible_share,
            frames_per_page: PACKING_OVERHEAD * self.record_share,
            scale,
        }
    }

    fn pool_secs(&self) -> f64 {
        // A pool that is not in use has no figure of its own. It would save no more than the read.
        let without_read = match self.storage.next_tier {
            Some((Tier::Ssd, read)) if !read.is_zero() => {
                self.wait_secs(Tier::Ssd) - read.as_secs_f64()
            }
            _ => 0.0,
        };
        // A page from the pool keeps no copy, so it is compressed and written again when it next leaves.
        self.wait_secs(Tier::Pool).max(without_read) + self.costs.eviction.as_secs_f64()
    }
}
