//! The index of a group's private records, which notices pages that may be equal.
//!
//! Hashes only nominate pages. Their fingerprints decide whether they are equal.

use std::sync::Arc;

use ebb_protocol::DedupGroup;
use parking_lot::Mutex;

use super::directory::{Directory, Listing, Member};
use crate::Page;
use crate::store::{ContentSum, Tag};

/// Of the records that have one sum, only so many are looked at. More are all equal, or made to collide.
const MAX_ALIKE: usize = 8;

/// The VMs whose pages may share records.
#[derive(Debug)]
pub struct Group {
    /// `None` for the pages of one VM.
    name: Option<DedupGroup>,
    /// Whether equal pages are stored once.
    pub(super) is_sharing: bool,
    /// By content sum.
    index: Mutex<Directory>,
}

impl Group {
    pub fn new(name: Option<DedupGroup>, is_sharing: bool) -> Self {
        Self {
            name,
            is_sharing,
            index: Mutex::default(),
        }
    }

    pub fn name(&self) -> Option<DedupGroup> {
        self.name
    }

    /// The group's store has a new record, so its equals should be merged.
    pub(super) fn handle_shared(&self, sum: ContentSum, tag: Tag) {
        self.index.lock().notify_all(sum.0, tag);
    }
}

/// One VM's place in a group.
#[derive(Debug)]
pub struct Seat {
    pub group: Arc<Group>,
    member: Member,
}

impl Seat {
    pub fn new(group: Arc<Group>) -> Self {
        let member = group.index.lock().join();
        Self { group, member }
    }

    /// Whether another page's record is known to have these hashes.
    pub fn has_twin(&self, page: Page, sum: ContentSum, tag: Tag) -> bool {
        let index = self.group.index.lock();
        self.others(&index, page, sum).any(|it| it.tag == tag)
    }

    /// Lists a private record, or notes its tag. Whichever of two alike records has to be read to tell
    /// more becomes due for merging. Returns whether anything has changed.
    pub fn list(&self, page: Page, sum: ContentSum, tag: Tag) -> bool {
        let (mut index, key, member) = (self.group.index.lock(), sum.0, self.member);
        match index.find(key, member, page) {
            _ if !self.group.is_sharing => return false,
            Some(old) if old.tag != Tag::UNKNOWN || tag == Tag::UNKNOWN => return false,
            Some(_) => _ = index.remove(key, member, page),
            None => {}
        }
        let alike = self
            .others(&index, page, sum)
            .find(|it| it.tag.may_equal(tag));
        match alike {
            Some(other) if other.tag != tag && tag != Tag::UNKNOWN => {
                index.notify(other.member, other.page)
            }
            Some(_) => index.notify(member, page),
            None => {}
        }
        index.insert(Listing {
            key,
            member,
            page,
            tag,
        });
        true
    }

    /// Returns the tag that it was listed with.
    pub fn unlist(&self, page: Page, sum: ContentSum) -> Option<Tag> {
        let listing = self.group.index.lock().remove(sum.0, self.member, page);
        listing.map(|it| it.tag)
    }

    pub fn tag_of(&self, page: Page, sum: ContentSum) -> Option<Tag> {
        let listing = self.group.index.lock().find(sum.0, self.member, page);
        listing.map(|it| it.tag)
    }

    /// Makes the page due for merging.
    pub fn nominate(&self, page: Page) {
        self.group.index.lock().notify(self.member, page);
    }

    pub fn take_due(&self, count: usize) -> Vec<Page> {
        self.group.index.lock().take_due(self.member, count)
    }

    fn others(
        &self,
        index: &Directory,
        page: Page,
        sum: ContentSum,
    ) -> impl Iterator<Item = Listing> {
        let is_other = move |it: &Listing| (it.member, it.page) != (self.member, page);
        index.with_key(sum.0).filter(is_other).take(MAX_ALIKE)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.group.index.lock().leave(self.member);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each of these pages meets a record with its sum, as one in 16 does among a tebibyte of them.
    #[test]
    fn pages_that_have_only_their_sums_in_common_are_no_twins() {
        let group = Arc::new(Group::new(None, true));
        let [first, second] = [(); 2].map(|()| Seat::new(Arc::clone(&group)));
        let tag = |vm: u32, number: u32| Tag::of(&[vm, number].map(u32::to_le_bytes).concat());
        let mut twins = 0;
        for number in 0..10_000 {
            let (page, sum) = (Page(number), ContentSum(number));
            first.list(page, sum, tag(0, number));
            assert!(second.has_twin(page, sum, tag(0, number)));
            twins += usize::from(second.has_twin(page, sum, tag(1, number)));
            second.list(page, sum, tag(1, number));
        }
        assert!(twins < 10, "{twins}");
        assert_eq!(second.take_due(usize::MAX).len(), twins);
    }
}
