//! The place of each of a VM's stored pages, in shared memory that outlives the daemon.
//!
//! The file is a sparse row of blocks. A block holds the words of 1024 pages, then their half-words.
//! An entry exists from the moment its word is stored, so a crash never leaves half of one.
//!
//! The file's second part has the same form, and holds the bases of the pages whose entries are deltas.

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use ebb_policy::store::{self, Entry, MapFile as _, Part};
use ebb_policy::{Page, PageRange};
use rustix::fs::{FallocateFlags, fallocate};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

use super::VmDir;
use super::entry::{decode, encode};
use crate::error::{At, Error};
use crate::sabotage::crash_point;
use crate::sys::holes::data_extents;

/// The most pages in one VM: 4 TiB.
pub const MAX_PAGES: u32 = MapFile::MAX_PAGES;

const BLOCK_PAGES: u32 = 1024;
const WORDS_BYTES: usize = BLOCK_PAGES as usize * size_of::<u64>();
const BLOCK_BYTES: usize = WORDS_BYTES + BLOCK_PAGES as usize * size_of::<u32>();
const PART_BYTES: usize = (MAX_PAGES / BLOCK_PAGES) as usize * BLOCK_BYTES;
pub const FILE_BYTES: usize = 2 * PART_BYTES;

fn block_offset(part: Part, page: Page) -> usize {
    part as usize * PART_BYTES + (page.0 / BLOCK_PAGES) as usize * BLOCK_BYTES
}

pub struct MapFile {
    file: File,
    mapping: MmapRegion,
    /// Touching any other block would allocate it, or raise `SIGBUS` if the file system is full.
    allocated: [Vec<bool>; 2],
    allocated_bytes: u64,
}

impl MapFile {
    pub fn open_in(dir: &VmDir) -> Result<Self, Error> {
        Self::open(dir.open_map()?).at("read the page map in", &dir.path)
    }

    /// Opens a file of [`FILE_BYTES`]: a new one, or one that an earlier daemon left.
    fn open(file: File) -> io::Result<Self> {
        // The first format had no bases.
        if file.metadata()?.len() == PART_BYTES as u64 {
            file.set_len(FILE_BYTES as u64)?;
        }
        if file.metadata()?.len() != FILE_BYTES as u64 {
            return Err(io::Error::other("the page map has the wrong length"));
        }
        let whole = FileOffset::new(file.try_clone()?, 0);
        let mut map = Self {
            mapping: MmapRegion::from_file(whole, FILE_BYTES).map_err(io::Error::other)?,
            allocated: Default::default(),
            allocated_bytes: 0,
            file,
        };
        for part in [Part::Entries, Part::Bases] {
            let start = block_offset(part, Page(0)) as u64;
            for extent in data_extents(&map.file, start..start + PART_BYTES as u64)? {
                let size = BLOCK_BYTES as u64;
                for block in (extent.start - start) / size..(extent.end - start).div_ceil(size) {
                    let block = u32::try_from(block).map_err(io::Error::other)?;
                    map.allocate(part, Page(block * BLOCK_PAGES))?;
                }
            }
            if map
                .pages_from(part, Page(0))
                .any(|page| map.get(part, page).is_none())
            {
                return Err(io::Error::other("the page map is damaged"));
            }
        }
        Ok(map)
    }

    /// If its file has been deleted or moved, it goes on in a copy, which it puts where that belongs.
    /// Returns whether it had.
    pub fn repair(&mut self, dir: &VmDir) -> Result<bool, Error> {
        if !dir.has_lost_map(&self.file) {
            return Ok(false);
        }
        let new = dir.put_back_map(&self.file, Self::open)?;
        let Self { file, mapping, .. } = std::mem::replace(self, new);
        drop(mapping);
        // A file that was only moved is stale from now on, and must never pass for a page map.
        let _ = file.set_len(0);
        Ok(true)
    }

    /// How much more it may grow, in a VM with this many pages.
    pub fn growth_bytes(&self, size_pages: u64) -> u64 {
        let most = size_pages.div_ceil(BLOCK_PAGES.into()) * BLOCK_BYTES as u64;
        most.saturating_sub(self.allocated_bytes)
    }

    /// Makes room for the entry of `page`.
    pub fn allocate(&mut self, part: Part, page: Page) -> io::Result<()> {
        if !self.has_room_for(part, page) {
            let block = (page.0 / BLOCK_PAGES) as usize;
            let offset = block_offset(part, page) as u64;
            fallocate(
                &self.file,
                FallocateFlags::KEEP_SIZE,
                offset,
                BLOCK_BYTES as u64,
            )?;
            let allocated = &mut self.allocated[part as usize];
            allocated.resize(allocated.len().max(block + 1), false);
            allocated[block] = true;
            self.allocated_bytes += BLOCK_BYTES as u64;
        }
        Ok(())
    }

    pub fn has_room_for(&self, part: Part, page: Page) -> bool {
        self.allocated[part as usize].get((page.0 / BLOCK_PAGES) as usize) == Some(&true)
    }

    fn cells(&self, part: Part, page: Page) -> Option<(&AtomicU64, &AtomicU32)> {
        if !self.has_room_for(part, page) {
            return None;
        }
        let block = block_offset(part, page);
        let index = (page.0 % BLOCK_PAGES) as usize;
        let word = self
            .mapping
            .get_atomic_ref(block + index * size_of::<u64>());
        let half = self
            .mapping
            .get_atomic_ref(block + WORDS_BYTES + index * size_of::<u32>());
        Some((word.ok()?, half.ok()?))
    }
}

impl store::MapFile for MapFile {
    fn get(&self, part: Part, page: Page) -> Option<Entry> {
        let (word, half) = self.cells(part, page)?;
        decode(word.load(Ordering::Acquire), half.load(Ordering::Relaxed))
    }

    fn reserve(&mut self, part: Part, page: Page) -> bool {
        self.allocate(part, page).is_ok()
    }

    fn set(&mut self, part: Part, page: Page, entry: Entry) {
        let (word, half) = self.cells(part, page).expect("room was reserved");
        let (new_word, new_half) = encode(entry);
        half.store(new_half, Ordering::Relaxed);
        let old_word = word.swap(new_word, Ordering::Release);
        if part == Part::Bases {
            crash_point!("delta-based");
        }
        if old_word != 0 {
            crash_point!("move-published");
        }
    }

    fn clear(&mut self, part: Part, page: Page) {
        if let Some((word, _)) = self.cells(part, page) {
            word.store(0, Ordering::Release);
        }
    }

    fn pages_from(&self, part: Part, first: Page) -> impl Iterator<Item = Page> {
        (0..)
            .zip(&self.allocated[part as usize])
            .skip((first.0 / BLOCK_PAGES) as usize)
            .filter(|(_, allocated)| **allocated)
            .flat_map(|(block, _)| PageRange::new(Page(block * BLOCK_PAGES), BLOCK_PAGES).pages())
            .filter(move |page| *page >= first)
            .filter(move |page| {
                self.cells(part, *page)
                    .is_some_and(|(word, _)| word.load(Ordering::Acquire) != 0)
            })
    }
}
