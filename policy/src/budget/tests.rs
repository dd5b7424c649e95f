use fastrand::Rng;

use super::*;
use crate::cost::stall_of;
use Class::{BestEffort, LatencyCritical};

const TICK: Duration = Duration::from_millis(100);
const RAM: u64 = 100_000;
const WAIT_SECS: f64 = 200e-6;

/// How often a VM waits in a second, by its resident pages.
type Waits = fn(f64) -> f64;

fn cliff_at(hot_pages: u32, pages: f64) -> f64 {
    10.0 * (f64::from(hot_pages) - pages).max(0.0)
}

/// A host whose VMs take what they are granted, up to what they want.
struct Fixture {
    budget: Budget,
    now: Time,
    host: Host,
    vms: Vec<Report>,
    activities: Vec<Activity>,
    wanted: Vec<u64>,
    curves: Vec<Option<Waits>>,
    next_wait_secs: f64,
    grants: Vec<Grant>,
}

impl Fixture {
    fn new(ram_pages: Option<u64>, vms: &[(Qos, u64)]) -> Self {
        let report = |(id, &(qos, _))| Report {
            id: VmId(id),
            qos,
            held: false,
            size_pages: 4 * RAM,
            resident_pages: 0,
            pool_pages: 0,
            hdd_pages: 0,
            cold_pages: 0,
            stalled: Duration::ZERO,
        };
        Self {
            budget: Budget::default(),
            now: Time(0),
            host: Host {
                ram_pages,
                pool_pages: 16_000,
                total_pages: 10 * RAM,
                available_pages: 5 * RAM,
                priority: true,
            },
            vms: (0..).zip(vms).map(report).collect(),
            activities: vec![Activity::default(); vms.len()],
            wanted: vms.iter().map(|&(_, wanted)| wanted).collect(),
            curves: vec![None; vms.len()],
            next_wait_secs: WAIT_SECS,
            grants: Vec::new(),
        }
    }

    fn tick(&mut self) {
        self.now = self.now + TICK;
        let (budget, host) = (&mut self.budget, &self.host);
        if self.curves.iter().all(Option::is_none) {
            self.grants = budget.handle_tick_with(self.now, host, &self.vms, &self.activities);
            return;
        }
        let estimate = |(vm, curve): (&Report, &Option<Waits>)| match curve {
            Some(waits) => Estimate::of(waits, self.next_wait_secs, vm.resident_pages, RAM),
            None => Estimate::unmeasured(vm.size_pages, vm.resident_pages, vm.cold_pages),
        };
        let estimates = Vec::from_iter(
            self.vms
                .iter()
                .zip(&self.curves)
                .map(estimate)
                .map(Arc::new),
        );
        let plans = budget.plan(self.now, host, &self.vms, &self.activities, &estimates);
        self.grants = plans.iter().map(|plan| plan.grant).collect();
    }

    /// The first VM stalls for the share of each tick that `stall` gives. Returns its mean.
    fn run(&mut self, ticks: u32, stall: impl Fn(&Grant) -> f64) -> f64 {
        let before = self.vms[0].stalled;
        for _ in 0..ticks {
            self.tick();
            for ((vm, grant), &wanted) in self.vms.iter_mut().zip(&self.grants).zip(&self.wanted) {
                vm.resident_pages = grant.resident_pages.min(wanted);
            }
            self.vms[0].stalled += TICK.mul_f64(stall(&self.grants[0]));
        }
        (self.vms[0].stalled - before).div_duration_f64(TICK * ticks)
    }

    fn settle(&mut self) -> Vec<u64> {
        self.run(100, |_| 0.0);
        self.vms.iter().map(|vm| vm.resident_pages).collect()
    }
}

fn qos(class: Class) -> Qos {
    Qos {
        class,
        ..Qos::default()
    }
}

fn be_with(change: impl FnOnce(&mut Qos)) -> Qos {
    let mut qos = Qos::default();
    change(&mut qos);
    qos
}

#[test]
fn a_limit_is_granted_exactly_without_pressure() {
    let limited = be_with(|qos| qos.limit_pages = Some(70_000));
    for ram in [None, Some(RAM)] {
        let mut fixture = Fixture::new(ram, &[(limited, 5000), (qos(LatencyCritical), 5000)]);
        fixture.vms[0].cold_pages = 4000;
        fixture.settle();
        assert_eq!(fixture.grants[0].resident_pages, 70_000);
    }
}

