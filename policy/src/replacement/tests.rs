use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::*;

const KINDS: [Kind; 2] = [Kind::Clock, Kind::Reuse];

/// A guest that touches the same pages all the time and never faults, sampled once a second.
struct SampledGuest {
    replacement: Replacement,
    now: Time,
    unmapped: Vec<bool>,
    guest_us: f64,
    daemon_us: f64,
}

impl SampledGuest {
    fn new(kind: Kind, pages: u32) -> Self {
        let mut replacement = Replacement::new(kind);
        replacement.sampler.prices.retouch = Duration::from_micros(4);
        for page in 0..pages {
            replacement.admit(Page(page), Arrival::FirstTouch, false, Time(0));
        }
        Self {
            replacement,
            now: Time(0),
            unmapped: vec![false; pages as usize],
            guest_us: 0.0,
            daemon_us: 0.0,
        }
    }

    fn run(&mut self, secs: u32, is_hot: impl Fn(Page) -> bool) {
        (self.guest_us, self.daemon_us) = (0.0, 0.0);
        for _ in 0..secs {
            self.now = self.now + Duration::from_secs(1);
            while let Some(range) = self.replacement.poll_sample(self.now) {
                let touched: Vec<bool> = (range.pages())
                    .map(|page| is_hot(page) || !self.unmapped[page.index()])
                    .collect();
                self.replacement.handle_sample(range, &touched, self.now);
                if self.replacement.samples_unmap() {
                    self.unmapped[range.start.index()..range.end.index()].fill(true);
                }
                self.guest_us += 4.0 * range.pages().filter(|&page| is_hot(page)).count() as f64;
                self.daemon_us += 50.0 + 0.3 * f64::from(range.count());
            }
        }
    }

    fn pick(&mut self, count: usize) -> Vec<Page> {
        let mut victims = Vec::new();
        self.replacement.pick_victims(count, self.now, &mut victims);
        victims
    }

    fn cold_pages(&self) -> u64 {
        self.replacement.cold_pages(self.now)
    }
}

#[test]
fn a_record_takes_three_bytes() {
    assert_eq!(size_of::<PageUse>(), 3);
}

#[test]
fn a_guest_that_pauses_every_few_seconds_has_its_cold_pages_found() {
    let mut guest = SampledGuest::new(Kind::Reuse, 4096);
    guest.replacement.sampler.prices.is_urgent = true;
    for _ in 0..20 {
        for is_paused in [false, true] {
            guest.replacement.sampler.prices.paused_since = is_paused.then_some(guest.now);
            guest.run(3, |page| page.0 < 512);
        }
    }
    assert_eq!(guest.cold_pages(), 4096 - 512);
}

#[test]
fn a_sample_that_unmaps_nothing_does_not_make_a_new_page_a_used_one() {
    let mut guest = SampledGuest::new(Kind::Reuse, 512);
    guest.run(2, |_| false);
    let prices = &mut guest.replacement.sampler.prices;
    (prices.is_urgent, prices.paused_since) = (true, Some(guest.now));
    guest.run(2, |_| false);
    assert!(guest.daemon_us > 0.0 && guest.replacement.is_fresh(Page(0)));
}

#[test]
fn samples_in_a_burst_of_eviction_foretell_no_great_rate() {
    let mut guest = SampledGuest::new(Kind::Reuse, 4096);
    guest.replacement.sampler.prices.retouch = Duration::ZERO;
    for _ in 0..40 {
        guest.now = guest.now + Duration::from_millis(5);
        for page in guest.pick(512) {
            (guest.replacement).admit(page, Arrival::Prefetch, false, guest.now);
        }
        while let Some(range) = guest.replacement.poll_sample(guest.now) {
            let touched = vec![false; range.count() as usize];
            guest.replacement.handle_sample(range, &touched, guest.now);
        }
    }
    // Even during the burst, the guest has touched only 102,400 pages a second.
    let usage = guest.replacement.usage(guest.now);
    let touches: f64 = (usage.groups.iter()).map(|it| it.0 as f64 * it.1).sum();
    assert!(touches < 102_400.0, "{touches}");
}

