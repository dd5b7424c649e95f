use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;

const FRAME: u64 = FRAME_BYTES as u64;
const PACKINGS: [Packing; 2] = [Packing::Pairs, Packing::Classes];

/// A packer beside a plain account of the file, which checks each of its answers.
struct Pool {
    packer: Packer,
    live: BTreeMap<u64, (Page, Slot)>,
    /// The frames that were written and not punched since.
    resident: BTreeSet<u64>,
    stored: u32,
}

impl Pool {
    fn new(packing: Packing) -> Self {
        Self {
            packer: Packer::new(packing),
            live: BTreeMap::new(),
            resident: BTreeSet::new(),
            stored: 0,
        }
    }

    fn assert_nothing_live_in(&self, range: Range<u64>) {
        if let Some((_, (_, slot))) = self.live.range(..range.end).next_back() {
            assert!(bytes(*slot).end <= range.start, "{range:?} hits {slot:?}");
        }
    }

    fn store(&mut self, len: u16) -> Slot {
        self.stored += 1;
        self.place(Page(self.stored), len)
    }

    fn place(&mut self, page: Page, len: u16) -> Slot {
        let slot = self.packer.allocate(page, len);
        assert_eq!(slot.len, len);
        self.assert_nothing_live_in(bytes(slot));
        self.live.insert(slot.offset, (page, slot));
        self.resident.extend(frames(bytes(slot)));
        slot
    }

    fn free(&mut self, slot: Slot) {
        self.live.remove(&slot.offset).unwrap();
        self.packer.free(slot);
    }

    fn slots(&self) -> Vec<Slot> {
        self.live.values().map(|&(_, slot)| slot).collect()
    }

    fn live_frames(&self) -> BTreeSet<u64> {
        let slots = self.live.values();
        slots.flat_map(|&(_, slot)| frames(bytes(slot))).collect()
    }

    fn release(&mut self) {
        while let Some(range) = self.packer.poll_release() {
            assert_eq!((range.start % FRAME, range.end % FRAME), (0, 0));
            self.assert_nothing_live_in(range.clone());
            self.resident.retain(|at| !range.contains(&(at * FRAME)));
        }
        assert_eq!(self.resident, self.live_frames());
        assert_eq!(self.packer.used_frames(), self.resident.len() as u64);
    }

    fn spill(&mut self, count: usize) {
        let mut records = Vec::new();
        self.packer.oldest(count, &mut records);
        assert!(records.len() >= count.min(self.live.len()));
        for record in records {
            assert_eq!(self.live[&record.1.offset], record);
            self.free(record.1);
        }
    }

    /// Moves records until none is offered, and returns how many it moved.
    fn compact(&mut self, count: usize) -> usize {
        let mut moved = 0;
        loop {
            let mut records = Vec::new();
            self.packer.sparsest(count, &mut records);
            if records.is_empty() {
                return moved;
            }
            moved += records.len();
            assert!(moved <= 3 * self.live.len(), "moving does not converge");
            for (page, slot) in records {
                assert_eq!(self.live[&slot.offset], (page, slot));
                self.place(page, slot.len);
                self.free(slot);
            }
        }
    }

    fn crash(&mut self, packing: Packing, rng: &mut Rng) {
        let mut records: Vec<_> = self.live.values().copied().collect();
        rng.shuffle(&mut records);
        self.packer = Packer::new(packing);
        for (page, slot) in records {
            self.packer.restore(page, slot).unwrap();
            assert_eq!(self.packer.restore(page, slot), Err(Overlap));
        }
        // The records say nothing of the frames above them, so those are the caller's to punch.
        let last = self.live_frames().pop_last();
        self.resident.retain(|&frame| Some(frame) <= last);
    }

    fn free_at_random(&mut self, percent: u32, rng: &mut Rng) {
        for slot in self.slots() {
            if rng.u32(0..100) < percent {
                self.free(slot);
            }
        }
    }

    /// Pages stored for each frame held.
    fn ratio(&mut self) -> f64 {
        self.release();
        self.live.len() as f64 / self.packer.used_frames() as f64
    }
}

fn bytes(slot: Slot) -> Range<u64> {
    slot.offset..slot.offset + u64::from(slot.len)
}

fn frames(bytes: Range<u64>) -> Range<u64> {
    bytes.start / FRAME..bytes.end.div_ceil(FRAME)
}

#[derive(Clone, Debug)]
enum Step {
    Store { len: u16, count: usize },
    Free(Index),
    FreePercent(u32),
    Release,
    Spill(usize),
    Compact(usize),
    Crash(Packing),
}

fn packing() -> impl Strategy<Value = Packing> {
    prop_oneof![Just(Packing::Pairs), Just(Packing::Classes)]
}

