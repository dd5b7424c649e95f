//! When the cleaner runs, and what it costs.

use fastrand::Rng;

use super::*;

/// Bytes that cleaning writes for each byte stored, at 75% full and in the steady state.
/// `hot_percent` of the pages take all but `hot_percent` of the rewrites.
fn cleaning_cost(capacity_bytes: u64, cleaning: Cleaning, hot_percent: u32) -> f64 {
    let config = Config {
        cleaning,
        ..Config::new(capacity_bytes, false)
    };
    let (mut device, mut rng) = (Device::new(config), Rng::with_seed(1));
    let count = u32::try_from(capacity_bytes / 4096 * 3 / 4).unwrap();
    let mut all = pages(0..count);
    rng.shuffle(&mut all);
    assert!(device.store(VM, &all));
    let hot = count * hot_percent / 100;
    for _warm_up_then_measure in 0..2 {
        device.written_bytes = [0; 2];
        for _ in 0..count {
            let batch = [(); 16].map(|()| {
                let is_hot = rng.u32(0..100) >= hot_percent;
                (
                    Page(rng.u32(if is_hot { 0..hot } else { hot..count })),
                    4096,
                )
            });
            device.wait(SECOND / 1000);
            assert!(device.store(VM, &batch));
        }
    }
    let [fresh, survivor] = device.written_bytes;
    survivor as f64 / fresh as f64
}

#[test]
fn cost_benefit_cleaning_is_cheap_under_skewed_rewrites() {
    let cost = |cleaning, hot_percent| cleaning_cost(64 * MIB, cleaning, hot_percent);
    assert!(cost(Cleaning::CostBenefit, 5) < 0.3);
    assert!(cost(Cleaning::CostBenefit, 10) < 0.56);
    assert!(cost(Cleaning::Greedy, 10) > 1.0);
}

#[test]
#[ignore = "takes minutes; prints the table in docs/internals/storage.md"]
fn cost_benefit_cleaning_is_never_much_worse_than_greedy() {
    for hot_percent in [5, 10, 20, 50] {
        let [greedy, cost_benefit] = [Cleaning::Greedy, Cleaning::CostBenefit]
            .map(|cleaning| cleaning_cost(1024 * MIB, cleaning, hot_percent));
        println!("{hot_percent}% hot: greedy {greedy:.3}, cost-benefit {cost_benefit:.3}");
        assert!(cost_benefit < 1.05 * greedy);
    }
}

/// A full 4 MiB device, from which every other page is then freed.
fn half_dead_device(owners: u32) -> Device {
    let mut device = Device::new(Config::new(4 * MIB, false));
    let share = 1016 / owners;
    for owner in (0..owners).map(VmId) {
        assert!(device.write(owner, Stream::Fresh, &pages(0..share)));
    }
    assert_eq!(device.log.poll_clean(device.now), None);
    for owner in (0..owners).map(VmId) {
        (0..share)
            .step_by(2)
            .for_each(|page| device.free(owner, Page(page)));
    }
    device
}

#[test]
fn nothing_is_cleaned_while_space_is_plentiful() {
    let mut device = Device::new(Config::new(64 * MIB, false));
    device.store(VM, &pages(0..1024));
    (0..1024)
        .step_by(2)
        .for_each(|page| device.free(VM, Page(page)));
    assert_eq!(device.log.poll_clean(device.now), None);
}

#[test]
fn a_skipped_segment_rests_and_is_then_offered_again() {
    let mut device = half_dead_device(1);
    let picks = (0..1000).take_while(|_| device.clean_one(VM, || false));
    assert_eq!(picks.count(), 254);
    assert_eq!(device.log.poll_clean(device.now), None);
    device.wait(SECOND);
    device.clean();
    assert!(!device.log.is_full());
}

#[test]
fn an_owner_that_does_not_clean_yields_to_one_that_does() {
    let mut device = half_dead_device(2);
    let stuck = device.log.poll_clean(device.now).unwrap();
    device.wait(SECOND);
    assert_eq!(device.log.poll_clean(device.now), Some(VmId(1 - stuck.0)));
}

#[test]
fn idle_owners_keep_no_more_segments_than_their_records_need() {
    let mut device = Device::new(Config::new(4 * MIB, false));
    for owner in (0..127).map(VmId) {
        assert!(device.write(owner, Stream::Fresh, &pages(0..1)));
        assert!(device.write(owner, Stream::Survivor, &pages(1..2)));
    }
    assert!(device.log.is_full());
    device.wait(SECOND);
    for owner in (127..250).map(VmId) {
        assert!(device.store(owner, &pages(0..4)));
    }
}

#[test]
fn two_hundred_vms_keep_rewriting_on_a_device_that_is_half_full() {
    let (mut device, mut rng) = (
        Device::new(Config::new(256 * MIB, false)),
        Rng::with_seed(1),
    );
    for _ in 0..30_000 {
        let batch = [(); 8].map(|()| (Page(rng.u32(0..290)), rng.u16(1..=4096)));
        device.wait(SECOND / 1000);
        assert!(device.store(VmId(rng.u32(0..200)), &batch));
    }
    assert!(device.log.used_bytes() > 120 * MIB);
}

#[test]
fn a_tiny_device_keeps_taking_rewrites_at_two_thirds_full() {
    let (mut device, mut rng) = (Device::new(Config::new(4 * MIB, false)), Rng::with_seed(1));
    for _ in 0..20_000 {
        device.wait(SECOND / 1000);
        assert!(device.store(VM, &[(Page(rng.u32(0..1200)), rng.u16(1..=4096))]));
    }
    assert!(device.log.used_bytes() > 4 * MIB * 64 / 100);
}
