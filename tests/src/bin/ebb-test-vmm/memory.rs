//! Guest RAM. System calls go through libc, where a preloaded library can see them.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{hint, io, ptr, slice};

use anyhow::{Context, Result, ensure};
use ebb_tests::guest::Span;

pub const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The interrupt controllers live below 4 GiB, so RAM skips these addresses.
const HOLE: Range<usize> = 3 << 30..4 << 30;

/// Turns a C function's -1 into its `errno`.
pub fn checked(status: libc::c_int) -> io::Result<libc::c_int> {
    match status {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(status),
    }
}

/// What private memory asks the kernel for.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum PageSize {
    Huge,
    Small,
}

/// The order of access that the kernel is told to expect.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Advice {
    Normal,
    Random,
    Sequential,
}

/// A writable mapping: shared, of a whole file, or else private.
pub struct Mapping {
    address: usize,
    bytes: usize,
}

impl Mapping {
    pub fn new(file: &File) -> Result<Self> {
        let bytes = usize::try_from(file.metadata()?.len())?;
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, libc::MAP_SHARED, fd, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error()).context("cannot map guest RAM");
        }
        let address = start.expose_provenance();
        Ok(Self { address, bytes })
    }

    /// Anonymous memory, aligned for huge pages. QEMU asks for those by default.
    pub fn private(bytes: usize, page_size: PageSize) -> Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let padded_bytes = bytes + HUGE_PAGE_BYTES;
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { libc::mmap(ptr::null_mut(), padded_bytes, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error()).context("cannot map guest RAM");
        }
        let advice = match page_size {
            PageSize::Huge => libc::MADV_HUGEPAGE,
            PageSize::Small => libc::MADV_NOHUGEPAGE,
        };
        // SAFETY: the advice changes no content. A kernel with no huge pages refuses it harmlessly.
        unsafe { libc::madvise(start, padded_bytes, advice) };
        let address = start.expose_provenance().next_multiple_of(HUGE_PAGE_BYTES);
        Ok(Self { address, bytes })
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn advise(&self, offsets: &Range<usize>, advice: libc::c_int) -> io::Result<()> {
        // SAFETY: the range is mapped, and is only seen as atomics, which may change at any time.
        checked(unsafe { libc::madvise(self.start_of(offsets), offsets.len(), advice) }).map(drop)
    }

    /// Whether each page is in RAM, if only in the swap cache.
    pub fn residency(&self, offsets: &Range<usize>) -> io::Result<Vec<bool>> {
        let mut flags = vec![0; offsets.len().div_ceil(PAGE_BYTES)];
        // SAFETY: the vector has a byte for each page.
        checked(unsafe {
            libc::mincore(self.start_of(offsets), offsets.len(), flags.as_mut_ptr())
        })?;
        Ok(flags.into_iter().map(|flags| flags & 1 == 1).collect())
    }

    /// Reads the word at an aligned offset, which maps its page.
    pub fn touch(&self, offset: usize) {
        hint::black_box(self.words(&(offset..offset + 8))[0].load(Relaxed));
    }

    /// Stores `bytes`, padded to whole words, at an aligned offset.
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let offsets = offset..offset + bytes.len().next_multiple_of(8);
        for (word, chunk) in self.words(&offsets).iter().zip(bytes.chunks(8)) {
            let mut padded = [0; 8];
            padded[..chunk.len()].copy_from_slice(chunk);
            word.store(u64::from_le_bytes(padded), Relaxed);
        }
    }

    /// Where these offsets are mapped.
    pub fn start_of(&self, offsets: &Range<usize>) -> *mut libc::c_void {
        assert!(offsets.start <= offsets.end && offsets.end <= self.bytes);
        ptr::with_exposed_provenance_mut(self.address + offsets.start)
    }

    pub fn words(&self, offsets: &Range<usize>) -> &[AtomicU64] {
        assert!(offsets.start.is_multiple_of(8));
        // SAFETY: the words are mapped and aligned, and atomics may change under a reference.
        unsafe { slice::from_raw_parts(self.start_of(offsets).cast(), offsets.len() / 8) }
    }

    pub fn checksum(&self, offsets: &Range<usize>) -> u64 {
        checksum(self.words(offsets).iter().map(|word| word.load(Relaxed)))
    }
}

/// Each step is one to one, so no change to a single word goes unseen.
fn checksum(words: impl Iterator<Item = u64>) -> u64 {
    words.fold(0, |sum, word| {
        (sum ^ word)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(29)
    })
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any more.
        unsafe { libc::munmap(self.start_of(&(0..0)), self.bytes) };
    }
}

/// A run of guest-physical addresses, and the part of the memfd behind it.
pub struct Region {
    pub address: u64,
    pub offsets: Range<usize>,
}

/// One memfd, mapped once, or private memory.
pub struct Memory {
    file: Option<File>,
    pub mapping: Mapping,
}

impl Memory {
    pub fn new(bytes: usize) -> Result<Self> {
        // SAFETY: the name is a C string.
        let fd = checked(unsafe { libc::memfd_create(c"guest-ram".as_ptr(), libc::MFD_CLOEXEC) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        let file = unsafe { File::from_raw_fd(fd) };
        file.set_len(bytes as u64)?;
        let mapping = Mapping::new(&file)?;
        let file = Some(file);
        Ok(Self { file, mapping })
    }

    pub fn private(bytes: usize, page_size: PageSize, advice: Advice) -> Result<Self> {
        let mapping = Mapping::private(bytes, page_size)?;
        let advice = match advice {
            Advice::Normal => libc::MADV_NORMAL,
            Advice::Random => libc::MADV_RANDOM,
            Advice::Sequential => libc::MADV_SEQUENTIAL,
        };
        mapping.advise(&(0..bytes), advice)?;
        let file = None;
        Ok(Self { file, mapping })
    }

    pub fn file(&self) -> Result<&File> {
        self.file.as_ref().context("private RAM has no memfd")
    }

    pub fn regions(&self) -> impl Iterator<Item = Region> {
        let bytes = self.mapping.bytes;
        let parts = [(0, 0..bytes.min(HOLE.start)), (HOLE.end, HOLE.start..bytes)];
        let parts = parts.into_iter().filter(|part| !part.1.is_empty());
        parts.map(|(address, offsets)| Region {
            address: address as u64,
            offsets,
        })
    }

    /// Where a span is in the memfd.
    pub fn offsets(&self, span: Span) -> Result<Range<usize>> {
        let is_aligned = (span.address | span.bytes).is_multiple_of(PAGE_BYTES as u64);
        ensure!(is_aligned, "the span is not whole pages");
        let found = self.regions().find_map(|region| {
            let skipped = usize::try_from(span.address.checked_sub(region.address)?).ok()?;
            let start = region.offsets.start.checked_add(skipped)?;
            let end = start.checked_add(usize::try_from(span.bytes).ok()?)?;
            (end <= region.offsets.end).then_some(start..end)
        });
        found.context("the span is not all RAM")
    }

    /// The checksum of these offsets, read from the memfd and not through the mapping.
    pub fn checksum_file(&self, offsets: &Range<usize>) -> Result<u64> {
        let mut bytes = vec![0; offsets.len()];
        self.file()?
            .read_exact_at(&mut bytes, offsets.start as u64)?;
        Ok(checksum(
            bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes),
        ))
    }

    /// Stores `bytes`, padded to whole words, at an aligned address below the hole.
    pub fn write(&self, address: usize, bytes: &[u8]) {
        self.mapping.write(address, bytes);
    }
}
