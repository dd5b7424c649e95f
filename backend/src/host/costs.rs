//! What paging costs a guest on this host.

use ebb_policy::cost::Costs;

use super::Daemon;
use crate::calibration;

impl Daemon {
    /// The defaults serve until the costs have been measured, and where they cannot be.
    pub fn costs(&self) -> Costs {
        self.costs.get().copied().unwrap_or_default()
    }

    /// Takes a fraction of a second.
    pub(super) fn measure_costs(&self) {
        match calibration::measure() {
            Ok(costs) => {
                tracing::info!(?costs, "measured what paging costs a guest");
                self.costs.get_or_init(|| costs);
            }
            Err(error) => tracing::info!(%error, "paging is priced at the default costs"),
        }
    }
}
