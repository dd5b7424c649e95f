//! Drives a log as the daemon does, and checks each answer against a plain list of live records.

use std::collections::HashMap;

use fastrand::Rng;

use super::*;

pub struct Device {
    pub log: Log,
    pub now: Time,
    /// By offset.
    pub live: BTreeMap<u64, (VmId, Page, Extent)>,
    pub discarding: Vec<Range<u64>>,
    /// The bytes written for each stream, padding included.
    pub written_bytes: [u64; 2],
    places: HashMap<(VmId, Page), Extent>,
    config: Config,
}

impl Device {
    pub fn new(config: Config) -> Self {
        Self {
            log: Log::new(config),
            now: Time::default(),
            live: BTreeMap::new(),
            discarding: Vec::new(),
            written_bytes: [0; 2],
            places: HashMap::new(),
            config,
        }
    }

    pub fn wait(&mut self, span: Duration) {
        self.now = self.now + span;
    }

    /// Writes as many of `records` as there is room for, and frees their earlier copies.
    /// Returns whether that was all of them.
    pub fn write(&mut self, owner: VmId, stream: Stream, mut records: &[(Page, u16)]) -> bool {
        while !records.is_empty() {
            let (was_full, mut extents) = (self.log.is_full(), Vec::new());
            let Some(range) = (self.log).append(owner, stream, records, self.now, &mut extents)
            else {
                assert!(was_full && extents.is_empty());
                return false;
            };
            self.check_write(owner, &range, &extents);
            self.written_bytes[stream as usize] += range.end - range.start;
            for (&(page, len), &extent) in records.iter().zip(&extents) {
                assert_eq!(extent.len, len);
                self.free(owner, page);
                self.live.insert(extent.offset, (owner, page, extent));
                self.places.insert((owner, page), extent);
            }
            records = &records[extents.len()..];
        }
        true
    }

    /// Cleans for as long as the log asks, then writes fresh records.
    pub fn store(&mut self, owner: VmId, records: &[(Page, u16)]) -> bool {
        self.clean();
        self.write(owner, Stream::Fresh, records)
    }

    pub fn free(&mut self, owner: VmId, page: Page) {
        if let Some(extent) = self.places.remove(&(owner, page)) {
            self.live.remove(&extent.offset);
            self.log.free(extent, self.now);
        }
    }

    pub fn clean(&mut self) {
        for _ in 0..10_000 {
            let Some(owner) = self.log.poll_clean(self.now) else {
                return;
            };
            assert!(self.clean_one(owner, || true));
        }
        panic!("cleaning does not end");
    }

    /// Moves those records of the owner's best segment that `should_move` agrees to.
    pub fn clean_one(&mut self, owner: VmId, mut should_move: impl FnMut() -> bool) -> bool {
        let mut picked = Vec::new();
        if !self.log.pick_cleaning(owner, self.now, &mut picked) {
            return false;
        }
        let segment = self.live.range(self.segment_at(picked[0].1.offset));
        let expected = segment.map(|(_, &(owner, page, extent))| (owner, page, extent.bytes()));
        assert!(expected.eq(picked.iter().map(|&(page, at)| (owner, page, at.bytes()))));
        picked.retain(|_| should_move());
        let records: Vec<_> = picked.iter().map(|&(page, at)| (page, at.len)).collect();
        self.write(owner, Stream::Survivor, &records);
        true
    }

    pub fn start_discard(&mut self) -> bool {
        let Some(range) = self.log.poll_discard(self.now) else {
            return false;
        };
        self.assert_unused(&range);
        self.discarding.push(range);
        true
    }

    /// Does all the discards that are due, and returns them.
    pub fn discard(&mut self) -> Vec<Range<u64>> {
        while self.start_discard() {}
        for range in &self.discarding {
            self.log.handle_discarded(range.clone());
        }
        std::mem::take(&mut self.discarding)
    }

    pub fn exit(&mut self, owner: VmId) {
        self.log.remove_owner(owner, self.now);
        self.live.retain(|_, record| record.0 != owner);
        self.places.retain(|key, _| key.0 != owner);
    }

    pub fn crash(&mut self, rng: &mut Rng) {
        let mut records: Vec<_> = self.live.values().copied().collect();
        rng.shuffle(&mut records);
        self.log = Log::new(self.config);
        self.discarding.clear();
        for (owner, page, extent) in records {
            self.log.restore(owner, page, extent).unwrap();
            assert_eq!(self.log.restore(owner, page, extent), Err(Overlap));
        }
    }

    fn check_write(&self, owner: VmId, range: &Range<u64>, extents: &[Extent]) {
        self.assert_unused(range);
        let segment = self.segment_at(range.start);
        assert!(range.start.is_multiple_of(4096) && range.end <= segment.end);
        let neighbour = self.live.range(segment).next();
        assert!(neighbour.is_none_or(|(_, record)| record.0 == owner));
        let mut end = range.start;
        for extent in extents {
            assert_eq!(extent.offset, end);
            end = extent.bytes().end;
        }
        assert_eq!(range.end, end.next_multiple_of(4096));
    }

    /// Nothing live lies in `range`, and no discard in flight covers any of it.
    fn assert_unused(&self, range: &Range<u64>) {
        assert!(range.start < range.end && range.end <= self.config.capacity_bytes);
        if let Some((_, (_, _, extent))) = self.live.range(..range.end).next_back() {
            assert!(
                extent.bytes().end <= range.start,
                "{range:?} hits {extent:?}"
            );
        }
        for other in &self.discarding {
            assert!(other.end <= range.start || range.end <= other.start);
        }
    }

    fn segment_at(&self, offset: u64) -> Range<u64> {
        let size = u64::from(self.config.segment_bytes);
        offset / size * size..(offset / size + 1) * size
    }
}
