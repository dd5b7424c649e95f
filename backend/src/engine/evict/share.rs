//! Gives pages that may have an equal a reference to a shared record, in place of a record of their own.

use std::io;
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::pager::{Fingerprint, PageMap};
use ebb_policy::{Class, Page, Tier as Kind};
use foldhash::{HashMap, HashSet};

use super::batch::Record;
use super::publish::punch;
use super::recompress::{codec_of, compress_harder};
use super::write_back::WriteBack;
use crate::config::Codec;
use crate::engine::session::Session;
use crate::format::entry::{Entry, ShareId};
use crate::sabotage::{crash_point, is_taken_out};
use crate::store::codec::ContentSum;
use crate::store::dedup::{Index, SharedStore};
use crate::store::reader::Wanted;

/// Another member may be waiting for a slow disk. Pages that are stored privately meanwhile are merged later.
const LONGEST_WAIT: Duration = Duration::from_millis(50);

/// Tells which pages of one batch are worth comparing.
pub struct Twins<'a> {
    session: &'a Session,
    index: Option<Arc<Index>>,
    store: Option<Arc<SharedStore>>,
    in_batch: HashSet<ContentSum>,
}

impl<'a> Twins<'a> {
    pub fn new(session: &'a Session) -> Self {
        let index = session.vm.pager().map().shares().index().cloned();
        Self {
            session,
            index,
            store: session.shared_store(false).map(|(_, store)| store),
            in_batch: HashSet::default(),
        }
    }

    /// Whether another page, stored or earlier in the batch, has the same content sum.
    pub fn exist(&mut self, page: Page, checksum: u32) -> bool {
        let (Some(index), sum) = (&self.index, ContentSum::of(page, checksum)) else {
            return false;
        };
        let is_own_record = || {
            let pager = self.session.vm.pager();
            let own = pager.map().entry(page).and_then(Entry::checksum);
            own == Some(checksum) && pager.map().shares().is_indexed(page)
        };
        self.store.as_ref().is_some_and(|store| store.contains(sum))
            || !self.in_batch.insert(sum)
            || index.contains(sum) && !is_own_record()
    }
}

/// A reference to the shared record of each sum, for as long as a batch is matched against them.
struct Candidates<'a> {
    store: &'a Arc<SharedStore>,
    by_sum: HashMap<ContentSum, Page>,
}

impl Drop for Candidates<'_> {
    fn drop(&mut self) {
        self.by_sum
            .values()
            .for_each(|record| self.store.release(*record));
    }
}

/// A whole page that is being shared.
struct Twin {
    record: Record,
    fingerprint: Fingerprint,
    /// Whether a new shared record would go to the pool first.
    is_for_pool: bool,
    /// Whether the shared record with its sum is on a device, and moves to the pool for its sake.
    promotes: bool,
}

/// Takes uncompressed records, of victims or of stored pages. Returns those that are not shared now.
pub fn share(worker: &mut WriteBack<'_>, records: Vec<Record>) -> io::Result<Vec<Record>> {
    let session = worker.target.session;
    let joined = (!records.is_empty()).then(|| session.shared_store(true));
    let Some((id, store)) = joined.flatten() else {
        return Ok(records);
    };
    let mut twins = describe(worker, &store, records);
    let mut candidates = Candidates {
        store: &store,
        by_sum: HashMap::default(),
    };
    find_or_write(worker, &mut candidates, &mut twins)?;
    crash_point!("share-written");
    learn_fingerprints(worker, &candidates)?;
    refer(session, id, &candidates, twins)
}

fn describe(worker: &WriteBack<'_>, store: &SharedStore, records: Vec<Record>) -> Vec<Twin> {
    let hash = |record: &Record| store.keys().fingerprints.of(worker.batch.bytes_of(record));
    let fingerprints = Vec::from_iter(records.iter().map(hash));
    let pager = worker.target.session.vm.pager();
    let (prefers_pool, is_critical) = (
        pager.prefers_pool(),
        pager.class() == Class::LatencyCritical,
    );
    let twin = |(record, fingerprint): (Record, Fingerprint)| {
        let is_for_pool = match record.origin {
            Some(_) => pager.map().tier(record.page) == Some(Kind::Pool),
            None => prefers_pool,
        };
        Twin {
            record,
            fingerprint,
            is_for_pool,
            // A victim that has a shared copy is here only because the guest has waited for that.
            promotes: is_for_pool
                && (is_critical || pager.map().is_shared(record.page))
                && store.is_on_device(record.sum()),
        }
    };
    records.into_iter().zip(fingerprints).map(twin).collect()
}

