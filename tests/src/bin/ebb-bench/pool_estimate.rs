//! The least that a compressed pool in the kernel would cost: its fault, and decompression.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, PAGE_BYTES};
use ebb_tests::guest::KvmGuest;
use ebb_tests::procfs;

use crate::bench::{micros, time};
use crate::fixture::{Shape, ensure_nearly_all};
use crate::kernel_settings::{Advice, PageSize, Setting};
use crate::sample::Sample;

/// A huge page would take one fault for 512 pages, which no pool can.
const SMALL_PAGES: Setting = Setting {
    page_size: PageSize::Small,
    advice: Advice::Normal,
};

pub fn sample(shape: Shape, content: Content, seed: u64) -> Result<Sample> {
    let decoding = decoding_time(shape, content, seed)?;
    let fault = fresh_faults(shape)?;
    Ok(Sample {
        micros: fault.micros + micros(decoding),
        cpu_micros: fault.cpu_micros + micros(decoding),
        p50: fault.p50.map(|time| time + decoding),
        p99: fault.p99.map(|time| time + decoding),
    })
}

/// Only writes: a read would map the zero page, and the write would then fault again.
fn fresh_faults(shape: Shape) -> Result<Sample> {
    let mut guest = KvmGuest::boot(SMALL_PAGES.vmm(shape))?;
    let status = format!("/proc/{}/status", guest.vmm_pid()?);
    let before = procfs::bytes(&status, "RssAnon")?;
    let sample = Sample::of_job(&mut guest, shape.fill(Content::Same))?;
    let new_bytes = procfs::bytes(&status, "RssAnon")? - before;
    ensure_nearly_all("the bytes faulted in", new_bytes, shape.bytes())?;
    Ok(sample)
}

/// The mean for a page, in a scattered order.
fn decoding_time(shape: Shape, content: Content, seed: u64) -> Result<Duration> {
    let mut guest = KvmGuest::boot(shape.vmm())?;
    guest.run(shape.fill(content).seed(seed))?;
    let (span, ram) = (guest.span(0..shape.pages())?, guest.ram()?);
    let mut page = vec![0; usize::try_from(PAGE_BYTES)?];
    let mut records = Vec::new();
    for index in 0..shape.pages() {
        let offset = span.address + index * PAGE_BYTES;
        ram.file().read_exact_at(&mut page, offset)?;
        records.push(lz4::block::compress(&page, None, false)?);
    }
    fastrand::Rng::with_seed(seed).shuffle(&mut records);

    let page_bytes = Some(i32::try_from(PAGE_BYTES)?);
    let elapsed = time(|| {
        records.iter().try_for_each(|record| {
            let len = lz4::block::decompress_to_buffer(record, page_bytes, &mut page)?;
            ensure!(len == page.len(), "a page came back short");
            Ok(())
        })
    })?;
    Ok(elapsed / u32::try_from(records.len())?)
}
