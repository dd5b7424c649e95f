//! The model checker for records: two VMs of one group and their shared store, with the shipped options.
//!
//! From each of several pasts, with tiers that have room and with full ones, it runs every two threads
//! that could run together. It fails if a guest could read a wrong byte, at once or after a crash at any
//! step, or if a record is freed twice or never.

mod devices;
mod driver;
mod host;
mod search;

use std::collections::BTreeSet;

use self::devices::{Bytes, STORE};
use self::driver::Chore::{Clean, Compact, Drain, Merge, Recompress, Spill};
use self::driver::{LIKE_X, NOISE, X};
use self::host::Op::{self, Discard, Evict, Exit, LeaveGroup, Read, Tend, UsePool, Write};
use self::search::{Case, Flaw, Search};
use super::guards::{Guard, MISSING};
use super::{Codec, Entry, TierId};

const A: usize = 0;
const B: usize = 1;

#[rustfmt::skip]
const SHARED: &[Op] = &[Write(A, 0, X), Evict(A), Write(B, 0, X), Evict(B), Tend(A, Merge)];

#[rustfmt::skip]
const PASTS: &[&[&[Op]]] = &[
    &[&[UsePool(A), Write(A, 0, X), Evict(A)]],
    // Equal pages, of which none, one or both are stored.
    &[&[Write(A, 0, X), Write(A, 1, X), Write(B, 0, X), Write(B, 1, X)]],
    &[&[Write(A, 0, X), Evict(A), Write(B, 0, X), Write(B, 1, LIKE_X)]],
    &[&[UsePool(A), UsePool(B), Write(A, 0, X), Evict(A), Write(B, 0, X), Evict(B)]],
    &[&[Write(A, 0, X), Evict(A), Write(B, 0, X), Evict(B), Tend(A, Merge), UsePool(A), Write(A, 1, X)]],
    // The same under the next daemon, which knows neither fingerprints nor tags.
    &[SHARED, &[Write(A, 1, X), Write(B, 1, LIKE_X)]],
    &[&[Write(A, 0, X), Evict(A)], &[Write(B, 0, X), Evict(B), Tend(A, Merge)]],
    // A page that is about to get a delta, has one, or is about to get another.
    &[&[Write(A, 0, NOISE[0]), Evict(A), Write(A, 0, NOISE[1])]],
    &[&[Write(A, 0, NOISE[0]), Evict(A), Write(A, 0, NOISE[1]), Evict(A), Write(B, 0, NOISE[1])]],
    &[&[Write(A, 0, NOISE[0]), Evict(A), Write(A, 0, NOISE[1]), Evict(A), Write(A, 0, NOISE[2])]],
];

#[rustfmt::skip]
const THREADS: &[&[Op]] = &[
    &[Evict(A)],
    &[Evict(B)],
    &[Read(A, 0), Evict(A)],
    &[Read(B, 0), Tend(STORE, Clean)],
    &[Read(A, 0)],
    &[Write(A, 0, NOISE[2])],
    &[Discard(A, 0), Discard(B, 0)],
    &[Tend(A, Merge)],
    &[Tend(B, Merge)],
    &[Tend(A, Clean)],
    &[Tend(A, Compact)],
    &[Tend(A, Recompress), Tend(A, Spill)],
    &[Tend(STORE, Clean)],
    &[Tend(STORE, Recompress), Tend(STORE, Drain)],
    &[LeaveGroup(B), Tend(B, Merge)],
    &[Exit(B)],
];

/// Whether the daemon ever does these two at once.
fn may_overlap(this: Op, that: Op) -> bool {
    match (this, that) {
        (Evict(a), Evict(b)) | (Tend(a, _), Tend(b, _)) => a != b,
        (Exit(a), op) | (op, Exit(a)) => !matches!(
            op,
            Read(b, _) | Write(b, ..) | Discard(b, _) | Evict(b) | Tend(b, _) | LeaveGroup(b) if a == b
        ),
        _ => true,
    }
}