fn step() -> impl Strategy<Value = Step> {
    let edges = prop::sample::select(vec![1, 32, 33, 2047, 2048, 2049, 4095, 4096]);
    let len = prop_oneof![1..=4096u16, edges];
    prop_oneof![
        10 => (len, 1..60usize).prop_map(|(len, count)| Step::Store { len, count }),
        5 => any::<Index>().prop_map(Step::Free),
        2 => (0..=100u32).prop_map(Step::FreePercent),
        2 => Just(Step::Release),
        1 => (0..50usize).prop_map(Step::Spill),
        2 => (1..50usize).prop_map(Step::Compact),
        1 => packing().prop_map(Step::Crash),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn live_records_are_never_overlapped_or_punched(
        packing in packing(),
        steps in prop::collection::vec(step(), 1..100),
        seed: u64,
    ) {
        let (mut pool, mut rng) = (Pool::new(packing), Rng::with_seed(seed));
        for step in steps {
            match step {
                Step::Store { len, count } => (0..count).for_each(|_| _ = pool.store(len)),
                Step::Free(_) if pool.live.is_empty() => {}
                Step::Free(which) => pool.free(*which.get(&pool.slots())),
                Step::FreePercent(percent) => pool.free_at_random(percent, &mut rng),
                Step::Release => pool.release(),
                Step::Spill(count) => pool.spill(count),
                Step::Compact(count) => _ = pool.compact(count),
                Step::Crash(packing) => pool.crash(packing, &mut rng),
            }
            prop_assert!(pool.packer.used_frames() >= pool.resident.len() as u64);
        }
        pool.spill(usize::MAX);
        pool.release();
        prop_assert!(pool.resident.is_empty());
        prop_assert_eq!(pool.store(100).offset, 0);
    }
}

#[test]
fn restore_refuses_overlaps_and_impossible_slots() {
    let mut packer = Packer::new(Packing::Classes);
    let mut restore = |offset, len| packer.restore(Page(0), Slot { offset, len });
    assert_eq!(restore(1000, 100), Ok(()));
    let overlapping = [(901, 100), (1099, 1), (1010, 10), (900, 300)];
    let impossible = [(5000, 0), (5000, 4097), (32_700, 100), (u64::MAX - 9, 1)];
    for (offset, len) in overlapping.into_iter().chain(impossible) {
        assert_eq!(restore(offset, len), Err(Overlap), "{offset}+{len}");
    }
    assert_eq!((restore(900, 100), restore(1100, 1)), (Ok(()), Ok(())));
    assert_eq!(packer.used_frames(), 1);
}

#[test]
fn an_empty_frame_counts_until_it_is_released() {
    for packing in PACKINGS {
        let mut packer = Packer::new(packing);
        let slots = [0, 1, 2].map(|page| packer.allocate(Page(page), 4096));
        packer.free(slots[1]);
        assert_eq!(packer.used_frames(), 3);
        assert_eq!(packer.poll_release(), Some(4096..8192));
        assert_eq!((packer.used_frames(), packer.poll_release()), (2, None));
    }
}

#[test]
fn the_oldest_slabs_spill_first_and_whole() {
    for packing in PACKINGS {
        let mut pool = Pool::new(packing);
        let slots: Vec<Slot> = (0..48).map(|_| pool.store(2048)).collect();
        // The first slab takes a record again, which makes it the youngest.
        pool.free(slots[0]);
        pool.store(2048);
        let mut records = Vec::new();
        pool.packer.oldest(3, &mut records);
        let spilled: Vec<Slot> = records.iter().map(|&(_, slot)| slot).collect();
        assert_eq!(spilled, slots[16..32]);
    }
}

#[test]
fn sparse_restored_slabs_are_drained() {
    let (mut pool, mut rng) = (Pool::new(Packing::Pairs), Rng::with_seed(1));
    (0..1000).for_each(|_| _ = pool.store(256));
    pool.crash(Packing::Classes, &mut rng);
    assert_eq!(pool.compact(64), 1000);
    assert!(pool.ratio() > 15.0);
}

/// The sizes that lz4 gave for real pages, at every sixteenth from the smallest to the largest.
const MEASURED_SIZES: [(&str, [u16; 17]); 3] = [
    (
        "Python heap",
        [
            31, 288, 763, 925, 984, 1025, 1056, 1091, 1131, 1217, 1360, 1406, 1450, 1536, 1617,
            1704, 3361,
        ],
    ),
    (
        "source text",
        [
            928, 1587, 1731, 1825, 1891, 1954, 2010, 2064, 2108, 2156, 2206, 2253, 2303, 2355,
            2435, 2556, 2983,
        ],
    ),
    (
        "executables",
        [
            77, 864, 1421, 1731, 1992, 2301, 2465, 2625, 2818, 3019, 3133, 3207, 3267, 3329, 3392,
            3489, 4096,
        ],
    ),
];

/// Pages a frame: when filled, after 70% are freed, and after moving what is offered.
fn ratios(packing: Packing, sizes: &[u16]) -> [f64; 3] {
    let (mut pool, mut rng) = (Pool::new(packing), Rng::with_seed(1));
    for _ in 0..20_000 {
        let part = rng.usize(1..sizes.len());
        pool.store(rng.u16(sizes[part - 1]..=sizes[part]));
    }
    let filled = pool.ratio();
    assert_eq!(pool.compact(64), 0);
    pool.free_at_random(70, &mut rng);
    let thinned = pool.ratio();
    pool.compact(64);
    [filled, thinned, pool.ratio()]
}

#[test]
fn the_default_packs_real_sizes_tighter_and_moving_undoes_fragmentation() {
    for (name, sizes) in MEASURED_SIZES {
        let (pairs, default) = (
            ratios(Packing::Pairs, &sizes),
            ratios(Packing::default(), &sizes),
        );
        println!("{name}: pairs {pairs:.2?}, classes {default:.2?}");
        assert!(default[0] > pairs[0] && default[2] > pairs[2]);
        for [filled, thinned, moved] in [pairs, default] {
            assert!(moved > thinned && moved > 0.8 * filled);
        }
    }
}
