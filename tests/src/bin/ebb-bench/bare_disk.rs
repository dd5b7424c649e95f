//! The disk alone: direct I/O on a file, with no guest and no compression.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread;

use anyhow::Result;
use ebb_images::kvm::PAGE_BYTES;
use ebb_tests::MIB;
use ebb_tests::daemon::disk_folder;
use fastrand::Rng;
use rustix::fs::{FallocateFlags, fallocate};
use tempfile::TempDir;

use crate::sample::Sample;

#[repr(align(4096))]
struct Aligned<const BYTES: usize>([u8; BYTES]);

type Page = Aligned<4096>;
type Mebibyte = Aligned<{ 1 << 20 }>;

pub struct BareDisk {
    file: File,
    bytes: u64,
    _folder: TempDir,
}

impl BareDisk {
    pub fn new(bytes: u64) -> Result<Self> {
        let folder = disk_folder()?;
        let mut options = File::options();
        options.read(true).write(true).create_new(true);
        options.custom_flags(libc::O_DIRECT);
        let file = options.open(folder.path().join("bare"))?;
        fallocate(&file, FallocateFlags::empty(), 0, bytes)?;
        Ok(Self {
            file,
            bytes,
            _folder: folder,
        })
    }

    pub fn write_in_order(&self) -> Result<Sample> {
        let mut buffer: Box<Mebibyte> = Box::new(Aligned([0; 1 << 20]));
        Rng::with_seed(0).fill(&mut buffer.0);
        let write = |offset| self.file.write_all_at(&buffer.0, offset);
        self.time(|| Ok(self.offsets(MIB).try_for_each(write)?))
    }

    pub fn read_in_order(&self) -> Result<Sample> {
        let mut buffer: Box<Mebibyte> = Box::new(Aligned([0; 1 << 20]));
        let read = |offset| self.file.read_exact_at(&mut buffer.0, offset);
        self.time(|| Ok(self.offsets(MIB).try_for_each(read)?))
    }

    /// Reads each page once.
    pub fn read_at_random(&self, threads: usize, seed: u64) -> Result<Sample> {
        let mut offsets: Vec<_> = self.offsets(PAGE_BYTES).collect();
        Rng::with_seed(seed).shuffle(&mut offsets);
        let shares = offsets.chunks(offsets.len().div_ceil(threads));
        self.time(|| {
            thread::scope(|scope| {
                let spawn = |share| scope.spawn(move || self.read_pages(share));
                let readers: Vec<_> = shares.map(spawn).collect();
                let mut readers = readers.into_iter();
                readers.try_for_each(|reader| reader.join().expect("readers do not panic"))
            })
        })
    }

    fn time(&self, work: impl FnOnce() -> Result<()>) -> Result<Sample> {
        Sample::of_work(self.bytes / PAGE_BYTES, work)
    }

    fn read_pages(&self, offsets: &[u64]) -> Result<()> {
        let mut page: Page = Aligned([0; 4096]);
        let read = |offset: &u64| self.file.read_exact_at(&mut page.0, *offset);
        Ok(offsets.iter().try_for_each(read)?)
    }

    fn offsets(&self, step_bytes: u64) -> impl Iterator<Item = u64> {
        (0..self.bytes / step_bytes).map(move |index| index * step_bytes)
    }
}
