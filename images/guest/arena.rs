//! The pages that workloads run over, and the record of what each should hold.
//!
//! All RAM above 4 MiB is mapped, in order and without its holes, into one virtual window. The
//! window begins with a [`Stamp`] for each page, and the rest of it is the arena.

use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering};
use core::{ptr, slice};

use crate::content::{PAGE_WORDS, Stamp};
use crate::reply::{Extent, Refusal};

pub const PAGE_BYTES: u64 = 4096;
pub const FRAME_BYTES: u64 = 2 << 20;
pub const FRAME_PAGES: u64 = FRAME_BYTES / PAGE_BYTES;
const TABLE_ENTRIES: u64 = 512;
const MAX_FRAMES: u64 = TABLE_ENTRIES * TABLE_ENTRIES;
/// The window's last directory is for devices' registers.
const MAX_RAM_FRAMES: u64 = MAX_FRAMES - TABLE_ENTRIES;
const STAMP_BYTES: u64 = size_of::<Stamp>() as u64;
const STAMPS_PER_PAGE: u64 = PAGE_BYTES / STAMP_BYTES;
const MAX_STAMP_PAGES: u64 = MAX_FRAMES * FRAME_PAGES / STAMPS_PER_PAGE;

/// The window's page directories, end to end: one entry a frame.
const DIRECTORIES: u64 = 2 << 20;
const FIRST_FRAME: u64 = 4 << 20;
const WINDOW: u64 = 512 << 30;

// Accessed and dirty from the start, so that the processor never writes to the tables.
const TABLE: u64 = 0x27;
const LARGE_PAGE: u64 = 0xe7;

unsafe extern "C" {
    static mut window_pointers: [u64; 512];
}

pub struct Arena {
    stamp_frames: u64,
    pages: u64,
    /// A bit for each page of stamps. They are cleared on demand to keep a huge guest sparse.
    cleared: [u64; (MAX_STAMP_PAGES / 64) as usize],
}

