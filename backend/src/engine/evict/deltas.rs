//! Evicts pages that have come back from flash, and have changed little or not at all since.

use std::io;

use ebb_policy::deltas::{self, DeltaOdds};
use ebb_policy::log::Stream;
use ebb_policy::{Page, Tier as Kind};
use foldhash::HashSet;

use super::publish::punch;
use super::write_back::WriteBack;
use crate::config::Codec;
use crate::format::entry::Entry;
use crate::sabotage::{crash_point, is_taken_out};
use crate::store::PageTable;

/// How many pages are compared with their bases at a time.
const PART_PAGES: usize = 256;

#[derive(Default)]
pub struct Comparer {
    odds: DeltaOdds,
}

impl Comparer {
    /// Punches the victims whose stored copies are still good, or are once their changes are written.
    /// Returns the others.
    pub fn evict(&mut self, worker: &mut WriteBack<'_>, victims: &[Page]) -> io::Result<Vec<Page>> {
        let session = worker.target.session;
        let fingerprints = worker.batch.fingerprints(session, victims)?;
        let write_cost = session.vm.tiers.shared.write_cost();
        let (mut pager, mut unchanged, mut changed) = (session.vm.pager(), Vec::new(), Vec::new());
        let (config, prefers_pool) = (&session.vm.config, pager.prefers_pool());
        let may_try = config.tuning.deltas && !config.remote_only;
        for (&page, fingerprint) in victims.iter().zip(fingerprints) {
            let is_wanted = |base: Entry| {
                let fits_pool = !matches!(
                    base,
                    Entry::Record {
                        codec: Codec::None,
                        ..
                    }
                );
                let len = base.place().map_or(0, |place| place.len().into());
                may_try
                    && !(prefers_pool && fits_pool)
                    && deltas::room_bytes(len, write_cost) > 0
                    && self.odds.poll_try()
            };
            let salvage = |table: &mut PageTable| table.keep_base(page, is_wanted);
            match is_taken_out!("compare") || pager.handle_content_with(page, fingerprint, salvage)
            {
                true => unchanged.push((page, None, None)),
                false => changed.push(page),
            }
        }
        let mut based = changed.clone();
        based.retain(|page| pager.map().base(*page).is_some());
        drop(pager);
        based.sort_unstable();
        let mut done = HashSet::default();
        let outcome = punch(session, unchanged).and_then(|()| {
            let mut parts = based.chunks(PART_PAGES);
            parts.try_for_each(|part| {
                self.write_deltas(worker, part)
                    .map(|pages| done.extend(pages))
            })
        });
        let mut pager = session.vm.pager();
        based
            .iter()
            .for_each(|page| pager.map_mut().release_base(*page));
        changed.retain(|page| !done.contains(page));
        outcome.map(|()| changed)
    }

    /// Returns the pages that need no other write.
    fn write_deltas(
        &mut self,
        worker: &mut WriteBack<'_>,
        pages: &[Page],
    ) -> io::Result<Vec<Page>> {
        let session = worker.target.session;
        let mut records = worker.batch.encode_deltas(session, pages)?;
        let mut small = records.iter().map(|it| it.page).peekable();
        pages
            .iter()
            .for_each(|page| self.odds.handle_try(small.next_if_eq(page).is_some()));
        let mut done = Vec::from_iter(records.iter().map(|it| it.page));
        for disk in session.vm.tiers.shared.writable_disks(Kind::Ssd) {
            if disk.info().kind == Kind::Ssd && !records.is_empty() {
                crash_point!("delta-encoded");
                records = worker.store_in(&*disk, Stream::Fresh, records)?;
            }
        }
        done.truncate(done.len() - records.len());
        Ok(done)
    }
}
