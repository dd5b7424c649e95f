//! HybridSwap's shift ratio: a VM that is over its stall bound sends fewer pages to the hard disk.

use super::Report;
use crate::cost::SETPOINT;

/// How fast pages shift off the hard disk and back onto it, for each second and each multiple of the
/// setpoint that the stall is off by.
const RATES: (f64, f64) = (1.0, 0.05);

/// A bounded VM starts on SSD, and earns its way to the hard disk.
#[derive(Debug, Default)]
pub struct Shift {
    hdd_share: f64,
    /// Whether it keeps its bound with RAM that others want, which it gives back first.
    depends_on_need: bool,
}

impl Shift {
    pub fn hdd_share(&self) -> f64 {
        self.hdd_share
    }

    pub fn handle_stall(&mut self, vm: &Report, stall_ratio: f64, secs: f64) {
        let Some(bound) = vm.qos.max_stall else {
            self.hdd_share = 1.0;
            return;
        };
        let error = stall_ratio / (SETPOINT * bound).max(f64::MIN_POSITIVE) - 1.0;
        let rate = match error > 0.0 {
            true => RATES.0,
            false if self.depends_on_need => 0.0,
            false => RATES.1,
        };
        self.hdd_share = (self.hdd_share - rate * secs.min(1.0) * error.min(10.0)).clamp(0.0, 1.0);
    }

    pub fn handle_grant(&mut self, depends_on_need: bool) {
        self.depends_on_need = depends_on_need;
    }
}
