//! Finds the pages of several VMs by a key, so that news of one record reaches only those that it concerns.

use std::collections::{BTreeMap, BTreeSet};

use crate::Page;
use crate::store::Tag;

/// A VM's number in one directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member(u16);

/// It takes 12 bytes, and about 20 in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listing {
    pub key: u32,
    pub member: Member,
    pub page: Page,
    pub tag: Tag,
}

#[derive(Debug, Default)]
pub struct Directory {
    listings: BTreeSet<Listing>,
    /// Each member's pages that are due for a look.
    queues: BTreeMap<Member, BTreeSet<Page>>,
}

impl Directory {
    pub fn join(&mut self) -> Member {
        let mut numbers = (0..=u16::MAX).map(Member);
        let member = numbers.find(|it| !self.queues.contains_key(it));
        let member = member.expect("a host has far fewer VMs");
        self.queues.insert(member, BTreeSet::new());
        member
    }

    /// Its listings must be gone, if others go on using the directory.
    pub fn leave(&mut self, member: Member) {
        self.queues.remove(&member);
    }

    pub fn find(&self, key: u32, member: Member, page: Page) -> Option<Listing> {
        let listing = |tag| Listing {
            key,
            member,
            page,
            tag,
        };
        let tags = listing(Tag(0))..=listing(Tag(u16::MAX));
        self.listings.range(tags).next().copied()
    }

    pub fn with_key(&self, key: u32) -> impl Iterator<Item = Listing> {
        with_key(&self.listings, key)
    }

    /// The page must not be listed under that key.
    pub fn insert(&mut self, listing: Listing) {
        self.listings.insert(listing);
    }

    pub fn remove(&mut self, key: u32, member: Member, page: Page) -> Option<Listing> {
        let listing = self.find(key, member, page)?;
        self.listings.take(&listing)
    }

    pub fn notify(&mut self, member: Member, page: Page) {
        self.queues.entry(member).or_default().insert(page);
    }

    /// Notifies the pages that have this key, and may have this tag.
    pub fn notify_all(&mut self, key: u32, tag: Tag) {
        for it in with_key(&self.listings, key).filter(|it| it.tag.may_equal(tag)) {
            self.queues.entry(it.member).or_default().insert(it.page);
        }
    }

    /// Up to `count` of the member's pages that have been notified, in order.
    pub fn take_due(&mut self, member: Member, count: usize) -> Vec<Page> {
        let queue = self.queues.entry(member).or_default();
        std::iter::from_fn(|| queue.pop_first())
            .take(count)
            .collect()
    }
}

fn with_key(listings: &BTreeSet<Listing>, key: u32) -> impl Iterator<Item = Listing> {
    let first = Listing {
        key,
        member: Member(0),
        page: Page(0),
        tag: Tag(0),
    };
    listings
        .range(first..)
        .copied()
        .take_while(move |it| it.key == key)
}
