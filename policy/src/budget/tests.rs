use fastrand::Rng;

use super::*;
use Class::{BestEffort, LatencyCritical};

const TICK: Duration = Duration::from_millis(100);
const RAM: u64 = 100_000;

/// A host whose VMs take what they are granted, up to what they want.
struct Fixture {
    budget: Budget,
    now: Time,
    host: Host,
    vms: Vec<Report>,
    activities: Vec<Activity>,
    wanted: Vec<u64>,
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
            grants: Vec::new(),
        }
    }

    fn tick(&mut self) {
        self.now = self.now + TICK;
        self.grants =
            self.budget
                .handle_tick_with(self.now, &self.host, &self.vms, &self.activities);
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
        170_000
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
    for (total_pages, reserve) in [(10 * RAM, RAM / 2), (RAM, MIN_RESERVE_PAGES)] {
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
fn cold_memory_goes_until_the_vm_stalls_and_faster_on_a_short_host() {
    let mut fixture = Fixture::new(None, &[(qos(BestEffort), RAM)]);
    fixture.settle();
    fixture.vms[0].cold_pages = RAM / 2;
    fixture.tick();
    assert!(fixture.grants[0].resident_pages > RAM, "nothing wants it");
    fixture.activities[0].gives_cold_pages = true;
    fixture.tick();
    let step = RAM - fixture.grants[0].resident_pages;
    assert!(step > 0);
    fixture.host.available_pages = 90_000;
    fixture.tick();
    assert!(RAM - fixture.grants[0].resident_pages > 3 * step);

    fixture.host.available_pages = 5 * RAM;
    fixture.vms[0].stalled += TICK / 2;
    for _ in 0..50 {
        fixture.tick();
        assert_eq!(fixture.grants[0].resident_pages, fixture.vms[0].size_pages);
    }
    assert!(fixture.settle()[0] < RAM);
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
    let slope = |grant: &Grant| (1.0 - grant.resident_pages as f64 / 80_000.0).max(0.0);
    let cliff = |grant: &Grant| {
        if grant.resident_pages < 70_000 {
            0.8
        } else {
            0.0
        }
    };
    for stall in [&slope as &dyn Fn(&Grant) -> f64, &cliff] {
        let mut fixture = Fixture::new(Some(RAM), &[(bounded, RAM), (qos(BestEffort), RAM)]);
        fixture.run(100, stall);
        assert!(fixture.run(1200, stall) < 0.055);
        assert!(fixture.vms[1].resident_pages > 10_000);
        fixture.run(600, |_| 0.0);
        assert_eq!(fixture.settle(), [50_000, 50_000]);
    }
}

#[test]
fn the_pool_goes_to_latency_critical_vms_first() {
    let mut fixture = Fixture::new(None, &[(qos(LatencyCritical), RAM), (qos(BestEffort), RAM)]);
    let mut quotas = |used: [u64; 2]| {
        (fixture.vms[0].pool_pages, fixture.vms[1].pool_pages) = used.into();
        fixture.tick();
        [fixture.grants[0].pool_pages, fixture.grants[1].pool_pages]
    };
    assert_eq!(quotas([0, 0]), [15_000, 1000]);
    assert_eq!(quotas([0, 15_000]), [1000, 15_000]);
    assert_eq!(quotas([13_000, 3000]), [16_000, 0]);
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
fn records_leave_the_pool_the_sooner_the_more_its_ram_is_missed() {
    let lifetime = |qos: Qos, refaults_a_tick: u64| {
        let mut fixture = Fixture::new(Some(RAM), &[(qos, 2 * RAM)]);
        for _ in 0..1000 {
            fixture.activities[0].refaults += refaults_a_tick;
            fixture.run(1, |_| 0.0);
        }
        let lifetime = fixture.budget.pool_lifetime(qos.class);
        lifetime.map(|time| time.as_secs())
    };
    assert_eq!(lifetime(qos(BestEffort), 0), None);
    assert_eq!(lifetime(qos(BestEffort), 100), Some(800));
    assert_eq!(lifetime(qos(BestEffort), 1000), Some(80));
    assert_eq!(lifetime(qos(LatencyCritical), 1000), Some(320));
    assert_eq!(lifetime(qos(BestEffort), 4000), Some(0), "it thrashes");
    assert_eq!(lifetime(qos(LatencyCritical), 4000), Some(80));
    let limited = be_with(|qos| qos.limit_pages = Some(5000));
    assert_eq!(lifetime(limited, 1000), None, "more RAM would not help it");
}

#[test]
fn a_full_pool_gives_up_the_oldest_records_of_all_vms() {
    let mut fixture = Fixture::new(Some(RAM), &[(qos(BestEffort), 5000); 2]);
    fixture.host.pool_pages = u64::MAX;
    fixture.activities[0].pool_age = Duration::from_secs(1600);
    for (used, lifetime) in [(40_000, None), (43_000, Some(Duration::from_secs(1500)))] {
        fixture.vms.iter_mut().for_each(|vm| vm.pool_pages = used);
        fixture.tick();
        assert_eq!(fixture.budget.pool_lifetime(BestEffort), lifetime);
        assert!(fixture.grants[0].pool_pages > used);
    }
}

#[test]
fn best_effort_records_make_way_for_minimums_and_latency_critical_pages() {
    for qos in [qos(LatencyCritical), be_with(|qos| qos.min_pages = 60_000)] {
        let mut fixture = Fixture::new(Some(RAM), &[(qos, 60_000), (Qos::default(), RAM)]);
        fixture.host.pool_pages = u64::MAX;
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
            granted += grant.resident_pages + vm.pool_pages;
            let floor = vm.qos.min_pages.max(RAM / 6 / FLOOR_SHARE).min(most);
            untouchable += least.max(floor) + vm.pool_pages;
            pool += grant.pool_pages;
        }
        assert!(granted <= RAM.max(untouchable));
        assert!(pool <= fixture.host.pool_pages);
    }
}
