//! Random lives of a device, with every answer checked by [`Device`].

use fastrand::Rng;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;

const OWNERS: u32 = 4;

#[derive(Clone, Debug)]
enum Step {
    Write(VmId, Vec<(Page, u16)>),
    FreePercent(u32),
    Clean,
    CleanSkipping(VmId),
    StartDiscard,
    EndDiscard(Index),
    Wait(Duration),
    Exit(VmId),
    Crash,
}

fn step() -> impl Strategy<Value = Step> {
    let owner = || (0..OWNERS).prop_map(VmId);
    let len = prop_oneof![1..=4096u16, select(vec![1, 512, 513, 4096])];
    let records = vec(((0..200u32).prop_map(Page), len), 1..40);
    prop_oneof![
        20 => (owner(), records).prop_map(|(owner, records)| Step::Write(owner, records)),
        3 => (0..70u32).prop_map(Step::FreePercent),
        6 => Just(Step::Clean),
        3 => owner().prop_map(Step::CleanSkipping),
        6 => Just(Step::StartDiscard),
        4 => any::<Index>().prop_map(Step::EndDiscard),
        6 => (0..1500u64).prop_map(|millis| Step::Wait(Duration::from_millis(millis))),
        1 => owner().prop_map(Step::Exit),
        1 => Just(Step::Crash),
    ]
}

prop_compose! {
    fn config()(
        capacity_bytes in 0..2 * MIB,
        segment_bytes in select(vec![4 << 10, 12 << 10, 16 << 10, 64 << 10, 256 << 10]),
        rotational: bool,
        cleaning in select(vec![Cleaning::Greedy, Cleaning::CostBenefit]),
        discards in select(vec![Discards::Each, Discards::Merged]),
    ) -> Config {
        Config { capacity_bytes, segment_bytes, rotational, cleaning, discards }
    }
}

fn apply(device: &mut Device, step: Step, rng: &mut Rng) {
    match step {
        Step::Write(owner, records) => _ = device.write(owner, Stream::Fresh, &records),
        Step::FreePercent(percent) => {
            for (owner, page, _) in device.live.clone().into_values() {
                if rng.u32(0..100) < percent {
                    device.free(owner, page);
                }
            }
        }
        Step::Clean => device.clean(),
        Step::CleanSkipping(owner) => _ = device.clean_one(owner, || rng.bool()),
        Step::StartDiscard => _ = device.start_discard(),
        Step::EndDiscard(_) if device.discarding.is_empty() => {}
        Step::EndDiscard(which) => {
            let at = which.index(device.discarding.len());
            device.log.handle_discarded(device.discarding.remove(at));
        }
        Step::Wait(span) => device.wait(span),
        Step::Exit(owner) => device.exit(owner),
        Step::Crash => device.crash(rng),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn live_records_are_never_overwritten_or_discarded_and_no_space_leaks(
        config in config(),
        steps in vec(step(), 1..150),
        seed: u64,
    ) {
        let (mut device, mut rng) = (Device::new(config), Rng::with_seed(seed));
        for step in steps {
            apply(&mut device, step, &mut rng);
            let lengths = device.live.values().map(|record| u64::from(record.2.padded_len()));
            prop_assert_eq!(device.log.used_bytes(), lengths.sum::<u64>());
        }
        apply(&mut device, Step::FreePercent(100), &mut rng);
        device.discard();
        while device.write(VM, Stream::Survivor, &[(Page(rng.u32(..)), 4096)]) {}
        prop_assert_eq!(device.log.used_bytes(), config.usable_bytes());
    }
}

/// Random steps seldom give one owner enough segments for a cold generation.
#[test]
fn a_large_owner_survives_skipped_cleaning_and_crashes() {
    let (mut device, mut rng) = (Device::new(Config::new(4 * MIB, false)), Rng::with_seed(1));
    let mut has_used_cold = false;
    for round in 1..20_000 {
        let batch = [(); 4].map(|()| (Page(rng.u32(0..1000)), rng.u16(1..=4096)));
        device.wait(SECOND / 100);
        assert!(device.store(VM, &batch));
        has_used_cold |= device.log.by_owner[&VM].open(Generation::Cold).is_some();
        match round % 1000 {
            0 => device.crash(&mut rng),
            500 => _ = device.clean_one(VM, || rng.bool()),
            _ => _ = device.discard(),
        }
    }
    assert!(has_used_cold);
    device.exit(VM);
    assert_eq!(device.log.space.free_bytes(), 4 * MIB);
}

#[test]
fn restore_refuses_overlaps_second_owners_and_impossible_extents() {
    let mut log = Log::new(Config::new(64 * MIB + 4096, false));
    let mut restore = |vm, offset, len| log.restore(VmId(vm), Page(0), Extent { offset, len });
    assert_eq!(restore(0, 1024, 513), Ok(()));
    let overlapping = [(512, 513), (1536, 1), (0, 4096)];
    let impossible = [(8193, 1), (8192, 0), (8192, 4097), (256 * KIB - 512, 513)];
    let outside = [(64 * MIB, 1), (u64::MAX - 511, 4096)];
    for (offset, len) in overlapping.into_iter().chain(impossible).chain(outside) {
        assert_eq!(restore(0, offset, len), Err(Overlap), "{offset}+{len}");
    }
    assert_eq!(restore(1, 8192, 1), Err(Overlap));
    assert_eq!(
        (restore(0, 512, 512), restore(0, 2048, 1)),
        (Ok(()), Ok(()))
    );
    assert_eq!(log.used_bytes(), 2048);
}
