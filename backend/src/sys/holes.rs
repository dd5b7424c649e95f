//! Sparse files.

use std::fs::File;
use std::io;
use std::ops::Range;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::{Errno, retry_on_intr};

/// Where the first data at or after `offset` is.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<u64>> {
    match seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(None),
        found => Ok(Some(found?)),
    }
}

/// The parts of `within` that are not holes.
pub fn data_extents(file: &File, within: Range<u64>) -> io::Result<Vec<Range<u64>>> {
    let mut extents = Vec::new();
    let mut offset = within.start;
    while let Some(start) = next_data(file, offset)?.filter(|start| *start < within.end) {
        offset = seek(file, SeekFrom::Hole(start))?;
        extents.push(start..offset.min(within.end));
    }
    Ok(extents)
}

pub fn punch(file: &File, range: Range<u64>) -> io::Result<()> {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(retry_on_intr(|| {
        fallocate(file, mode, range.start, range.end - range.start)
    })?)
}

/// Gives the holes in `range` their blocks. They still read as zeros, and still count as holes.
pub fn allocate(file: &File, range: Range<u64>) -> io::Result<()> {
    let (mode, len) = (FallocateFlags::KEEP_SIZE, range.end - range.start);
    Ok(retry_on_intr(|| fallocate(file, mode, range.start, len))?)
}