#[test]
fn best_effort_gives_first_but_keeps_a_floor() {
    let mut fixture = Fixture::new(
        Some(RAM),
        &[(qos(LatencyCritical), 80_000), (qos(BestEffort), RAM)],
    );
    let resident = fixture.settle();
    assert_eq!(resident[0], 80_000);
    assert!(resident[1] > 16_000);
    fixture.wanted[0] = 2 * RAM;
    assert_eq!(fixture.settle(), [95_000, 5000]);
    fixture.host.priority = false;
    assert_eq!(fixture.settle(), [50_000, 50_000]);
}

#[test]
fn weight_divides_a_class_and_unused_shares_are_lent() {
    let heavy = be_with(|qos| qos.weight = 3);
    let mut fixture = Fixture::new(Some(RAM), &[(heavy, RAM), (qos(BestEffort), RAM)]);
    assert_eq!(fixture.settle(), [75_000, 25_000]);
    fixture.wanted[0] = 10_000;
    assert!(fixture.settle()[1] > 89_000);
}

#[test]
fn a_minimum_holds_against_a_higher_class() {
    let kept = be_with(|qos| qos.min_pages = 40_000);
    let mut fixture = Fixture::new(Some(RAM), &[(kept, RAM), (qos(LatencyCritical), RAM)]);
    assert_eq!(fixture.settle(), [40_000, 60_000]);
}

#[test]
fn a_growing_vm_among_idle_ones_gets_the_room_at_once() {
    let mut fixture = Fixture::new(Some(10 * RAM), &[(qos(BestEffort), 1000); 200]);
    (fixture.host.total_pages, fixture.host.available_pages) = (20 * RAM, 15 * RAM);
    fixture.settle();
    fixture.wanted[0] = 3 * RAM;
    fixture.run(2, |_| 0.0);
    assert_eq!(fixture.vms[0].resident_pages, 3 * RAM);
}

#[test]
fn a_short_host_takes_back_its_reserve() {
    let mut fixture = Fixture::new(None, &[(qos(LatencyCritical), RAM), (qos(BestEffort), RAM)]);
    fixture.settle();
    fixture.host.available_pages = 20_000;
    fixture.tick();
    assert!(fixture.grants[0].resident_pages >= RAM);
    assert_eq!(
        fixture.grants[0].resident_pages + fixture.grants[1].resident_pages,
        2 * RAM + 20_000 - 10 * RAM / 32
    );
}

#[test]
fn floors_and_minimums_hold_when_something_else_takes_the_hosts_ram() {
    let kept = be_with(|qos| qos.min_pages = 30_000);
    let mut fixture = Fixture::new(Some(RAM), &[(qos(LatencyCritical), RAM), (kept, RAM)]);
    fixture.settle();
    fixture.host.available_pages = 0;
    assert_eq!(fixture.settle(), [5000, 30_000]);
    fixture.host.available_pages = 1000;
    fixture.budget.set_reserve_pages(Some(0));
    assert_eq!(fixture.settle().iter().sum::<u64>(), RAM);
}

#[test]
fn grants_leave_the_reserve_before_the_host_is_short() {
    for (total_pages, reserve) in [(16 * RAM, RAM / 2), (RAM, MIN_RESERVE_PAGES)] {
        let mut fixture = Fixture::new(None, &[(qos(BestEffort), 0); 4]);
        (fixture.host.total_pages, fixture.host.available_pages) = (total_pages, total_pages / 2);
        fixture.tick();
        let granted: u64 = fixture
            .grants
            .iter()
            .map(|grant| grant.resident_pages)
            .sum();
        assert_eq!(granted, total_pages / 2 - reserve);
    }
}

#[test]
fn cold_memory_goes_only_on_request_and_as_far_as_the_vm_does_not_need_it() {
    let mut fixture = Fixture::new(None, &[(qos(BestEffort), RAM)]);
    fixture.settle();
    fixture.vms[0].cold_pages = RAM / 2;
    fixture.host.available_pages = 90_000;
    assert_eq!(fixture.settle(), [RAM], "nothing wants it");
    fixture.activities[0].gives_cold_pages = true;
    fixture.tick();
    assert!((RAM * 9 / 10..RAM).contains(&fixture.grants[0].resident_pages));
    fixture.curves[0] = Some(|pages| cliff_at(80_000, pages));
    for _ in 0..100 {
        fixture.run(1, |_| 0.0);
        fixture.wanted[0] = fixture.vms[0].resident_pages;
    }
    let kept = fixture.wanted[0];
    assert!((80_000..83_000).contains(&kept), "{kept}");
}

