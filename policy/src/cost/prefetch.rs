//! When a page is worth reading before the guest asks for it.

/// By how much a page must be likelier to be wanted than a victim, since both chances are estimates.
const MARGIN: f64 = 1.5;

/// Time is counted in waits: a chance is that of the next wait being for one given page.
#[derive(Clone, Copy, Debug)]
pub struct PrefetchPrices {
    /// One more page in a load, as a share of a wait.
    pub page_share: f64,
    /// The chance of a page that has just been evicted, and of any evicted page.
    pub victim_chance: f64,
    pub mean_chance: f64,
    /// The pages that the VM may keep resident.
    pub room_pages: f64,
    /// For a VM that is growing back into RAM, the waits that it would have for as long as it keeps that.
    pub refill_waits: Option<f64>,
}

impl Default for PrefetchPrices {
    /// For a VM that nothing measures.
    fn default() -> Self {
        Self {
            page_share: 0.15,
            victim_chance: 1.0,
            mean_chance: 1.0,
            room_pages: 1.0,
            refill_waits: None,
        }
    }
}

impl PrefetchPrices {
    /// The waits that a page costs which is not wanted at once, and then stays for `lifetime` in place of a victim.
    pub fn waste(&self, lifetime: f64) -> f64 {
        self.page_share + ((self.victim_chance - self.mean_chance) * lifetime).clamp(0.0, 1.0)
    }

    /// The chance above which pages are worth more than the victims, and are so few that they all fit. A VM that
    /// is growing has no victims, so there a page has only to pay for its own load.
    pub fn least_chance(&self) -> f64 {
        let displacing = (MARGIN * self.victim_chance).max(self.room_pages.recip());
        let refilling = |waits: f64| MARGIN * self.page_share / waits;
        self.refill_waits
            .map_or(displacing, |it| refilling(it).min(displacing))
    }
}
