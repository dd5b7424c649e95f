//! The guest's RAM: a memfd under a userfaultfd, and what lies where in it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use ebb_policy::PAGE_BYTES;
use rustix::fs::{MemfdFlags, memfd_create};

use crate::sys::holes;
use crate::sys::mapping::Mapping;
use crate::sys::stopwatch::{EBB_COUNT_DELAYS, EBB_TIME_READS, ROUTINE_BYTES};
use crate::sys::userfault::{Userfault, VmmAddress};

const PAGE: u64 = PAGE_BYTES as u64;
const PAGES: usize = 1024;

// These are both addresses in the guest and offsets in the memfd. The page tables come first.
pub const TIME_READS: u64 = 3 * PAGE;
pub const COUNT_DELAYS: u64 = TIME_READS + ROUTINE_BYTES as u64;
pub const REPORT: u64 = 4 * PAGE;
const FIRST_TARGET: u64 = 5 * PAGE;
pub const END: u64 = PAGES as u64 * PAGE;

/// The pages that are timed, the *targets*, have holes between them, as scattered pages do.
pub const STRIDE: u64 = 2 * PAGE;

pub fn address_of(target: usize) -> u64 {
    FIRST_TARGET + target as u64 * STRIDE
}

pub struct Ram {
    file: File,
    mapping: Mapping,
}

impl Ram {
    /// Every target starts as a hole.
    pub fn new() -> io::Result<(Self, Userfault)> {
        let file = File::from(memfd_create("ebb-calibration", MemfdFlags::CLOEXEC)?);
        file.set_len(END)?;
        file.write_all_at(bytemuck::cast_slice(&page_tables()), 0)?;
        file.write_all_at(&EBB_TIME_READS, TIME_READS)?;
        file.write_all_at(&EBB_COUNT_DELAYS, COUNT_DELAYS)?;

        let made = ebb_protocol::userfault::Userfault::new().map_err(io::Error::other)?;
        let mut mapping = Mapping::of_page(&file, 0)?;
        mapping.open(PAGES, &made, true)?;
        let userfault = Userfault::adopt(made.as_fd().try_clone_to_owned()?)?;
        let ram = Self { file, mapping };
        // A host that gives every memfd huge pages has filled the holes too.
        holes::punch(&ram.file, FIRST_TARGET..END)?;
        Ok((ram, userfault))
    }

    pub fn mapping(&self) -> &Mapping {
        &self.mapping
    }

    pub fn host_address_of(&self, target: usize) -> VmmAddress {
        VmmAddress(self.mapping.address_of(0) as u64 + address_of(target))
    }

    pub fn clear_report(&self) -> io::Result<()> {
        self.file.write_all_at(&[0; PAGE_BYTES], REPORT)
    }

    pub fn report(&self, words: Range<usize>) -> io::Result<Vec<u64>> {
        let mut report = vec![0; words.len()];
        let offset = REPORT + (words.start * size_of::<u64>()) as u64;
        (self.file).read_exact_at(bytemuck::cast_slice_mut(&mut report), offset)?;
        Ok(report)
    }

    /// Keeps the targets' data.
    pub fn unmap_targets(&self) -> io::Result<()> {
        let first = usize::try_from(FIRST_TARGET / PAGE).map_err(io::Error::other)?;
        self.mapping.depopulate(first..PAGES)
    }

    pub fn punch(&self, target: usize) -> io::Result<()> {
        holes::punch(&self.file, address_of(target)..address_of(target) + PAGE)
    }
}

/// Three levels, which map the first gibibyte one to one.
fn page_tables() -> Vec<u64> {
    /// Present, writable, open to ring 3 and accessed.
    const TABLE: u64 = 0x27;
    /// The same, dirty and 2 MiB long.
    const LARGE_PAGE: u64 = 0xe7;
    const ENTRIES: usize = PAGE_BYTES / size_of::<u64>();
    let mut entries = vec![0; 2 * ENTRIES];
    (entries[0], entries[ENTRIES]) = (PAGE | TABLE, (2 * PAGE) | TABLE);
    entries.extend((0..ENTRIES as u64).map(|frame| frame << 21 | LARGE_PAGE));
    entries
}
