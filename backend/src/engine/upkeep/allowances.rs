//! Bounds the CPU time that all owners together spend on work that only saves space.

use ebb_policy::cpu_allowance::CpuAllowance;
use ebb_policy::store::Allowance;
use parking_lot::Mutex;

use crate::sys::clock::{now, thread_cpu_time};

/// Each is the part of a core that the work may take.
const RECOMPRESSION_DIVISOR: u32 = 4;
const MERGING_DIVISOR: u32 = 8;

pub struct Allowances {
    recompression: Mutex<CpuAllowance>,
    merging: Mutex<CpuAllowance>,
}

impl Default for Allowances {
    fn default() -> Self {
        Self {
            recompression: Mutex::new(CpuAllowance::new(RECOMPRESSION_DIVISOR)),
            merging: Mutex::new(CpuAllowance::new(MERGING_DIVISOR)),
        }
    }
}

impl Allowances {
    /// Does `work` and charges its CPU time, unless its allowance is used up. Returns whether it got anywhere.
    pub fn within(&self, allowance: Allowance, work: impl FnOnce() -> bool) -> bool {
        let allowance = match allowance {
            Allowance::Recompression => &self.recompression,
            Allowance::Merging => &self.merging,
        };
        if !allowance.lock().is_in_credit(now()) {
            return false;
        }
        let (start, has_worked) = (thread_cpu_time(), work());
        (allowance.lock()).charge(thread_cpu_time().saturating_sub(start), now());
        has_worked
    }
}