fn cases() -> impl Iterator<Item = Case> {
    let pairs =
        (0..THREADS.len()).flat_map(|at| THREADS[..at].iter().map(move |it| [*it, THREADS[at]]));
    let is_possible = |[these, those]: &[&[Op]; 2]| {
        (these.iter()).all(|this| those.iter().all(|that| may_overlap(*this, *that)))
    };
    pairs.filter(is_possible).flat_map(|threads| {
        PASTS.iter().flat_map(move |past| {
            [false, true].map(|are_tiers_full| Case {
                past,
                are_tiers_full,
                threads: threads.into(),
            })
        })
    })
}

fn search(without: Option<Guard>) -> Result<Search, (Flaw, Case)> {
    MISSING.set(without);
    let mut search = Search::default();
    for case in cases() {
        search.explore(&case).map_err(|flaw| (flaw, case))?;
    }
    Ok(search)
}

#[test]
fn no_interleaving_and_no_crash_loses_a_record_or_leaks_one() {
    let search = search(None).unwrap_or_else(|flawed| panic!("{flawed:?}"));
    println!("{} runs, {} crashes", search.runs, search.crashes.len());
    let mut seen = BTreeSet::new();
    for durable in &search.crashes {
        for (owner, map) in durable.maps.iter().enumerate() {
            let kind = |entry: &Entry| {
                (
                    owner == STORE,
                    entry.place().map(|it| it.tier_id()),
                    entry.codec().map(|it| it as u8),
                )
            };
            seen.extend(map.values().map(kind));
        }
    }
    for is_shared in [false, true] {
        assert!(seen.contains(&(is_shared, Some(TierId::Pool), Some(Codec::Zstd as u8))));
        assert!(seen.contains(&(is_shared, Some(devices::SSD), Some(Codec::Zstd as u8))));
    }
    let mut bytes = search.crashes.iter().flat_map(|it| it.bytes.values());
    assert!(bytes.any(|it| *it
        == Bytes::Delta {
            base: NOISE[0],
            new: NOISE[2]
        }));
}

#[test]
fn the_search_of_records_fails_without_any_one_guard() {
    for (guard, flaw) in [
        (Guard::CompareFingerprints, "a wrong byte"),
        (Guard::ClaimMoves, "a wrong byte"),
        (Guard::KeepRecordsBeingRead, "a wrong byte"),
        (Guard::CountReaders, "a wrong byte"),
        (Guard::KeepRestoredRecords, "a leak"),
        (Guard::KeepMembership, "a panic"),
        (Guard::RestoreBases, "a double free"),
        (Guard::ReleaseBases, "a leak"),
        (Guard::PublishBeforeFreeing, "a wrong byte"),
        (Guard::FreeLostMoves, "a leak"),
    ] {
        let found = search(Some(guard)).err().map(|(flaw, _)| flaw);
        assert_eq!(found, Some(flaw), "{guard:?}");
    }
}

#[test]
fn a_member_goes_through_its_entries_neither_for_a_new_shared_record_nor_for_one_that_moves() {
    const PAST: &[Op] = &[
        UsePool(A),
        UsePool(B),
        Write(A, 0, X),
        Write(A, 1, X),
        Evict(A),
        Write(B, 0, NOISE[0]),
        Evict(B),
        Tend(B, Merge),
    ];
    let host = search::after(&[PAST]).unwrap();
    host.devices.scans[B].set(0);
    for op in [
        Write(A, 0, NOISE[0]),
        Write(B, 1, X),
        Evict(A),
        Evict(B),
        // A record that has been read stays for one more round.
        Tend(STORE, Spill),
        Tend(STORE, Spill),
        Tend(B, Merge),
    ] {
        host.run(op, &|| {});
    }
    let stored = host.stored(B);
    assert_eq!(
        (
            stored.ssd,
            stored.pool,
            host.devices.records_in(devices::SSD, None).len()
        ),
        (2, 0, 2)
    );
    assert_eq!(host.devices.scans[B].get(), 0);
}
