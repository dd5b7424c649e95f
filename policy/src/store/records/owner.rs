//! What a VM and a shared store have in common: a set of records, and a say in where those go.

use std::time::Duration;

use ebb_protocol::control::ByTier;

use super::{Records, Space};
use crate::locality::{Disks, Layout};
use crate::pager::{PageMap, PageState, Pager};
use crate::store::guards::{Guard, has};
use crate::store::{Address, Codec, Draft, Entry};
use crate::{Page, Time};

/// What upkeep goes by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    /// The records that are their pages' only copies.
    pub stored: ByTier,
    pub is_held: bool,
    /// Whether it has a batch of victims to evict, and whether faults wait for that.
    pub is_evicting: bool,
    pub wants_room: bool,
    pub wants_dense_codec: bool,
    /// Whether neither its guest nor its pool is short of RAM.
    pub has_spare_ram: bool,
    /// Running totals.
    pub loaded_pages: u64,
    pub evicted_pages: u64,
}

impl Outlook {
    /// The codec for new records. Zstd is slow to write, so no fault is made to wait for it.
    pub fn codec(&self, usual: Codec) -> Codec {
        match self.wants_dense_codec && !self.wants_room {
            true => Codec::Zstd,
            false => usual,
        }
    }
}

pub trait Owner {
    type Space: Space;

    fn records(&self) -> &Records<Self::Space>;

    /// For work that changes no entry.
    fn records_mut(&mut self) -> &mut Records<Self::Space>;

    /// For work that changes which tier serves `page`.
    fn edit<T>(&mut self, page: Page, edit: impl FnOnce(&mut Records<Self::Space>) -> T) -> T;

    fn outlook(&self) -> Outlook;

    /// Whether the page's records are being read for a guest, and so cannot move.
    fn is_being_read(&self, page: Page) -> bool;

    /// Whether the page has no other copy than its record.
    fn is_evicted(&self, _page: Page) -> bool {
        true
    }

    /// Frees the record of a page that is resident, which may be out of date. Returns whether it did.
    fn drop_if_resident(&mut self, _page: Page) -> bool {
        false
    }

    /// Frees up to `count` such records. Returns how many.
    fn drop_resident(&mut self, _count: usize) -> usize {
        0
    }

    /// Whether a record that stays in the pool when it is loaded has been since this was last asked.
    fn take_use(&mut self, _page: Page) -> bool {
        false
    }

    /// Splits pages between SSD and hard disk, and orders them for each log.
    fn layout(&mut self, pages: &[Page], _hdd_latency: Option<Duration>, _now: Time) -> Layout {
        let mut ssd = pages.to_vec();
        ssd.sort_unstable();
        Layout {
            ssd,
            hdd: Vec::new(),
        }
    }

    /// Whether a record on a hard disk is part of a sequence, and so in its right place.
    fn is_in_sequence(&self, _page: Page) -> bool {
        false
    }

    /// Makes `new` the entry of a page whose content it stands for, if that `is_current` and the page is
    /// not being read. Otherwise it frees the record. Returns whether the entry has changed.
    fn replace(&mut self, page: Page, new: Entry, is_current: bool) -> bool {
        let has_moved = is_current
            && !(self.is_being_read(page) && has(Guard::KeepRecordsBeingRead))
            && self.edit(page, |records| records.insert(page, new));
        if !has_moved && has(Guard::FreeLostMoves) {
            self.records_mut().free(page, new);
        }
        has_moved
    }

    /// Gives the page a draft's replica and its place in the group's index, if the draft `is_current`.
    /// Otherwise it frees the replica.
    fn settle(&mut self, draft: &Draft, is_current: bool) {
        let page = draft.page;
        match draft.replica {
            Some(_) if is_current => self.edit(page, |it| it.set_replica(page, draft.replica)),
            Some(place) => self.records().space().free(Address::replica(page, place)),
            None => {}
        }
        if is_current && draft.entry().and_then(Entry::codec).is_some() {
            self.records().shares().learn(draft);
        }
    }
}

impl<S: Space> Owner for Pager<Records<S>> {
    type Space = S;

    fn records(&self) -> &Records<S> {
        self.map()
    }

    fn records_mut(&mut self) -> &mut Records<S> {
        self.map_mut()
    }

    fn edit<T>(&mut self, page: Page, edit: impl FnOnce(&mut Records<S>) -> T) -> T {
        self.edit_entry(page, edit)
    }

    fn outlook(&self) -> Outlook {
        Outlook {
            stored: self.evicted_pages(),
            is_held: self.is_held(),
            is_evicting: self.needs_evictor(),
            wants_room: self.wants_room(),
            wants_dense_codec: self.wants_dense_codec(),
            has_spare_ram: self.spare_pages() > 0
                && !self.is_squeezed()
                && self.map().pool_pages() <= self.grant().pool_pages / 2,
            loaded_pages: self.counts().loaded_pages,
            evicted_pages: self.counts().evicted_pages,
        }
    }

    fn is_being_read(&self, page: Page) -> bool {
        self.state(page) == PageState::Loading
    }

    fn is_evicted(&self, page: Page) -> bool {
        self.state(page) == PageState::Absent
    }

    fn drop_if_resident(&mut self, page: Page) -> bool {
        self.drop_copy(page)
    }

    fn drop_resident(&mut self, count: usize) -> usize {
        self.drop_copies(count)
    }

    fn layout(&mut self, pages: &[Page], hdd_latency: Option<Duration>, now: Time) -> Layout {
        let disks = hdd_latency.map(|hdd_latency| Disks {
            hdd_latency,
            hdd_share: self.grant().hdd_share,
        });
        self.arrange(pages, disks, now)
    }

    fn is_in_sequence(&self, page: Page) -> bool {
        !self.belongs_on_ssd(page)
    }
}
