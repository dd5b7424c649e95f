//! The model's driver. Other threads may run before and after each of its reads and writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::devices::{Bytes, SSD, Value, View, spot_of};
use super::host::Host;
use crate::pager::Fingerprint;
use crate::store::{Address, Codec, Content, ContentSum, Draft, Driver, Form, Membership, Move};
use crate::store::{Options, Place, Purpose, Source, Tag, TierId, TierState, TierStates, Write};
use crate::{Page, Tier, Time};

/// These two have the same content sum and the same tag.
pub const X: Value = 2;
pub const LIKE_X: Value = 3;
/// No codec shrinks these. They differ so little that one is a delta of another.
pub const NOISE: [Value; 3] = [100, 102, 104];

/// What the tiers ask of an upkeep. It merges whatever is due in any case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    Merge,
    Clean,
    Spill,
    Compact,
    Recompress,
    Drain,
}

pub struct Modelled<'a> {
    pub host: &'a Host,
    pub view: View,
    pub pause: &'a dyn Fn(),
    /// Until the tiers have asked for it.
    pub chore: Chore,
    pub pages: BTreeMap<usize, Value>,
    pub encodings: BTreeMap<usize, Bytes>,
}

pub fn fingerprint(value: Value) -> Fingerprint {
    Fingerprint([value; 16])
}

fn checksum(page: Page, value: Value) -> u32 {
    ContentSum(u32::from(value / 2)).checksum(page)
}

impl Modelled<'_> {
    fn between_pauses<T>(
        &mut self,
        is_empty: bool,
        work: impl FnOnce(&mut Self) -> Vec<T>,
    ) -> Vec<T> {
        if is_empty {
            return Vec::new();
        }
        (self.pause)();
        let outcome = work(self);
        (self.pause)();
        outcome
    }

    fn take_records_for(&mut self, chore: Chore, tier: TierId) -> Option<Vec<Address>> {
        (self.chore == chore).then(|| {
            self.chore = Chore::Merge;
            self.view.1.records_in(tier, Some(self.view.0))
        })
    }
}

impl Driver for Modelled<'_> {
    type Space = View;

    fn now(&self) -> Time {
        Time(0)
    }

    fn options(&self) -> Options {
        Options::default()
    }

    /// A drain moves records from the pool, since there is only one disk.
    fn tiers(&self) -> TierStates {
        let is_full = !self.view.1.has_room(SSD, 0);
        let ssd = TierState {
            is_short: is_full,
            is_full,
            write_cost: Some(1.0),
            ..TierState::new(SSD, Tier::Ssd)
        };
        let draining = (self.chore == Chore::Drain).then_some(TierState {
            takes_writes: false,
            is_draining: true,
            ..TierState::new(TierId::Pool, Tier::Pool)
        });
        TierStates([ssd].into_iter().chain(draining).collect())
    }

    fn content(&self, slot: usize, page: Page) -> Content {
        match self.pages[&slot] {
            0 => Content::Filled(0),
            value => Content::Data {
                checksum: checksum(page, value),
                tag: Tag(1),
            },
        }
    }

    fn fingerprint(&self, _: &View, slot: usize) -> Fingerprint {
        fingerprint(self.pages[&slot])
    }

    fn compress(&mut self, slot: usize, codec: Codec) -> Option<usize> {
        let value = self.pages[&slot];
        self.encodings.insert(slot, Bytes::Whole(value));
        (!NOISE.contains(&value)).then_some(2048 / codec as usize)
    }

    fn diff(&mut self, slot: usize, base_slot: usize, _: usize) -> Option<usize> {
        let (new, base) = (self.pages[&slot], self.pages[&base_slot]);
        self.encodings.insert(slot, Bytes::Delta { base, new });
        (NOISE.contains(&new) && NOISE.contains(&base)).then_some(128)
    }

    fn read_pages(&mut self, sources: Vec<Source<View>>, first_slot: usize) -> Vec<bool> {
        self.between_pauses(sources.is_empty(), |driver| {
            let read = |(source, slot): (&Source<View>, usize)| {
                let value = driver.view.1.decode(source.entry, source.base);
                let value =
                    value.filter(|it| source.entry.checksum() == Some(checksum(source.page, *it)));
                value
                    .map(|value| driver.pages.insert(slot, value))
                    .is_some()
            };
            sources.iter().zip(first_slot..).map(read).collect()
        })
    }

    /// Space that is free reads as some other page.
    fn read_records(&mut self, sources: Vec<Source<View>>) -> Vec<bool> {
        self.between_pauses(sources.is_empty(), |driver| {
            for (slot, source) in sources.iter().enumerate() {
                let bytes = driver
                    .view
                    .1
                    .bytes_at(source.entry)
                    .unwrap_or(Bytes::Whole(255));
                driver.encodings.insert(slot, bytes);
                let (Bytes::Whole(value) | Bytes::Delta { new: value, .. }) = bytes;
                driver.pages.insert(slot, value);
            }
            vec![true; sources.len()]
        })
    }

    fn write(&mut self, space: &View, tier: TierId, why: Write, drafts: &[Draft]) -> Vec<Place> {
        let reserve = match why.purpose {
            Purpose::Store => 0,
            Purpose::Merge => 1,
            Purpose::Compact => 2,
        };
        self.between_pauses(!space.1.has_room(tier, reserve), |driver| {
            let write = |draft: &Draft| {
                let len = draft
                    .len
                    .try_into()
                    .ok()
                    .filter(|_| space.1.has_room(tier, reserve))?;
                let place = space.allocate(tier, draft.page, len);
                let bytes = match draft.form {
                    Form::RAW => Bytes::Whole(driver.pages[&draft.slot]),
                    _ => driver.encodings[&draft.slot],
                };
                space
                    .1
                    .change(|it| _ = it.bytes.insert(spot_of(place), bytes));
                Some(place)
            };
            drafts.iter().map_while(write).collect()
        })
    }

    fn next_move(&mut self, tier: TierId) -> Move {
        let compaction = if tier == SSD {
            Chore::Clean
        } else {
            Chore::Compact
        };
        let compact = self.take_records_for(compaction, tier).map(Move::Compact);
        let spill = || self.take_records_for(Chore::Spill, tier).map(Move::Spill);
        compact.or_else(spill).unwrap_or(Move::None)
    }

    fn segment_of(&mut self, address: Address) -> Vec<Address> {
        vec![address]
    }

    fn cold_pages(&mut self, _: Duration) -> Vec<Page> {
        let cold = self.take_records_for(Chore::Recompress, TierId::Pool);
        cold.iter().flatten().map(|it| it.page).collect()
    }

    fn join(&mut self) -> Option<Arc<Membership<View>>> {
        self.host.join(self.view.0)
    }
}
