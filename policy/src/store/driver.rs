//! What the store needs of whoever has the bytes and the devices.

use std::sync::Arc;
use std::time::Duration;

use super::{Address, Codec, Content, Draft, Membership, Move, Place, Purpose, Role, Source};
use super::{Space, TierId, TierStates};
use crate::migration::TierPrefetch;
use crate::pager::Fingerprint;
use crate::{Page, Time};

/// The most records that are in hand at once.
pub const BATCH_RECORDS: usize = 1024;

/// The slots after those take the stored pages that they are compared with.
pub(super) const SPARE_SLOTS: usize = 256;
pub const SLOTS: usize = BATCH_RECORDS + SPARE_SLOTS;

/// Which techniques are used. The default is what Ebb ships with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    pub codec: Codec,
    pub recompression: bool,
    pub deltas: bool,
    /// Whether remote RAM may have a page's only copy.
    pub remote_only: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            codec: Codec::Lz4,
            recompression: true,
            deltas: true,
            remote_only: false,
        }
    }
}

impl Options {
    /// Whether the pool may have zstd in place of lz4.
    pub fn has_two_codecs(self) -> bool {
        self.recompression && self.codec == Codec::Lz4
    }
}

/// Why records are written.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub role: Role,
    pub purpose: Purpose,
}

/// Background work whose CPU time is bounded for the whole host.
#[derive(Clone, Copy, Debug)]
pub enum Allowance {
    Recompression,
    Merging,
}

/// Works for one owner, on one thread.
///
/// It has [`SLOTS`] slots. Each holds a page, and beside that one encoding of it. A call that fails
/// leaves its work undone, and the driver reports the cause itself.
pub trait Driver: Sized {
    type Space: Space;

    fn now(&self) -> Time;

    fn options(&self) -> Options;

    /// The tiers that all owners share, as they are now.
    fn tiers(&self) -> TierStates;

    /// The slot holds the content of `page`.
    fn content(&self, slot: usize, page: Page) -> Content;

    /// Under the key of the owner of `space`.
    fn fingerprint(&self, space: &Self::Space, slot: usize) -> Fingerprint;

    /// Returns the length of the slot's new encoding, or `None` if the page is better left raw.
    fn compress(&mut self, slot: usize, codec: Codec) -> Option<usize>;

    /// Encodes the slot's changes against another. Returns their length, if they fit in `room_bytes`.
    fn diff(&mut self, slot: usize, base_slot: usize, room_bytes: usize) -> Option<usize>;

    /// Reads and verifies different pages, into the slots from `first_slot` on. Says which have come.
    fn read_pages(&mut self, sources: Vec<Source<Self::Space>>, first_slot: usize) -> Vec<bool>;

    /// The same for records as they are stored, from the first slot on. They are not verified, since
    /// their checksums go with them.
    fn read_records(&mut self, sources: Vec<Source<Self::Space>>) -> Vec<bool>;

    /// Writes some of `drafts`, from the first on, for the owner of `space`. Returns their places, or none
    /// if the tier is full or has failed.
    fn write(
        &mut self,
        space: &Self::Space,
        tier: TierId,
        why: Write,
        drafts: &[Draft],
    ) -> Vec<Place>;

    /// Gives back the space of the owner's freed records, and says which live ones should move for more.
    fn next_move(&mut self, tier: TierId) -> Move;

    /// The live records that share a segment with this one, itself included.
    fn segment_of(&mut self, address: Address) -> Vec<Address>;

    /// Some of the pages whose records have been in the pool for `age`. Each is named about once.
    fn cold_pages(&mut self, age: Duration) -> Vec<Page>;

    /// The shared store of the VM's group, which is made if there is none.
    fn join(&mut self) -> Option<Arc<Membership<Self::Space>>> {
        None
    }

    /// Does `work`, unless its allowance is used up. Returns whether it got anywhere.
    fn within(&mut self, _: Allowance, work: impl FnOnce(&mut Self) -> bool) -> bool {
        work(self)
    }

    /// Whether a remote may drop records to make room.
    fn may_lose_records(&self, _: TierId) -> bool {
        false
    }

    /// How pages in remote RAM are brought to flash, and the number of the owner's latest write there.
    fn tier_prefetch(&self) -> (TierPrefetch, u64) {
        (TierPrefetch::default(), 0)
    }
}