#[test]
fn stall_shifts_pages_off_the_hard_disk_and_back() {
    let mut fixture = Fixture::new(None, &[(be_with(|qos| qos.max_stall = Some(0.1)), RAM)]);
    fixture.vms[0].hdd_pages = 1000;
    let stall = |grant: &Grant| 0.02 + 0.3 * grant.hdd_share;
    fixture.run(300, stall);
    assert!((0.05..0.11).contains(&fixture.run(600, stall)));
    fixture.run(400, |_| 0.0);
    assert_eq!(fixture.grants[0].hdd_share, 1.0);
}

#[test]
fn stall_that_the_ssd_cannot_bound_wins_ram_and_returns_it() {
    let bounded = be_with(|qos| qos.max_stall = Some(0.05));
    let slope: Waits = |pages| (80_000.0 - pages).max(0.0) / 10.0;
    for waits in [slope, |pages| cliff_at(70_000, pages)] {
        let mut fixture = Fixture::new(Some(RAM), &[(bounded, RAM), (qos(BestEffort), RAM)]);
        fixture.host.pool_pages = 0;
        fixture.curves[0] = Some(waits);
        let stall = |grant: &Grant| stall_of(WAIT_SECS * waits(grant.resident_pages as f64));
        fixture.run(100, stall);
        assert!(fixture.run(1200, stall) < 0.055);
        assert!(fixture.vms[1].resident_pages > 10_000);
        fixture.curves[0] = Some(|pages| cliff_at(10_000, pages));
        fixture.run(600, |_| 0.0);
        assert!(fixture.vms[1].resident_pages > 80_000);
    }
}

#[test]
fn a_latency_critical_vm_yields_what_it_does_not_use_to_one_that_would() {
    let vms = [(qos(LatencyCritical), 90_000), (qos(BestEffort), 60_000)];
    let mut fixture = Fixture::new(Some(RAM), &vms);
    fixture.host.pool_pages = 0;
    assert!(fixture.settle()[1] <= 10_000, "nothing is known yet");
    fixture.curves = vec![
        Some(|pages| cliff_at(20_000, pages)),
        Some(|pages| cliff_at(60_000, pages)),
    ];
    fixture.run(300, |_| 0.0);
    let resident = fixture.settle();
    assert!(
        resident[0] > 30_000 && resident[1] == 60_000,
        "{resident:?}"
    );
}

#[test]
fn ram_beyond_the_needs_goes_where_it_saves_most_and_stays_there() {
    let mut fixture = Fixture::new(Some(RAM), &[(qos(BestEffort), RAM); 2]);
    fixture.host.pool_pages = 0;
    // The first has a loop, and gains nothing until that fits.
    fixture.curves = vec![
        Some(|pages| if pages < 65_000.0 { 150.0 } else { 0.0 }),
        Some(|pages| (RAM as f64 - pages).max(0.0) / 2000.0),
    ];
    fixture.run(300, |_| 0.0);
    let settled = fixture.settle();
    assert!((65_000..72_000).contains(&settled[0]), "{settled:?}");
    assert!(fixture.settle()[0].abs_diff(settled[0]) < 1000);
}

#[test]
fn a_need_holds_from_one_estimate_to_the_next() {
    let mut fixture = Fixture::new(
        Some(RAM),
        &[(qos(LatencyCritical), 60_000), (qos(BestEffort), RAM)],
    );
    fixture.vms[0].size_pages = 60_000;
    fixture.settle();
    let unmeasured = |vm: &Report| Estimate::unmeasured(vm.size_pages, vm.resident_pages, 0);
    let estimates = Vec::from_iter(fixture.vms.iter().map(unmeasured).map(Arc::new));
    let Fixture {
        budget,
        host,
        vms,
        activities,
        now,
        ..
    } = &mut fixture;
    for tick in 1..=10 {
        let plans = budget.plan(*now + TICK * tick, host, vms, activities, &estimates);
        assert_eq!(plans[0].grant.resident_pages, 60_000);
    }
}

