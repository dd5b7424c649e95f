//! A VM's memory, by page number.
//!
//! The daemon never touches it through a mapping, which would fill a hole with zeros. Every method
//! takes any range, and skips the parts that lie in no region.

mod bindings;
mod mappings;
pub mod mirror;
pub mod pin_check;
pub mod region;

use std::fs::{File, Metadata};
use std::io;
use std::mem;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use ebb_policy::pager::{BLOCK_PAGES, Fault, Verdict};
use ebb_policy::{PAGE_BYTES, Page, PageRange};
use ebb_protocol::helper::Mapping;
use parking_lot::{Mutex, RwLock};
use userfaultfd::EventBuffer;

use self::mirror::Mirror;
use self::pin_check::{Asker, Calls, PinCheck};
use self::region::{Region, Window, len_of};
use crate::sys::clock::now;
use crate::sys::holes;
use crate::sys::numa::Nodes;
use crate::sys::userfault::{Copied, Protection, Request, Userfault, VmmAddress, in_pieces};

const MAX_REGIONS: usize = 256;

pub struct GuestMemory {
    pub userfault: Userfault,
    pagemap: File,
    regions: RwLock<Vec<Region>>,
    mirrors: RwLock<Vec<Arc<Mirror>>>,
    /// The kernel may skip a page that another check is migrating.
    pin_checking: Mutex<()>,
    pub calls: Calls,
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
            mirrors: RwLock::default(),
            pin_checking: Mutex::default(),
            calls: Calls::default(),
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
        let found = regions
            .iter()
            .position(|region| region.window.pages == pages);
        found.map(|at| regions.remove(at)).is_some()
    }

    /// The pages of each region.
    pub fn layout(&self) -> Vec<PageRange> {
        self.regions
            .read()
            .iter()
            .map(|region| region.window.pages)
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
            .map(|region| region.window.pages)
            .find(|pages| pages.contains(page))
    }

    /// Where a helper's mapping of `file` shows this memory, if it does.
    pub fn window(&self, file: &File, mapping: &Mapping) -> io::Result<Option<Window>> {
        self.regions
            .read()
            .iter()
            .find_map(|region| region.window(file, mapping).transpose())
            .transpose()
    }

    pub fn mirrors(&self) -> Vec<Arc<Mirror>> {
        self.mirrors.read().clone()
    }

    /// Adds or replaces a helper's mirror. Any resident page may be a victim, so its new windows are protected
    /// in every block that has one. Protecting the others would only cost the helper page tables.
    pub fn set_mirror(&self, mirror: Mirror) -> io::Result<()> {
        let mut mirrors = self.mirrors.write();
        let is_same = |other: &Arc<Mirror>| other.process.id == mirror.process.id;
        let old = mirrors.iter().find(|other| is_same(other));
        for window in mirror
            .windows
            .iter()
            .filter(|new| old.is_none_or(|old| !old.windows.contains(new)))
        {
            let mut done = Page(0);
            for run in self.present(window.pages)? {
                let end = Page(run.end.0.next_multiple_of(BLOCK_PAGES)).min(window.pages.end);
                let start = run.start.max(mem::replace(&mut done, end));
                mirror.apply(PageRange { start, end }, Userfault::protect)?;
            }
            mirror.apply(window.pages, Userfault::wake)?;
        }
        mirrors.retain(|other| !is_same(other));
        mirrors.extend((!mirror.windows.is_empty()).then(|| Arc::new(mirror)));
        Ok(())
    }

    pub fn drop_ended_mirrors(&self) {
        if self
            .mirrors()
            .iter()
            .any(|mirror| !mirror.process.is_alive())
        {
            self.mirrors
                .write()
                .retain(|mirror| mirror.process.is_alive());
        }
    }

    /// Appends the new faults. One on no known page is woken: its mapping is just coming or going.
    pub fn read_faults(&self, buffer: &mut EventBuffer, faults: &mut Vec<Fault>) -> io::Result<()> {
        let mut read = |userfault: &Userfault, page_at: &dyn Fn(VmmAddress) -> Option<Page>| {
            userfault.read_faults(buffer, |address, access| match page_at(address) {
                Some(page) => faults.push(Fault {
                    page,
                    access,
                    read_at: now(),
                }),
                None => drop(userfault.wake(address, PAGE_BYTES)),
            })
        };
        read(&self.userfault, &|address| {
            self.regions
                .read()
                .iter()
                .find_map(|region| region.window.page_at(address))
        })?;
        self.mirrors
            .read()
            .iter()
            .try_for_each(|mirror| read(&mirror.userfault, &|address| mirror.page_at(address)))
    }

    /// Fills holes with writable pages, and wakes their waiters. Returns how many were no holes.
    pub fn install(&self, pages: PageRange, content: &[u8]) -> io::Result<usize> {
        self.install_as(Protection::Writable, pages, content)
    }

    /// The same, with a choice of what the VMM may do with them before it faults again.
    pub fn install_as(
        &self,
        protection: Protection,
        pages: PageRange,
        content: &[u8],
    ) -> io::Result<usize> {
        // Held throughout, so that a new mirror sees the pages either absent or present.
        let mirrors = self.mirrors.read();
        let mut present = 0;
        self.each_part(pages, |region, part, bytes| {
            let (start, content) = (region.window.address_of(part.start), &content[bytes]);
            in_pieces(start, content.len(), |to, piece| {
                match self.userfault.copy(to, &content[piece], protection)? {
                    Copied::Bytes(len) => Ok(len),
                    Copied::AlreadyPresent => {
                        present += 1;
                        self.userfault.wake(to, PAGE_BYTES).map(|()| PAGE_BYTES)
                    }
                }
            })
        })?;
        for mirror in mirrors.iter() {
            mirror.apply(pages, Userfault::unprotect)?;
        }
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

    /// Overwrites pages that are in the memfd, whether or not they are protected.
    pub fn write(&self, pages: PageRange, content: &[u8]) -> io::Result<()> {
        self.each_part(pages, |region, part, bytes| {
            region
                .file
                .write_all_at(&content[bytes], region.file_range(part).start)
        })
    }

    /// Returns whether the pages are holes now. The kernel only zeroes a part of a huge page that it
    /// cannot split, and reports success.
    pub fn punch(&self, pages: PageRange) -> io::Result<bool> {
        let mut is_hole = true;
        self.each_part(pages, |region, part, _| {
            let bytes = region.file_range(part);
            holes::punch(&region.file, bytes.clone())?;
            let data = holes::next_data(&region.file, bytes.start)?;
            is_hole &= data.is_none_or(|data| data >= bytes.end);
            Ok(())
        })?;
        Ok(is_hole)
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

    /// Asks the kernel about each of `pages`, which ascend. Nothing can pin a hole.
    pub fn check_pins(
        &self,
        check: &PinCheck,
        pages: &[Page],
        nodes: Nodes,
    ) -> io::Result<Vec<Verdict>> {
        let _checking = self.pin_checking.lock();
        let mut verdicts = vec![Verdict::Unknown; pages.len()];
        for region in self.regions.read().iter() {
            let own = region.window.pages;
            let position = |page| pages.partition_point(|other| *other < page);
            let part = position(own.start)..position(own.end);
            let indices = pages[part.clone()]
                .iter()
                .map(|page| page.index() - own.start.index());
            let offset = region.file_range(own).start;
            verdicts[part].copy_from_slice(&check.check(
                &region.file,
                offset,
                &Vec::from_iter(indices),
                self.asker(nodes),
            )?);
        }
        for (verdict, page) in verdicts.iter_mut().zip(pages) {
            if *verdict == Verdict::Unknown && self.is_hole(*page)? {
                *verdict = Verdict::Free;
            }
        }
        Ok(verdicts)
    }

    /// Tries to split a block, and returns whether it is not one huge page. No huge page spans regions.
    pub fn split(&self, check: &PinCheck, block: PageRange, nodes: Nodes) -> io::Result<bool> {
        let _checking = self.pin_checking.lock();
        let mut is_small = true;
        self.each_part(block, |region, part, _| {
            if part == block {
                is_small = check.split(
                    &region.file,
                    region.file_range(block).start,
                    self.asker(nodes),
                )?;
            }
            Ok(())
        })?;
        Ok(is_small)
    }

    /// Tries to split `pieces`, which ascend. Gives the parts that are proved to be
    /// separate pages.
    pub fn separate(
        &self,
        check: &PinCheck,
        pieces: &[PageRange],
        nodes: Nodes,
    ) -> io::Result<Vec<PageRange>> {
        let _checking = self.pin_checking.lock();
        let regions = self.regions.read();
        let (mut left, mut proved) = (Vec::from_iter(pieces.iter().rev().copied()), Vec::new());
        let mut placed: Vec<(usize, PageRange)> = Vec::new();
        while let Some(piece) = left.pop() {
            let holds = |it: &Region| it.window.pages.intersect(piece) == Some(piece);
            let half = piece.count() / 2;
            match regions.iter().position(holds) {
                _ if half == 0 => proved.push(piece),
                Some(region) => placed.push((region, piece)),
                // No huge page spans regions.
                None => {
                    let starts = [Page(piece.start.0 + half), piece.start];
                    left.extend(starts.map(|start| PageRange::new(start, half)));
                }
            }
        }
        for group in placed.chunk_by(|a, b| a.0 == b.0) {
            let (region, first) = (&regions[group[0].0], group[0].1);
            let index = |page: Page| page.index() - first.start.index();
            let pieces = Vec::from_iter(group.iter().map(|(_, it)| index(it.start)..index(it.end)));
            let offset = region.file_range(first).start;
            for pair in check.separate_pairs(&region.file, offset, &pieces, self.asker(nodes))? {
                let start = first.start.0 + u32::try_from(pair).map_err(io::Error::other)?;
                proved.push(PageRange::new(Page(start), 2));
            }
        }
        Ok(proved)
    }

    /// What the kernel says of each memfd.
    pub fn files(&self) -> Vec<Metadata> {
        let regions = self.regions.read();
        regions
            .iter()
            .flat_map(|region| region.file.metadata())
            .collect()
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

    fn asker(&self, nodes: Nodes) -> Asker<'_> {
        let calls = &self.calls;
        Asker { nodes, calls }
    }

    /// Makes a request in the VMM and in each helper.
    fn each_mapping(&self, pages: PageRange, request: Request) -> io::Result<()> {
        self.mirrors
            .read()
            .iter()
            .try_for_each(|mirror| mirror.apply(pages, request))?;
        self.each_part(pages, |region, part, _| {
            region.window.apply(part, &self.userfault, request)
        })
    }

    /// Calls `apply` with each region's part of `pages`, and that part's bytes among them.
    fn each_part(
        &self,
        pages: PageRange,
        mut apply: impl FnMut(&Region, PageRange, Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        for region in self.regions.read().iter() {
            if let Some(part) = region.window.pages.intersect(pages) {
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