impl Arena {
    /// Maps the window. Only one arena may ever be made.
    pub fn map(ram: &[Range<u64>]) -> Self {
        let whole_frames = ram.iter().flat_map(|range| {
            range.start.max(FIRST_FRAME).div_ceil(FRAME_BYTES)..range.end / FRAME_BYTES
        });
        let mut frames = 0;
        for (index, frame) in (0..MAX_RAM_FRAMES).zip(whole_frames) {
            map_frame(index, frame * FRAME_BYTES);
            frames += 1;
        }
        let stamp_frames = (frames * FRAME_PAGES * STAMP_BYTES).div_ceil(FRAME_BYTES);
        Self {
            stamp_frames,
            pages: (frames - stamp_frames) * FRAME_PAGES,
            cleared: [0; (MAX_STAMP_PAGES / 64) as usize],
        }
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// How many more frames it has the stamps and the addresses for.
    pub fn spare_frames(&self) -> u64 {
        let stamped = self.stamp_frames * FRAME_BYTES / STAMP_BYTES / FRAME_PAGES;
        stamped.min(MAX_RAM_FRAMES - self.stamp_frames) - self.pages / FRAME_PAGES
    }

    /// Adds a spare frame at its end. No TLB is flushed, so one that was there before must have this address.
    pub fn push_frame(&mut self, address: u64) {
        map_frame(self.stamp_frames + self.pages / FRAME_PAGES, address);
        self.pages += FRAME_PAGES;
    }

    pub fn pop_frame(&mut self) {
        self.pages -= FRAME_PAGES;
    }

    /// Where `page` is in guest-physical memory, and how many pages follow on without a hole.
    pub fn locate(&self, page: u64) -> Result<Extent, Refusal> {
        if page >= self.pages {
            return Err(Refusal::Range);
        }
        let address = self.physical_address(page);
        let end = (page / FRAME_PAGES + 1..self.pages / FRAME_PAGES)
            .map(|frame| frame * FRAME_PAGES)
            .find(|&next| self.physical_address(next) != address + (next - page) * PAGE_BYTES);
        Ok(Extent {
            address,
            pages: end.unwrap_or(self.pages) - page,
        })
    }

    fn physical_address(&self, page: u64) -> u64 {
        translate(WINDOW + (self.stamp_frames * FRAME_PAGES + page) * PAGE_BYTES)
    }

    /// Readies a range of pages for a workload.
    pub fn open(&mut self, pages: Range<u64>) -> Result<Pages, Refusal> {
        if pages.is_empty() || pages.end > self.pages {
            return Err(Refusal::Range);
        }
        for index in pages.start / STAMPS_PER_PAGE..pages.end.div_ceil(STAMPS_PER_PAGE) {
            let (word, bit) = (&mut self.cleared[(index / 64) as usize], 1 << (index % 64));
            if *word & bit == 0 {
                *word |= bit;
                let stamps = (WINDOW + index * PAGE_BYTES) as *mut [u64; PAGE_WORDS];
                // SAFETY: the page is mapped and holds only stamps, for which zero is valid.
                unsafe { stamps.write_bytes(0, 1) };
            }
        }
        Ok(Pages {
            base: WINDOW + self.stamp_frames * FRAME_BYTES,
            range: pages,
        })
    }
}

/// A range of the arena whose stamps are valid.
pub struct Pages {
    base: u64,
    pub range: Range<u64>,
}

impl Pages {
    /// # Safety
    ///
    /// `page` must be in the range, and nobody else may use these words while the slice lives.
    pub unsafe fn words<'a>(&self, page: u64, words: Range<usize>) -> &'a mut [u64] {
        assert!(words.start <= words.end && words.end <= PAGE_WORDS);
        let start = (self.base + page * PAGE_BYTES) as *mut u64;
        // SAFETY: the words are mapped, and the caller has them to itself.
        unsafe { slice::from_raw_parts_mut(start.add(words.start), words.len()) }
    }

    /// Where a device finds a page of the range.
    pub fn physical_address(&self, page: u64) -> u64 {
        translate(self.base + page * PAGE_BYTES)
    }

    /// The place of a page's stamp.
    pub fn stamp(&self, page: u64) -> *mut Stamp {
        (WINDOW + page * STAMP_BYTES) as *mut Stamp
    }
}

/// Maps the frame around a device's registers, which may lie at any height, and returns their new address.
pub fn map_registers(address: u64) -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(MAX_RAM_FRAMES);
    let (index, offset) = (NEXT.fetch_add(1, Ordering::Relaxed), address % FRAME_BYTES);
    assert!(index < MAX_FRAMES, "the window is full");
    map_frame(index, address - offset);
    WINDOW + index * FRAME_BYTES + offset
}

/// The guest-physical address behind one in the arena.
fn translate(address: u64) -> u64 {
    let entry = directory_entry((address - WINDOW) / FRAME_BYTES);
    // SAFETY: `map` wrote an entry for every frame of the arena.
    let frame = unsafe { entry.read_volatile() } & !LARGE_PAGE;
    frame + address % FRAME_BYTES
}

fn directory_entry(frame: u64) -> *mut u64 {
    (DIRECTORIES + frame * 8) as *mut u64
}

fn map_frame(index: u64, address: u64) {
    let entry = directory_entry(index);
    // SAFETY: the directories' RAM serves nothing else, and `index` is below `MAX_FRAMES`. Entries
    // only ever become present, so no TLB needs flushing.
    unsafe {
        if index.is_multiple_of(TABLE_ENTRIES) {
            entry.cast::<[u64; 512]>().write_volatile([0; 512]);
            let pointer = &raw mut window_pointers[(index / TABLE_ENTRIES) as usize];
            ptr::write_volatile(pointer, entry as u64 | TABLE);
        }
        entry.write_volatile(address | LARGE_PAGE);
    }
}
