//! One memfd mapping of a VMM, checked.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use ebb_policy::{PAGE_BYTES, Page, PageRange};
use ebb_protocol::helper::Mapping;
use ebb_protocol::plugin::{HUGE_PAGE_BYTES, Span};

use crate::format::map_file::MAX_PAGES;
use crate::sys::userfault::{Request, Userfault, VmmAddress, in_pieces};

const PAGE: u64 = PAGE_BYTES as u64;

/// The pages of a span, if it is made of whole ones that a VM can have.
pub fn pages_of(span: Span) -> Option<PageRange> {
    let page = |offset: u64| {
        let number = u32::try_from(offset / PAGE).ok()?;
        (offset.is_multiple_of(PAGE) && number <= MAX_PAGES).then_some(Page(number))
    };
    Some(PageRange {
        start: page(span.start)?,
        end: page(span.start.checked_add(span.len)?)?,
    })
}

pub fn span_of(pages: PageRange) -> Span {
    Span {
        start: pages.start.offset_bytes(),
        len: pages.bytes(),
    }
}

/// The bytes in a run of pages that is handled in memory.
pub fn len_of(pages: PageRange) -> usize {
    pages.count() as usize * PAGE_BYTES
}

/// Pages, and where one process has them mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub pages: PageRange,
    address: VmmAddress,
}

impl Window {
    pub fn page_at(&self, address: VmmAddress) -> Option<Page> {
        let index = u32::try_from(address.0.checked_sub(self.address.0)? / PAGE).ok()?;
        (index < self.pages.count()).then(|| Page(self.pages.start.0 + index))
    }

    pub fn address_of(&self, page: Page) -> VmmAddress {
        VmmAddress(self.address.0 + self.distance_to(page))
    }

    /// Makes a request for the part of `pages` that it shows.
    pub fn apply(
        &self,
        pages: PageRange,
        userfault: &Userfault,
        request: Request,
    ) -> io::Result<()> {
        let Some(part) = self.pages.intersect(pages) else {
            return Ok(());
        };
        in_pieces(self.address_of(part.start), len_of(part), |start, piece| {
            request(userfault, start, piece.len()).map(|()| piece.len())
        })
    }

    fn distance_to(&self, page: Page) -> u64 {
        page.offset_bytes() - self.pages.start.offset_bytes()
    }
}

#[derive(Debug)]
pub struct Region {
    pub window: Window,
    pub file: File,
    file_offset: u64,
}

impl Region {
    /// Checks what a VMM says of its memory. The daemon touches no mapping of the file, so a VMM that shrinks
    /// it later harms only itself.
    pub fn new(span: Span, address: u64, file: File, file_offset: u64) -> io::Result<Self> {
        let refuse = |reason: &str| Err(io::Error::other(reason));
        let Some(pages) = pages_of(span).filter(|pages| pages.count() > 0) else {
            return refuse("a region must be whole pages, within the first 4 TiB");
        };
        if !(address | file_offset).is_multiple_of(PAGE) || address.checked_add(span.len).is_none()
        {
            return refuse("a region must be mapped at a page's start");
        }
        if rustix::fs::fstatfs(&file)?.f_type != libc::TMPFS_MAGIC || !file.metadata()?.is_file() {
            return refuse("a region must be a memfd of normal pages");
        }
        let file_len = file.metadata()?.len();
        if file_offset
            .checked_add(span.len)
            .is_none_or(|end| end > file_len)
        {
            return refuse("a region is larger than its memfd");
        }
        Ok(Self {
            window: Window {
                pages,
                address: VmmAddress(address),
            },
            file,
            file_offset,
        })
    }

    /// Whether the two claim the same pages, or the same addresses.
    /// Whether its address in the VMM and its offset in the memfd agree within a block.
    pub fn is_aligned(&self) -> bool {
        let offset = self.file_range(self.window.pages).start;
        (self.window.address.0.wrapping_sub(offset)).is_multiple_of(HUGE_PAGE_BYTES)
    }

    pub fn clashes_with(&self, other: &Self) -> bool {
        self.window.pages.intersect(other.window.pages).is_some()
            || self.window.page_at(other.window.address).is_some()
            || other.window.page_at(self.window.address).is_some()
    }

    /// Where a helper's mapping shows this region, if it is a mapping of the same memfd.
    pub fn window(&self, file: &File, mapping: &Mapping) -> io::Result<Option<Window>> {
        let (own, other) = (self.file.metadata()?, file.metadata()?);
        if (own.dev(), own.ino()) != (other.dev(), other.ino()) {
            return Ok(None);
        }
        let bytes = self.file_range(self.window.pages);
        let end = mapping
            .file_offset
            .saturating_add(mapping.len)
            .min(bytes.end);
        let is_sound = (bytes.start..end).contains(&mapping.file_offset)
            && mapping.address.is_multiple_of(PAGE)
            && mapping.address.checked_add(mapping.len).is_some();
        let pages = is_sound
            .then(|| self.pages_in_file(&(mapping.file_offset..end)))
            .flatten();
        let pages =
            pages.ok_or_else(|| io::Error::other("a mapping lies outside the VM's memory"))?;
        Ok(Some(Window {
            pages,
            address: VmmAddress(mapping.address),
        }))
    }

    pub fn file_range(&self, pages: PageRange) -> Range<u64> {
        let start = self.file_offset + self.window.distance_to(pages.start);
        start..start + pages.bytes()
    }

    /// The pages that hold these bytes of the file, which lie within the region.
    pub fn pages_in_file(&self, bytes: &Range<u64>) -> Option<PageRange> {
        let start = self.window.pages.start.offset_bytes() + (bytes.start - self.file_offset);
        pages_of(Span {
            start,
            len: (bytes.end - bytes.start).next_multiple_of(PAGE),
        })
    }
}