#[test]
fn a_resting_vm_yields_more_than_its_share_only_to_one_of_its_class_that_waits() {
    for (class, waits, yields) in [
        (BestEffort, 99, true),
        (BestEffort, 0, false),
        (LatencyCritical, 99, false),
    ] {
        let mut fixture = Fixture::new(
            Some(RAM),
            &[(qos(class), 70_000), (qos(BestEffort), 70_000)],
        );
        fixture.settle();
        fixture.activities[0].is_resting = true;
        for _ in 0..100 {
            fixture.activities[1].refaults += waits;
            fixture.run(1, |_| 0.0);
        }
        assert_eq!(fixture.settle()[1] == 70_000, yields);
    }
}

#[test]
fn a_pool_starts_empty_unless_its_vm_is_latency_critical_and_has_ram_to_spare() {
    for (ram, quotas) in [(None, [16_000, 0]), (Some(RAM), [0, 0])] {
        let mut fixture = Fixture::new(ram, &[(qos(LatencyCritical), RAM), (qos(BestEffort), RAM)]);
        fixture.settle();
        assert_eq!([0, 1].map(|at| fixture.grants[at].pool_pages), quotas);
    }
}

#[test]
fn a_vm_that_resumes_keeps_its_pages_and_its_pool_while_there_is_room() {
    let mut fixture = Fixture::new(Some(RAM), &[(qos(BestEffort), 30_000); 2]);
    for vm in &mut fixture.vms {
        (vm.resident_pages, vm.pool_pages) = (30_000, 5000);
    }
    for _ in 0..100 {
        fixture.tick();
        let keeps = |it: &Grant| it.resident_pages > 30_000 && it.pool_pages * 15 / 16 > 5000;
        assert!(fixture.grants.iter().all(keeps), "{:?}", fixture.grants);
    }
}

#[test]
fn cold_pages_make_way_before_any_that_are_in_use() {
    let vms = [(qos(BestEffort), 30_000), (qos(BestEffort), 65_000)];
    let mut fixture = Fixture::new(Some(RAM), &vms);
    fixture.settle();
    fixture.vms[0].cold_pages = 25_000;
    fixture.vms[1].resident_pages = 68_000;
    fixture.tick();
    assert!(fixture.grants[1].resident_pages > 80_000);
}

#[test]
fn pages_that_are_read_once_take_nothing_from_a_neighbour() {
    let vms = [(qos(BestEffort), 10_000), (qos(BestEffort), 80_000)];
    let mut fixture = Fixture::new(Some(RAM), &vms);
    fixture.settle();
    fixture.wanted[0] = RAM;
    for _ in 0..100 {
        fixture.activities[0].transient_pages = fixture.vms[0].resident_pages - 10_000;
        fixture.run(1, |_| 0.5);
        assert_eq!(fixture.vms[1].resident_pages, 80_000);
    }
}

#[test]
fn best_effort_records_make_way_for_minimums_and_latency_critical_pages() {
    for qos in [qos(LatencyCritical), be_with(|qos| qos.min_pages = 60_000)] {
        let mut fixture = Fixture::new(Some(RAM), &[(qos, 60_000), (Qos::default(), RAM)]);
        fixture.host.pool_pages = u64::MAX;
        fixture.next_wait_secs = 8e-3;
        fixture.curves[1] = Some(|pages| (RAM as f64 - pages).max(0.0));
        for _ in 0..200 {
            fixture.run(1, |_| 0.0);
            fixture.vms[1].pool_pages = fixture.grants[1].pool_pages;
        }
        let [first, second] = [fixture.vms[0], fixture.vms[1]];
        assert_eq!(first.resident_pages, 60_000);
        assert!(second.pool_pages > 20_000, "{second:?}");
        assert!(
            second.pool_pages + second.resident_pages <= 40_000,
            "{second:?}"
        );
    }
}

#[test]
fn absent_vms_are_forgotten() {
    let mut fixture = Fixture::new(Some(RAM), &[(qos(BestEffort), RAM)]);
    fixture.run(10, |_| 0.5);
    assert!(fixture.grants[0].stall_ratio > 0.2);
    let vm = fixture.vms.remove(0);
    fixture.tick();
    fixture.vms.push(vm);
    fixture.tick();
    assert_eq!(fixture.grants[0].stall_ratio, 0.0);
}

