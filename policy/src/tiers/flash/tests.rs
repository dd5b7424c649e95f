use super::*;

const HOUR: Duration = Duration::from_secs(3600);
const QUICK: Duration = Duration::from_micros(100);
const SLOW: Duration = Duration::from_millis(2);
const WRITE: Duration = Duration::from_millis(1);

#[test]
fn a_greedy_writer_gets_its_budget_and_an_hours_share() {
    let (mut budget, mut now, mut written) = (WriteBudget::new(24_000), Time(0), 0);
    for _ in 0..24 * 3600 {
        now = now + Duration::from_secs(1);
        while budget.allows(now) {
            budget.spend(10, now);
            written += 10;
        }
    }
    assert_eq!(written, 25_000);
}

#[test]
fn idle_days_save_up_one_hour_and_an_overdraft_is_paid_back() {
    let (mut budget, now) = (WriteBudget::new(24_000), Time(0) + 100 * HOUR);
    budget.spend(3000, now);
    assert!(!budget.allows(now + 2 * HOUR));
    assert!(budget.allows(now + 3 * HOUR));
}

#[test]
fn extreme_budgets_do_not_overflow() {
    assert!(!WriteBudget::new(0).allows(Time(u64::MAX)));
    let mut budget = WriteBudget::new(u64::MAX);
    budget.spend(u64::MAX, Time(0));
    assert!(budget.allows(Time(u64::MAX)));
}

/// A throttle that has seen its device quiet.
struct Bench {
    throttle: Throttle,
    now: Time,
}

impl Bench {
    fn new() -> Self {
        let mut throttle = Throttle::default();
        throttle.handle_read(QUICK, Class::BestEffort, Time(0));
        let now = Time(0);
        Self { throttle, now }
    }

    /// The delay after `count` reads, each beside a write that takes `write`.
    fn run(&mut self, count: usize, write: Duration, read: Duration, class: Class) -> Duration {
        for _ in 0..count {
            self.now = self.now + write;
            self.throttle.handle_write(256 << 10, write, self.now);
            self.throttle.handle_read(read, class, self.now);
        }
        self.throttle.delay(self.now)
    }
}

#[test]
fn writers_do_not_wait_for_unharmed_or_best_effort_reads() {
    assert!(
        Bench::new()
            .run(100, WRITE, QUICK, Class::LatencyCritical)
            .is_zero()
    );
    assert!(
        Bench::new()
            .run(100, WRITE, SLOW, Class::BestEffort)
            .is_zero()
    );
}

#[test]
fn slow_reads_are_not_blamed_on_writes_long_past() {
    let mut bench = Bench::new();
    bench.run(1, WRITE, QUICK, Class::BestEffort);
    let later = bench.now + HOUR;
    bench
        .throttle
        .handle_read(SLOW, Class::LatencyCritical, later);
    assert!(bench.throttle.delay(later).is_zero());
}

#[test]
fn the_delay_grows_with_harm_up_to_a_bound_that_fits_the_device() {
    let mut bench = Bench::new();
    let first = bench.run(1, WRITE, SLOW, Class::LatencyCritical);
    let last = bench.run(1000, WRITE, SLOW, Class::LatencyCritical);
    assert!(!first.is_zero() && 3 * first < last && last <= 4 * WRITE);
    let stalled = bench.run(10, HOUR, HOUR, Class::LatencyCritical);
    assert_eq!(stalled, LONGEST_DELAY);
}

#[test]
fn the_delay_ends_when_reads_recover_or_stop() {
    let mut bench = Bench::new();
    assert!(
        !bench
            .run(100, WRITE, SLOW, Class::LatencyCritical)
            .is_zero()
    );
    assert!(bench.throttle.delay(bench.now + RECENT).is_zero());
    assert!(
        bench
            .run(200, WRITE, QUICK, Class::LatencyCritical)
            .is_zero()
    );
}

#[test]
fn best_effort_reads_are_capped_only_while_writes_delay_critical_ones() {
    let mut bench = Bench::new();
    assert_eq!(bench.throttle.best_effort_read_bytes(bench.now), 4 << 20);
    bench.run(1, WRITE, QUICK, Class::LatencyCritical);
    assert_eq!(bench.throttle.best_effort_read_bytes(bench.now), 4 << 20);
    bench.run(1, WRITE, SLOW, Class::LatencyCritical);
    assert_eq!(bench.throttle.best_effort_read_bytes(bench.now), 32 << 10);
    assert_eq!(
        bench.throttle.best_effort_read_bytes(bench.now + RECENT),
        4 << 20
    );
}

#[test]
fn reads_that_are_as_often_slow_without_writes_are_not_blamed_on_those() {
    let (mut bench, class) = (Bench::new(), Class::LatencyCritical);
    let latency = |read: u32| {
        if read.is_multiple_of(7) {
            8 * QUICK
        } else {
            QUICK
        }
    };
    for round in 0..20 {
        bench.now = bench.now + 4 * WRITE;
        for read in 1..50 {
            bench.now = bench.now + latency(read);
            bench.throttle.handle_read(latency(read), class, bench.now);
        }
        for read in 1..50 {
            assert!(bench.run(1, WRITE, latency(read), class).is_zero() || round == 0);
        }
    }
}

#[test]
fn costs_are_neutral_until_measured() {
    let unmeasured = Throttle::default();
    assert_eq!(
        (unmeasured.read_latency(), unmeasured.write_cost()),
        (Duration::ZERO, 1.0)
    );
    let mut bench = Bench::new();
    bench.run(10, 3 * 64 * QUICK, QUICK, Class::BestEffort);
    assert_eq!(bench.throttle.read_latency(), QUICK);
    assert!((bench.throttle.write_cost() - 3.0).abs() < 1e-9);
}