/// Finds the record of each sum, and writes those that there are none for.
fn find_or_write(
    worker: &mut WriteBack<'_>,
    candidates: &mut Candidates<'_>,
    twins: &mut [Twin],
) -> io::Result<()> {
    let (store, codec) = (candidates.store, codec_of(&worker.target.session.vm));
    let may_write = twins
        .iter()
        .any(|it| it.promotes || !store.contains(it.record.sum()));
    let writing = may_write
        .then(|| store.writing.try_lock_for(LONGEST_WAIT))
        .flatten();
    let (mut for_pool, mut for_devices, mut promoted) = (Vec::new(), Vec::new(), Vec::new());
    for twin in twins {
        let sum = twin.record.sum();
        if candidates.by_sum.contains_key(&sum) {
            continue;
        }
        let found = store.find(sum);
        let new = || {
            writing
                .as_ref()
                .and_then(|_| store.allocate(twin.fingerprint))
        };
        let Some(number) = found.or_else(new) else {
            continue;
        };
        candidates.by_sum.insert(sum, number);
        let is_promoted = || {
            twin.promotes
                && writing.is_some()
                && store.fingerprint(number) == Some(twin.fingerprint)
        };
        let list = match found {
            Some(_) if is_promoted() => &mut promoted,
            Some(_) => continue,
            None if twin.is_for_pool => &mut for_pool,
            None => &mut for_devices,
        };
        // Before the record is copied, since the page falls back on it if the store has no room.
        worker.batch.compress(&mut twin.record, codec);
        if twin.is_for_pool && codec == Codec::Lz4 {
            compress_harder(worker, slice::from_mut(&mut twin.record));
        }
        let origin = found.and_then(|_| store.pager().map().entry(number));
        list.push(twin.record.renamed(number, origin));
    }
    let new = Vec::from_iter(for_pool.iter().chain(&for_devices).map(|it| it.page));
    let written = worker.on_shared(Arc::clone(store), |worker| {
        worker.store_in_pool(promoted)?;
        worker.store(for_pool, true)?;
        worker.store(for_devices, false)
    });
    new.into_iter().for_each(|number| store.list(number));
    written.map(drop)
}

/// Reads the records that an earlier daemon wrote, whose fingerprints went with it.
fn learn_fingerprints(worker: &mut WriteBack<'_>, candidates: &Candidates<'_>) -> io::Result<()> {
    let store = candidates.store;
    let unknown = candidates
        .by_sum
        .values()
        .filter(|it| store.fingerprint(**it).is_none());
    let wanted = unknown.map(|record| Wanted::shared(store.lease(*record)));
    worker.batch.read_pages(
        worker.target.session,
        wanted.collect(),
        |record, content| {
            store.set_fingerprint(record, store.keys().fingerprints.of(content));
        },
    )
}

/// Makes each page's entry a reference, if its candidate is equal to it. Returns the others' records.
fn refer(
    session: &Session,
    share: ShareId,
    candidates: &Candidates<'_>,
    twins: Vec<Twin>,
) -> io::Result<Vec<Record>> {
    let (store, mut victims, mut left) = (candidates.store, Vec::new(), Vec::new());
    for Twin {
        record,
        fingerprint,
        ..
    } in twins
    {
        let (page, sum) = (record.page, record.sum());
        let candidate = candidates.by_sum.get(&sum).copied();
        let known = candidate.and_then(|number| store.fingerprint(number));
        let is_equal = known == Some(fingerprint) || is_taken_out!("share-compare");
        let Some(number) = candidate.filter(|it| is_equal && store.add_reference(*it, sum)) else {
            let mut pager = session.vm.pager();
            if let Some(entry @ Entry::Record { .. }) = record.origin
                && known.is_some()
                && !is_equal
                && pager.map().entry(page) == Some(entry)
            {
                pager.map_mut().shares_mut().mark_distinct(page, entry);
            }
            left.push(record);
            continue;
        };
        let new = Entry::Shared {
            share,
            record: number,
            checksum: sum.checksum(page),
        };
        match record.origin {
            Some(old) => _ = session.vm.pager().handle_moved(page, old, new),
            None => victims.push((page, Some(new), None)),
        }
    }
    punch(session, victims).map(|()| left)
}
