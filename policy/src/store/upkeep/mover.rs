//! The steps of a move.

use parking_lot::Mutex;

use crate::Page;
use crate::store::draft::compress_all;
use crate::store::write::Writer;
use crate::store::{Allowance, BATCH_RECORDS, Content, Draft, Driver, Form, Owner, Source, Tag};

pub struct Mover<'a, D, O: Owner> {
    pub driver: &'a mut D,
    pub owner: &'a Mutex<O>,
}

impl<'a, D: Driver, O: Owner<Space = D::Space>> Mover<'a, D, O> {
    pub fn new(driver: &'a mut D, owner: &'a Mutex<O>) -> Self {
        Self { driver, owner }
    }

    pub fn writer(&mut self) -> Writer<'_, D, O> {
        Writer::new(self.driver, self.owner)
    }

    /// Does `work`, unless its allowance is used up. Returns whether it got anywhere.
    pub fn within(
        &mut self,
        allowance: Allowance,
        work: impl FnOnce(&mut Mover<'_, D, O>) -> bool,
    ) -> bool {
        let owner = self.owner;
        (self.driver).within(allowance, |driver| work(&mut Mover::new(driver, owner)))
    }

    /// Moves the records of some of `pages` as they are, within their tier or out of the pool. Returns
    /// whether `write` found a place for any.
    pub fn copy(
        &mut self,
        pages: &[Page],
        write: impl FnOnce(&mut Writer<'_, D, O>, &mut [Draft]),
    ) -> bool {
        let mut sources = self.claim(pages);
        sources.iter_mut().for_each(|it| it.replica = None);
        let drafts = self.read_records(sources);
        self.finish(drafts, write)
    }

    /// The same for a move to another tier, which no delta makes. A replica is read in place of its disk.
    pub fn copy_whole(
        &mut self,
        pages: &[Page],
        write: impl FnOnce(&mut Writer<'_, D, O>, &mut [Draft]),
    ) -> bool {
        let mut sources = self.claim(pages);
        sources.retain(|it| it.base.is_none());
        let drafts = self.read_records(sources);
        self.finish(drafts, write)
    }

    /// The same, where each page is written whole in place of its delta and its base.
    pub fn fold(
        &mut self,
        pages: &[Page],
        write: impl FnOnce(&mut Writer<'_, D, O>, &mut [Draft]),
    ) -> bool {
        let mut drafts = self.read_pages(pages);
        let codec = self
            .owner
            .lock()
            .outlook()
            .codec(self.driver.options().codec);
        compress_all(self.driver, &mut drafts, codec, false);
        self.finish(drafts, write)
    }

    fn read_records(&mut self, mut sources: Vec<Source<D::Space>>) -> Vec<Draft> {
        let mut drafts = Vec::new();
        sources.retain_mut(|source| {
            let (page, entry) = (source.page, source.entry);
            let own = entry
                .place()
                .zip(entry.checksum())
                .filter(|_| source.lease.is_none());
            source.base = None;
            drafts.extend(own.map(|(place, checksum)| Draft {
                form: Form::of(entry),
                len: place.len().into(),
                ..Draft::raw(page, drafts.len(), checksum, Tag::UNKNOWN)
            }));
            own.is_some()
        });
        let mut have_come = self.driver.read_records(sources).into_iter();
        drafts.retain(|_| have_come.next() == Some(true));
        drafts
    }

    /// Claims and reads some of `pages`, whole and raw.
    pub fn read_pages(&mut self, pages: &[Page]) -> Vec<Draft> {
        let sources = self.claim(pages);
        let pages = Vec::from_iter(sources.iter().map(|it| it.page));
        let have_come = self.driver.read_pages(sources, 0);
        let draft = |(slot, page): (usize, Page)| match self.driver.content(slot, page) {
            Content::Data { checksum, tag } => Some(Draft::raw(page, slot, checksum, tag)),
            Content::Filled(_) => None,
        };
        let read = pages
            .into_iter()
            .enumerate()
            .filter(|(slot, _)| have_come[*slot]);
        read.filter_map(draft).collect()
    }

    /// Writes and publishes drafts. Returns whether `write` found a place for any.
    pub fn finish(
        &mut self,
        mut drafts: Vec<Draft>,
        write: impl FnOnce(&mut Writer<'_, D, O>, &mut [Draft]),
    ) -> bool {
        if drafts.is_empty() {
            return false;
        }
        write(&mut self.writer(), &mut drafts);
        for draft in &drafts {
            let mut owner = self.owner.lock();
            let is_claimed = owner.records().is_claimed(draft.page);
            let is_current = match draft.entry() {
                Some(entry) => owner.replace(draft.page, entry, is_claimed),
                None => is_claimed,
            };
            owner.settle(draft, is_current);
        }
        drafts.iter().any(|it| it.place.or(it.replica).is_some())
    }

    /// Ends the claims of the last move. No page may be given twice.
    fn claim(&mut self, pages: &[Page]) -> Vec<Source<D::Space>> {
        let mut owner = self.owner.lock();
        owner.records_mut().end_claims();
        let claim =
            |&page| (!owner.is_being_read(page)).then(|| owner.records_mut().claim(page))?;
        pages.iter().take(BATCH_RECORDS).filter_map(claim).collect()
    }
}
