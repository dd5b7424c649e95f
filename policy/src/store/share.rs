//! Finds or makes a shared record for pages that may have equals.
//!
//! Members do not wait for each other. If two write the same content at once, both refer to the record
//! that is listed first, and the other is freed.

use foldhash::HashMap;
use parking_lot::Mutex;

use super::draft::compress_all;
use super::driver::SPARE_SLOTS;
use super::records::Match;
use super::write::Writer;
use super::{BATCH_RECORDS, Codec, ContentSum, Draft, Driver, Membership, Purpose, Records};
use super::{SharedStore, Space, TierId};
use crate::Page;
use crate::pager::{Fingerprint, Pager};

/// A whole page that may have an equal.
#[derive(Clone, Copy, Debug)]
pub struct Twin {
    pub draft: Draft,
    /// Whether a new shared record would go to the pool first.
    pub is_for_pool: bool,
    /// Whether an equal record that is on a device should move to the pool for its sake.
    pub is_wanted_in_pool: bool,
}

/// Takes the drafts that have the hashes of another, or of a stored page, out of `drafts`.
pub fn take_twins<S: Space>(
    pager: &Mutex<Pager<Records<S>>>,
    drafts: &mut Vec<Draft>,
) -> Vec<Draft> {
    let Some(lookup) = pager.lock().map().shares().lookup() else {
        return Vec::new();
    };
    let mut counts: HashMap<ContentSum, u32> = HashMap::default();
    for draft in &*drafts {
        *counts.entry(draft.sum()).or_default() += 1;
    }
    let is_twin = |it: &mut Draft| counts[&it.sum()] > 1 || lookup.has_twin(it);
    drafts.extract_if(.., is_twin).collect()
}

/// Says of each twin whether the store has its equal now. The caller must insert or free the entries
/// that it gets, before it lets go of `membership`.
pub fn share<D: Driver>(
    driver: &mut D,
    membership: Option<&Membership<D::Space>>,
    twins: &[Twin],
    codec: Codec,
) -> Vec<Match> {
    let Some(membership) = membership else {
        return vec![Match::Unknown; twins.len()];
    };
    let store = membership.store();
    let hash = |it: &Twin| driver.fingerprint(store.space(), it.draft.slot);
    let fingerprints = Vec::from_iter(twins.iter().map(hash));
    let new = write_missing(driver, membership, twins, &fingerprints, codec);
    learn_fingerprints(driver, membership, twins);
    let refer =
        |(twin, fingerprint): (&Twin, &Fingerprint)| membership.refer(&twin.draft, *fingerprint);
    let matches = Vec::from_iter(twins.iter().zip(&fingerprints).map(refer));
    promote(driver, store, twins, &matches, &new, codec);
    new.into_iter().for_each(|record| store.release(record));
    matches
}

/// Writes a record for each sum that has none. Returns a reference to each.
fn write_missing<D: Driver>(
    driver: &mut D,
    membership: &Membership<D::Space>,
    twins: &[Twin],
    fingerprints: &[Fingerprint],
    codec: Codec,
) -> Vec<Page> {
    let (store, mut new) = (membership.store(), HashMap::default());
    let (mut for_pool, mut for_devices) = (Vec::new(), Vec::new());
    for (
        Twin {
            draft, is_for_pool, ..
        },
        fingerprint,
    ) in twins.iter().zip(fingerprints)
    {
        if !new.contains_key(&draft.sum())
            && let Some(record) = store.allocate(draft, *fingerprint)
        {
            new.insert(draft.sum(), record);
            match is_for_pool {
                true => for_pool.push(draft.renamed(record)),
                false => for_devices.push(draft.renamed(record)),
            }
        }
    }
    for (mut drafts, is_for_pool) in [(for_pool, true), (for_devices, false)] {
        compress_all(driver, &mut drafts, codec, is_for_pool);
        let mut writer = Writer::new(driver, store.catalog());
        writer.anywhere(&mut drafts, is_for_pool);
        writer.in_reserves(&mut drafts);
        drafts.iter().for_each(|draft| membership.publish(draft));
    }
    let mut records = Vec::from_iter(new.into_values());
    records.sort_unstable();
    records
}

/// Reads the records that an earlier daemon wrote, whose fingerprints went with it.
fn learn_fingerprints<D: Driver>(
    driver: &mut D,
    membership: &Membership<D::Space>,
    twins: &[Twin],
) {
    let store = membership.store();
    let mut sums = Vec::from_iter(twins.iter().map(|it| it.draft.sum()));
    sums.sort_unstable();
    sums.dedup();
    let leases = Vec::from_iter(
        sums.into_iter()
            .filter_map(|sum| store.lease_if_unknown(sum)),
    );
    for leases in leases.chunks(SPARE_SLOTS) {
        let sources = leases.iter().map(|lease| lease.source()).collect();
        let have_come = driver.read_pages(sources, BATCH_RECORDS);
        for ((lease, has_come), slot) in leases.iter().zip(have_come).zip(BATCH_RECORDS..) {
            if has_come {
                lease.set_fingerprint(driver.fingerprint(store.space(), slot));
            }
        }
    }
}

/// Moves records from devices to the pool, where that is wanted. They are written from their equals, so
/// nothing is read. The `new` ones have just been refused there.
fn promote<D: Driver>(
    driver: &mut D,
    store: &SharedStore<D::Space>,
    twins: &[Twin],
    matches: &[Match],
    new: &[Page],
    codec: Codec,
) {
    let wanted = twins.iter().zip(matches).filter_map(|(twin, found)| {
        let record = found.record().filter(|_| twin.is_wanted_in_pool)?;
        let may_move = new.binary_search(&record).is_err() && store.is_on_device(record);
        may_move.then(|| twin.draft.renamed(record))
    });
    let mut drafts = Vec::from_iter(wanted);
    drafts.sort_by_key(|it| it.page);
    drafts.dedup_by_key(|it| it.page);
    compress_all(driver, &mut drafts, codec, true);
    Writer::new(driver, store.catalog()).to(TierId::Pool, Purpose::Store, &mut drafts);
    drafts.iter().for_each(|draft| store.replace(draft));
}
