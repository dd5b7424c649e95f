//! Compresses the pool's cold records again. lz4 is quick to write and to read back, which suits a page
//! that soon returns. zstd takes about a quarter less RAM, which suits one that does not.

use std::io;
use std::time::Duration;

use ebb_policy::log::Stream;
use ebb_policy::pager::PageMap;

use super::batch::Record;
use super::write_back::WriteBack;
use crate::config::Codec;
use crate::engine::vm::Vm;
use crate::format::entry::Entry;
use crate::sabotage::crash_point;
use crate::store::tiers::within_allowance;

/// When a record is cold. Where the pool is worth zstd, all are.
const COLD_AFTER: Duration = Duration::from_secs(30);

/// After this many pages in a row that zstd cannot shrink either, it tries only one in so many.
const MAX_MISSES: usize = 8;

/// The codec for a VM's new records. Zstd is slow to write, so no fault is made to wait for it.
pub fn codec_of(vm: &Vm) -> Codec {
    let pager = vm.pager();
    match pager.wants_dense_codec() && !pager.wants_room() {
        true => Codec::Zstd,
        false => vm.config.codec,
    }
}

/// Returns whether there were any cold records.
pub fn recompress(worker: &mut WriteBack<'_>) -> io::Result<bool> {
    let target = worker.target.clone();
    let (vm, pool) = (&target.session.vm, &target.tiers().pool);
    let age = match vm.pager().wants_dense_codec() {
        true => Duration::ZERO,
        false => COLD_AFTER,
    };
    if !vm.has_two_codecs() || pool.used_frames() == 0 || vm.pager().is_held() {
        return Ok(false);
    }
    let work = || {
        let mut pages = pool.poll_cold(age);
        let (has_any, pager) = (!pages.is_empty(), target.pager());
        pages.retain(|page| {
            matches!(
                pager.map().entry(*page),
                Some(Entry::Record {
                    codec: Codec::Lz4,
                    ..
                })
            )
        });
        drop(pager);
        let mut records = worker.batch.load(&target, &pages)?;
        records.retain_mut(|record| {
            let old = record.origin.and_then(Entry::place);
            worker.batch.compress(record, Codec::Zstd);
            old.is_some_and(|old| record.len < old.len().into())
        });
        if !records.is_empty() {
            crash_point!("recompressed");
        }
        worker
            .store_in(&**pool, Stream::Survivor, records)
            .map(|_| has_any)
    };
    within_allowance(&vm.tiers.shared.recompression, work).unwrap_or(Ok(false))
}

/// Gives zstd a try at the records that lz4 could not shrink, which the pool would not take otherwise.
pub fn compress_harder(worker: &mut WriteBack<'_>, records: &mut [Record]) {
    if !worker.target.session.vm.has_two_codecs() {
        return;
    }
    let mut misses = 0;
    for record in records.iter_mut().filter(|record| record.is_raw()) {
        if misses < MAX_MISSES || misses % MAX_MISSES == 0 {
            worker.batch.compress(record, Codec::Zstd);
        }
        misses = if record.is_raw() { misses + 1 } else { 0 };
    }
}
