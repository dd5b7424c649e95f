//! What is discarded, and when.

use super::*;

fn fresh_device(discards: Discards) -> Device {
    let mut device = Device::new(Config {
        discards,
        ..Config::new(256 * MIB, false)
    });
    device.log.assume_discarded();
    device
}

fn total_bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

#[test]
fn freed_neighbours_go_in_one_discard_when_merged() {
    for (discards, count) in [
        (Discards::Merged, 1),
        (Discards::Each, 16),
        (Discards::Off, 0),
    ] {
        let mut device = fresh_device(discards);
        device.store(VM, &pages(0..1024));
        (0..1024).for_each(|page| device.free(VM, Page(page)));
        device.wait(3 * SECOND);
        let ranges = device.discard();
        assert_eq!(ranges.len(), count);
        assert!(count == 0 || total_bytes(&ranges) == 4 * MIB);
    }
}

#[test]
fn space_that_is_soon_rewritten_is_discarded_only_once_writing_stops() {
    let mut device = fresh_device(Discards::Merged);
    for _ in 0..100 {
        device.store(VM, &pages(0..256));
        device.wait(SECOND / 10);
        assert_eq!(device.discard(), []);
    }
    (0..256).for_each(|page| device.free(VM, Page(page)));
    device.wait(2 * SECOND);
    assert_eq!(total_bytes(&device.discard()), MIB + 256 * KIB);
}

#[test]
fn a_trickle_of_writes_does_not_hold_back_a_large_discard() {
    let mut device = fresh_device(Discards::Merged);
    device.store(VM, &pages(0..8192));
    (0..8192).for_each(|page| device.free(VM, Page(page)));
    let mut discarded_bytes = 0;
    for _ in 0..6 {
        device.store(VM, &pages(0..64));
        device.wait(SECOND / 2);
        discarded_bytes += total_bytes(&device.discard());
    }
    assert!(discarded_bytes >= 30 * MIB);
}

#[test]
fn an_exited_vms_space_is_discarded_at_once() {
    let mut device = fresh_device(Discards::Merged);
    device.store(VM, &pages(0..100));
    device.store(VmId(1), &pages(0..100));
    device.exit(VM);
    assert_eq!(device.log.poll_discard(device.now), Some(0..512 * KIB));
    assert_eq!(device.log.used_bytes(), 400 * KIB);
}

#[test]
fn a_used_device_is_discarded_in_bounded_runs_that_leave_room_to_write() {
    for capacity_bytes in [4 * MIB, 1024 * MIB] {
        let mut device = Device::new(Config::new(capacity_bytes, false));
        device.wait(2 * SECOND);
        assert!(device.start_discard() && !device.log.is_full());
        let ranges = device.discard();
        assert_eq!(total_bytes(&ranges), capacity_bytes);
        assert!(ranges.iter().all(|run| run.end - run.start <= 64 * MIB));
    }
}

#[test]
fn a_burst_allocates_seldom_and_what_it_leaves_unused_is_discarded() {
    let mut device = fresh_device(Discards::Merged);
    let (mut allocated_bytes, mut allocations) = (0, 0);
    for segment in 0..400 {
        device.store(VM, &pages(segment * 64..(segment + 1) * 64));
        if device.log.used_bytes() > allocated_bytes {
            allocated_bytes = device.log.allocate_ahead(allocated_bytes).end;
            allocations += 1;
        }
    }
    assert!(allocations <= 6, "{allocations}");
    device.wait(3 * SECOND);
    let unused_bytes = allocated_bytes - device.log.used_bytes();
    assert!(unused_bytes > 0);
    assert_eq!(total_bytes(&device.discard()), unused_bytes);
}