#[test]
fn a_prefetch_does_not_put_stray_pages_before_those_in_use() {
    let mut guest = SampledGuest::new(Kind::Reuse, 8192);
    let is_hot = |page: Page| page.0 < 7000;
    guest.run(600, is_hot);
    (guest.replacement).admit(Page(9000), Arrival::Prefetch, true, guest.now);
    for stray in (10_000..20_000).map(Page) {
        (guest.replacement).admit(stray, Arrival::Fault, true, guest.now);
        assert!(!is_hot(guest.pick(1)[0]), "{stray:?}");
    }
}

#[test]
fn equals_leave_in_order_of_arrival() {
    for kind in KINDS {
        let mut guest = SampledGuest::new(kind, 4096);
        let victims: Vec<Page> = (0..16).flat_map(|_| guest.pick(256)).collect();
        assert!(victims.into_iter().eq((0..4096).map(Page)), "{kind:?}");
    }
}

#[test]
fn any_events_yield_exactly_the_resident_pages_as_victims() {
    let arrivals = [
        Arrival::FirstTouch,
        Arrival::Fault,
        Arrival::Prefetch,
        Arrival::Rescued,
    ];
    for (seed, kind) in (0..8).zip(KINDS.into_iter().cycle()) {
        let mut rng = Rng::with_seed(seed);
        let (mut replacement, mut resident) = (Replacement::new(kind), BTreeSet::new());
        let mut polled = None;
        for step in 0..30_000 {
            let (page, now) = (Page(rng.u32(..1500)), Time(step * 5_000_000));
            match rng.u8(..100) {
                0..70 => {
                    replacement.admit(page, arrivals[rng.usize(..4)], rng.bool(), now);
                    resident.insert(page);
                }
                70..80 => replacement.handle_write(page),
                80..95 => {
                    replacement.remove(page);
                    resident.remove(&page);
                }
                95 => replacement.set_write_cost([0.0, 1.0, -1.0, f64::NAN, 1e9][rng.usize(..5)]),
                96 | 97 => match polled.take() {
                    None => polled = replacement.poll_sample(now),
                    Some(range) => {
                        assert!(range.count() > 0 && range.end <= block_of(range.start).end);
                        let touched: Vec<bool> = range.pages().map(|_| rng.bool()).collect();
                        replacement.handle_sample(range, &touched, now);
                    }
                },
                _ => {
                    let count = if rng.u8(..50) == 0 {
                        usize::MAX
                    } else {
                        rng.usize(..32)
                    };
                    let mut victims = Vec::new();
                    replacement.pick_victims(count, now, &mut victims);
                    assert_eq!(victims.len(), count.min(resident.len()));
                    assert!(victims.iter().all(|victim| resident.remove(victim)));
                }
            }
            assert!(replacement.cold_pages(now) <= resident.len() as u64);
        }
    }
}

#[test]
fn cold_pages_are_counted_and_leave_before_hot_neighbours() {
    let is_hot = |page: Page| !page.0.is_multiple_of(8);
    let mut guest = SampledGuest::new(Kind::Reuse, 16_384);
    guest.run(19, is_hot);
    assert_eq!(guest.cold_pages(), 0);
    guest.run(60, is_hot);
    assert_eq!(guest.cold_pages(), 2048);
    let victims: Vec<Page> = (0..24).flat_map(|_| guest.pick(64)).collect();
    assert!(!victims.into_iter().any(is_hot));
    assert_eq!(guest.cold_pages(), 512);
}

