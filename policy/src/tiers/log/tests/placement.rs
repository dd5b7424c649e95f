//! Where appends go.

use super::*;

#[test]
fn records_are_packed_at_sectors_and_writes_at_blocks() {
    let (mut log, mut extents) = (Log::new(Config::new(64 * MIB, false)), Vec::new());
    let records = [(Page(0), 100), (Page(1), 513), (Page(2), 4096)];
    let mut append = || log.append(VM, Stream::Fresh, &records, Time(0), &mut extents);
    assert_eq!((append(), append()), (Some(0..8192), Some(8192..16384)));
    let offsets: Vec<u64> = extents.iter().map(|extent| extent.offset).collect();
    assert_eq!(offsets, [0, 512, 1536, 8192, 8704, 9728]);
}

#[test]
fn the_largest_segment_is_addressed_to_its_last_sector() {
    let mut device = Device::new(Config {
        segment_bytes: 4 << 20,
        ..Config::new(16 * MIB, false)
    });
    let records: Vec<_> = (0..8192).map(|page| (Page(page), 512)).collect();
    assert!(device.write(VM, Stream::Fresh, &records));
    (0..8000).for_each(|page| device.free(VM, Page(page)));
    assert!(device.clean_one(VM, || true));
}

#[test]
fn only_the_cleaner_may_use_the_reserve() {
    let mut device = Device::new(Config::new(4 * MIB, false));
    assert!(!device.write(VM, Stream::Fresh, &pages(0..1024)));
    assert!(device.log.is_full());
    assert_eq!(device.log.used_bytes(), 4 * MIB - 32 * KIB);
    assert!(device.write(VM, Stream::Survivor, &pages(0..4)));
}

#[test]
fn on_a_hard_disk_vms_that_write_in_turn_each_get_adjacent_segments() {
    let mut device = Device::new(Config::new(256 * MIB, true));
    for batch in 0..40 {
        for vm in 0..3 {
            device.store(VmId(vm), &pages(batch * 64..(batch + 1) * 64));
        }
    }
    let records: Vec<_> = device.live.values().collect();
    let runs =
        records.chunk_by(|a, b| (a.0, a.1.0 + 1, a.2.bytes().end) == (b.0, b.1.0, b.2.offset));
    assert_eq!(runs.count(), 3);
}

#[test]
fn a_terabyte_device_needs_no_state_for_its_free_space() {
    let mut device = Device::new(Config::new(1 << 40, false));
    assert!(device.store(VM, &pages(0..100)));
    assert_eq!(device.log.segments.len(), 2);
}