fn shuffle(vm: &mut Report, rng: &mut Rng) {
    vm.qos = Qos {
        class: [LatencyCritical, BestEffort][rng.usize(..2)],
        limit_pages: [None, Some(rng.u64(..RAM)), Some(u64::MAX)][rng.usize(..3)],
        min_pages: rng.u64(..RAM / 4) * rng.u64(..2),
        weight: [0, 1, 7, u32::MAX][rng.usize(..4)],
        max_stall: [None, Some(0.0), Some(rng.f64())][rng.usize(..3)],
    };
    vm.held = rng.u8(..10) == 0;
    vm.resident_pages = rng.u64(..RAM / 2);
    vm.cold_pages = rng.u64(..=vm.resident_pages);
    vm.pool_pages = rng.u64(..3000);
    vm.stalled += TICK * rng.u32(..3);
}

#[test]
fn any_reports_keep_the_budget_the_minimums_and_the_limits() {
    let mut rng = Rng::with_seed(1);
    let mut fixture = Fixture::new(Some(RAM), &[(Qos::default(), 0); 6]);
    for _ in 0..3000 {
        shuffle(&mut fixture.vms[rng.usize(..6)], &mut rng);
        fixture.host.available_pages = rng.u64(..2 * RAM);
        fixture.tick();
        let (mut granted, mut untouchable, mut pool) = (0, 0, 0);
        for (vm, grant) in fixture.vms.iter().zip(&fixture.grants) {
            let (least, most) = if vm.held {
                (vm.resident_pages, vm.resident_pages)
            } else {
                let limit = vm.qos.limit_pages.unwrap_or(vm.size_pages);
                (vm.qos.min_pages.min(vm.resident_pages).min(limit), limit)
            };
            assert!((least..=most).contains(&grant.resident_pages));
            assert!((0.0..=1.0).contains(&grant.hdd_share));
            assert!((0.0..=1.0).contains(&grant.stall_ratio));
            granted += grant.resident_pages + vm.pool_pages.min(grant.pool_pages);
            let floor = vm.qos.min_pages.max(RAM / 6 / FLOOR_SHARE).min(most);
            untouchable += least.max(floor) + vm.pool_pages;
            pool += grant.pool_pages;
        }
        assert!(granted <= RAM.max(untouchable));
        assert!(pool <= fixture.host.pool_pages);
    }
}

/// Runs a host whose first VMs share an enclosure of `total_pages`, of which others use 2,000. They grow
/// at once, and shrink slowly. Returns the most that the enclosure has held.
fn run_enclosed(fixture: &mut Fixture, members: usize, total_pages: u64) -> u64 {
    let used = |vms: &[Report]| {
        2000 + vms[..members]
            .iter()
            .map(|vm| vm.resident_pages)
            .sum::<u64>()
    };
    let mut most_pages = 0;
    for _ in 0..200 {
        fixture.budget.set_enclosures(vec![Enclosure {
            name: "node".into(),
            members: fixture.vms[..members].iter().map(|vm| vm.id).collect(),
            total_pages,
            used_pages: used(&fixture.vms),
            reserve_pages: 1000,
        }]);
        fixture.tick();
        for ((vm, grant), &wanted) in fixture
            .vms
            .iter_mut()
            .zip(&fixture.grants)
            .zip(&fixture.wanted)
        {
            let least = vm.resident_pages.saturating_sub(500);
            vm.resident_pages = grant.resident_pages.min(wanted).max(least);
        }
        most_pages = most_pages.max(used(&fixture.vms));
    }
    most_pages
}

#[test]
fn an_enclosure_bounds_its_member_and_nobody_else() {
    let mut fixture = Fixture::new(Some(RAM), &[(qos(LatencyCritical), RAM); 2]);
    assert!(run_enclosed(&mut fixture, 1, 19_000) <= 18_000);
    assert_eq!(fixture.vms[0].resident_pages, 15_000);
    assert!(fixture.vms[1].resident_pages >= RAM - 15_001);
}

#[test]
fn an_enclosure_is_divided_by_class_and_is_not_overdrawn_while_ram_changes_hands() {
    let mut fixture = Fixture::new(None, &[(qos(BestEffort), RAM), (qos(LatencyCritical), 0)]);
    run_enclosed(&mut fixture, 2, 51_000);
    assert!(fixture.vms[0].resident_pages > 44_000);
    fixture.wanted[1] = 30_000;
    assert!(run_enclosed(&mut fixture, 2, 51_000) <= 50_000);
    assert_eq!(fixture.vms[1].resident_pages, 30_000);
    assert!(fixture.vms[0].resident_pages > 12_000);
}