#[test]
fn a_long_run_of_old_hot_pages_is_not_evicted() {
    let is_hot = |page: Page| page.0 < 49_152;
    let mut guest = SampledGuest::new(Kind::Reuse, 65_536);
    guest.run(100, is_hot);
    let victims: Vec<Page> = (0..200).flat_map(|_| guest.pick(64)).collect();
    assert!(!victims.into_iter().any(is_hot));
}

#[test]
fn a_touch_makes_a_cold_page_warm() {
    let mut guest = SampledGuest::new(Kind::Reuse, 1024);
    guest.run(60, |_| false);
    assert_eq!(guest.cold_pages(), 1024);
    guest.run(25, |page| page.0 < 100);
    assert_eq!(guest.cold_pages(), 924);
}

#[test]
fn a_busy_guest_without_pressure_loses_about_one_percent() {
    let mut guest = SampledGuest::new(Kind::Reuse, 1 << 19);
    guest.run(20, |_| true);
    for _ in 0..10 {
        guest.run(30, |_| true);
        assert!((0.0..0.012).contains(&(guest.guest_us / 30e6)));
    }
}

#[test]
fn a_guest_is_charged_for_every_touch_after_a_sample_however_late() {
    let mut guest = SampledGuest::new(Kind::Reuse, 4096);
    guest.run(200, |_| false);
    guest.replacement.take_sampling_loss();
    guest.run(20, |_| true);
    let paid_us = guest.guest_us;
    guest.run(200, |_| false);
    let charged_us = guest.replacement.take_sampling_loss().as_secs_f64() * 1e6;
    assert!(
        paid_us > 0.0 && (charged_us / paid_us - 1.0).abs() < 0.1,
        "{charged_us} for {paid_us}"
    );
}

#[test]
fn an_idle_guest_is_found_cold_in_minutes_and_then_costs_next_to_nothing() {
    let mut guest = SampledGuest::new(Kind::Reuse, 1 << 19);
    guest.run(300, |_| false);
    assert_eq!(guest.cold_pages(), 1 << 19);
    guest.run(200, |_| false);
    assert!(guest.daemon_us / 200e6 < 0.0005);
}

#[test]
fn a_guest_with_nothing_resident_is_not_sampled() {
    let mut guest = SampledGuest::new(Kind::Reuse, 2048);
    guest.pick(2048);
    guest.run(100, |_| true);
    assert_eq!(guest.daemon_us, 0.0);
}

#[test]
fn a_discarded_page_loses_its_history() {
    let mut replacement = Replacement::new(Kind::Reuse);
    replacement.admit(Page(7), Arrival::Fault, true, Time(0));
    replacement.close_interval(block_of(Page(7)), Time(0), |_| true);
    replacement.remove(Page(7));
    assert!(!replacement.uses.get(Page(7)).is_tracked());
}

/// How many of the first 1024 victims are clean, when every other page is.
fn clean_victims(kind: Kind, write_cost: f64, rewritten_pages: u32) -> usize {
    let mut guest = SampledGuest::new(kind, 0);
    let replacement = &mut guest.replacement;
    replacement.set_write_cost(write_cost);
    for _ in 0..rewritten_pages {
        replacement.admit(Page(0), Arrival::Fault, true, Time(0));
        replacement.handle_write(Page(0));
        replacement.remove(Page(0));
    }
    for page in 0..4096 {
        replacement.admit(Page(page), Arrival::Fault, page % 2 == 0, Time(0));
    }
    let victims = guest.pick(1024);
    victims.iter().filter(|page| page.0 % 2 == 0).count()
}

#[test]
fn clean_pages_leave_first_only_when_writes_cost() {
    for kind in KINDS {
        assert_eq!(clean_victims(kind, 0.0, 0), 512);
        assert!(clean_victims(kind, 2.0, 0) > 700, "{kind:?}");
    }
}

#[test]
fn the_clean_preference_fades_when_clean_pages_get_written() {
    assert!(clean_victims(Kind::Clock, 2.0, 20_000) < clean_victims(Kind::Clock, 2.0, 0) - 50);
}
