use fastrand::Rng;

use super::*;
use crate::Time;

const MIB: u64 = 1 << 20;
const CAPACITY: u64 = 128 * MIB;

fn micros(count: u64) -> Time {
    Time(count * 1000)
}

#[test]
fn a_hard_disk_seeks_except_for_short_skips_forward() {
    let mut disk = HardDisk::default();
    assert_eq!(disk.read(0..150_000, Time(0)), micros(9000));
    assert_eq!(disk.write(150_000..300_000, Time(0)), micros(10_000));
    assert_eq!(disk.read(450_000..600_000, Time(0)), micros(12_000));
    assert_eq!(disk.read(0..150_000, Time(0)), micros(21_000));
    assert_eq!(
        disk.read(CAPACITY..CAPACITY + 150_000, micros(50_000)),
        micros(59_000)
    );
}

#[test]
fn ssd_reads_overlap_each_other_but_wait_behind_writes_and_discards() {
    let mut ssd = Ssd::new(SsdConfig::new(CAPACITY));
    assert_eq!(ssd.read(0..512, Time(0)), Time(82_048));
    assert_eq!(ssd.read(4096..8192, Time(0)), Time(84_096));
    ssd.write(0..MIB, Time(0));
    assert!(ssd.read(0..512, Time(0)) > micros(1100));
    ssd.discard(0..MIB, Time(0));
    assert!(ssd.read(0..512, Time(0)) > micros(2100));
}

/// Fills the device, discards all above `kept_bytes`, and rewrites the rest at random.
fn rewritten(kept_bytes: u64, request_bytes: u64) -> (f64, Time) {
    let (mut ssd, mut rng) = (Ssd::new(SsdConfig::new(CAPACITY)), Rng::with_seed(1));
    ssd.write(0..CAPACITY, Time(0));
    let mut now = ssd.discard(kept_bytes..CAPACITY, Time(0));
    for _ in 0..3 * CAPACITY / request_bytes {
        let start = rng.u64(0..kept_bytes / request_bytes) * request_bytes;
        now = ssd.write(start..start + request_bytes, now);
    }
    (ssd.counts().write_amplification(), now)
}

#[test]
fn small_random_writes_are_amplified_and_whole_erase_blocks_are_not() {
    assert!(rewritten(CAPACITY, 4096).0 > 4.0);
    assert_eq!(rewritten(CAPACITY, MIB).0, 1.0);
}

#[test]
fn discarding_makes_later_writes_cheaper() {
    let (discarded, full) = (rewritten(CAPACITY / 2, 4096), rewritten(CAPACITY, 4096));
    assert!(discarded.0 < 1.3 && discarded.1 < full.1);
}
