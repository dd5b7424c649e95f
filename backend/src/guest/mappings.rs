//! How the VMM maps the memory: where, which pages, and in pages of what size.

use std::io;
use std::os::unix::fs::FileExt;

use ebb_policy::{PAGE_BYTES, Page, PageRange};

use super::GuestMemory;
use super::pin_check::MAPPED;
use super::region::Region;
use crate::sys::pagemap;

impl GuestMemory {
    /// Whether any of it lies where the kernel could map a huge page.
    pub fn has_aligned_region(&self) -> bool {
        let regions = self.regions.read();
        regions.is_empty() || regions.iter().any(Region::is_aligned)
    }

    /// For each page, whether the VMM has touched it since it was last unmapped.
    pub fn touched(&self, pages: PageRange) -> io::Result<Vec<bool>> {
        let mut entries = vec![0_u64; pages.count() as usize];
        self.each_part(pages, |region, part, bytes| {
            let entries = &mut entries[bytes.start / PAGE_BYTES..bytes.end / PAGE_BYTES];
            let index = region.window.address_of(part.start).0 / PAGE_BYTES as u64;
            self.pagemap.read_exact_at(
                bytemuck::cast_slice_mut(entries),
                index * size_of::<u64>() as u64,
            )
        })?;
        Ok(entries
            .into_iter()
            .map(|entry| entry & MAPPED != 0)
            .collect())
    }

    /// The first of `pages` that the VMM maps as a small page, if the kernel can tell.
    pub fn first_small_page(&self, pages: PageRange) -> Option<Page> {
        let first_in = |Region { window, .. }: &Region| {
            let part = window.pages.intersect(pages)?;
            let start = window.address_of(part.start);
            window.page_at(pagemap::first_small_page(&self.pagemap, start, part.bytes()).ok()??)
        };
        self.regions.read().iter().filter_map(first_in).min()
    }
}
