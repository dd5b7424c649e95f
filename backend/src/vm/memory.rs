//! A VM's memory, by page number.
//!
//! The daemon never maps it: touching a hole through a second mapping would fill it with zeros. Every
//! method takes any range, and skips the parts that lie in no region.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use ebb_policy::{PAGE_BYTES, Page, PageRange};
use parking_lot::RwLock;
use userfaultfd::EventBuffer;

use super::region::{Region, len_of};
use crate::sys::holes;
use crate::sys::userfault::{Access, Copied, Userfault, VmmAddress};

const MAX_REGIONS: usize = 256;

/// A pagemap entry's bit for a page that is mapped.
const MAPPED: u64 = 1 << 63;

#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub page: Page,
    pub access: Access,
}

pub struct GuestMemory {
    pub userfault: Userfault,
    pagemap: File,
    regions: RwLock<Vec<Region>>,
}

impl GuestMemory {
    pub fn new(userfault: Userfault, pagemap: File) -> io::Result<Self> {
        if rustix::fs::fstatfs(&pagemap)?.f_type != libc::PROC_SUPER_MAGIC {
            return Err(io::Error::other("the descriptor is not a pagemap"));
        }
        Ok(Self {
            userfault,
            pagemap,
            regions: RwLock::default(),
        })
    }

    pub fn add(&self, region: Region) -> io::Result<()> {
        let mut regions = self.regions.write();
        if regions.len() == MAX_REGIONS {
            return Err(io::Error::other(format!(
                "the limit is {MAX_REGIONS} regions"
            )));
        }
        if regions.iter().any(|other| other.clashes_with(&region)) {
            return Err(io::Error::other("two regions overlap"));
        }
        regions.push(region);
        Ok(())
    }

    /// Returns whether there was such a region.
    pub fn remove(&self, pages: PageRange) -> bool {
        let mut regions = self.regions.write();
        let found = regions.iter().position(|region| region.pages == pages);
        found.map(|at| regions.remove(at)).is_some()
    }

    /// The pages of each region.
    pub fn layout(&self) -> Vec<PageRange> {
        self.regions
            .read()
            .iter()
            .map(|region| region.pages)
            .collect()
    }

    pub fn size_bytes(&self) -> u64 {
        self.layout().into_iter().map(PageRange::bytes).sum()
    }

    /// The pages of the region that holds `page`.
    pub fn region_of(&self, page: Page) -> Option<PageRange> {
        self.regions
            .read()
            .iter()
            .map(|region| region.pages)
            .find(|pages| pages.contains(page))
    }

    /// Appends the new faults. One outside all regions is woken: it belongs to one that has just gone.
    pub fn read_faults(&self, buffer: &mut EventBuffer, faults: &mut Vec<Fault>) -> io::Result<()> {
        self.userfault.read_faults(buffer, |address, access| {
            match self
                .regions
                .read()
                .iter()
                .find_map(|region| region.page_at(address))
            {
                Some(page) => faults.push(Fault { page, access }),
                None => drop(self.userfault.wake(address, PAGE_BYTES)),
            }
        })
    }

    /// Fills holes and wakes their waiters. Returns how many of the pages were no holes.
    pub fn install(&self, pages: PageRange, content: &[u8], protect: bool) -> io::Result<usize> {
        let mut present = 0;
        self.each_part(pages, |region, part, bytes| {
            let (start, content) = (region.address_of(part.start), &content[bytes]);
            in_pieces(start, content.len(), |to, piece| {
                match self.userfault.copy(to, &content[piece], protect)? {
                    Copied::Bytes(len) => Ok(len),
                    Copied::AlreadyPresent => {
                        present += 1;
                        self.userfault.wake(to, PAGE_BYTES).map(|()| PAGE_BYTES)
                    }
                }
            })
        })?;
        Ok(present)
    }

    pub fn protect(&self, pages: PageRange) -> io::Result<()> {
        self.each_mapping(pages, Userfault::protect)
    }

    /// Also wakes the pages' waiters.
    pub fn unprotect(&self, pages: PageRange) -> io::Result<()> {
        self.each_mapping(pages, Userfault::unprotect)
    }

    pub fn wake(&self, pages: PageRange) -> io::Result<()> {
        self.each_mapping(pages, Userfault::wake)
    }

    /// Reads without filling holes.
    pub fn read(&self, pages: PageRange, content: &mut [u8]) -> io::Result<()> {
        self.each_part(pages, |region, part, bytes| {
            region
                .file
                .read_exact_at(&mut content[bytes], region.file_range(part).start)
        })
    }

    pub fn punch(&self, pages: PageRange) -> io::Result<()> {
        self.each_part(pages, |region, part, _| {
            holes::punch(&region.file, region.file_range(part))
        })
    }

    pub fn is_hole(&self, page: Page) -> io::Result<bool> {
        let mut is_hole = false;
        self.each_part(PageRange::new(page, 1), |region, part, _| {
            let offset = region.file_range(part).start;
            is_hole = holes::next_data(&region.file, offset)? != Some(offset);
            Ok(())
        })?;
        Ok(is_hole)
    }

    /// The runs of pages that the memfds hold.
    pub fn present(&self, within: PageRange) -> io::Result<Vec<PageRange>> {
        let mut present = Vec::new();
        self.each_part(within, |region, part, _| {
            let extents = holes::data_extents(&region.file, region.file_range(part))?;
            present.extend(
                extents
                    .iter()
                    .filter_map(|bytes| region.pages_in_file(bytes)),
            );
            Ok(())
        })?;
        Ok(present)
    }

    /// For each page, whether the VMM has touched it since it was last unmapped.
    pub fn touched(&self, pages: PageRange) -> io::Result<Vec<bool>> {
        let mut entries = vec![0_u64; pages.count() as usize];
        self.each_part(pages, |region, part, bytes| {
            let entries = &mut entries[bytes.start / PAGE_BYTES..bytes.end / PAGE_BYTES];
            let index = region.address_of(part.start).0 / PAGE_BYTES as u64;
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

    fn each_mapping(
        &self,
        pages: PageRange,
        apply: fn(&Userfault, VmmAddress, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        self.each_part(pages, |region, part, bytes| {
            in_pieces(
                region.address_of(part.start),
                bytes.len(),
                |start, piece| apply(&self.userfault, start, piece.len()).map(|()| piece.len()),
            )
        })
    }

    /// Calls `apply` with each region's part of `pages`, and that part's bytes among them.
    fn each_part(
        &self,
        pages: PageRange,
        mut apply: impl FnMut(&Region, PageRange, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        for region in self.regions.read().iter() {
            if let Some(part) = region.pages.intersect(pages) {
                let skipped = len_of(PageRange {
                    start: pages.start,
                    end: part.start,
                });
                apply(region, part, skipped..skipped + len_of(part))?;
            }
        }
        Ok(())
    }
}

/// Repeats a userfaultfd request, which says how many bytes it did, until `len` are done. A request
/// must stay within one of the VMM's mappings, which `mprotect` and others split, so it is halved
/// until it does.
fn in_pieces(
    start: VmmAddress,
    len: usize,
    mut request: impl FnMut(VmmAddress, Range<usize>) -> io::Result<usize>,
) -> io::Result<()> {
    let (mut done, mut end) = (0, len);
    while done < len {
        match request(VmmAddress(start.0 + done as u64), done..end) {
            Ok(count) => (done, end) = (done + count, len),
            Err(error) if error.raw_os_error() == Some(libc::ENOENT) && end - done > PAGE_BYTES => {
                end = done + ((end - done) / 2).next_multiple_of(PAGE_BYTES);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
