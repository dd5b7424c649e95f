//! btrfs sends direct I/O through the page cache, without a word, if the file has checksums or
//! compression, if a request is smaller than a block, or if its buffer has never been touched.

use std::fs::File;
use std::io;

use ebb_policy::PAGE_BYTES;
use rustix::fs::{IFlags, fstatfs, ioctl_getflags, ioctl_setflags};

pub fn holds(file: &File) -> bool {
    fstatfs(file).is_ok_and(|system| system.f_type == libc::BTRFS_SUPER_MAGIC)
}

pub fn is_copy_on_write(file: &File) -> bool {
    holds(file) && ioctl_getflags(file).is_ok_and(|flags| !flags.contains(IFlags::NOCOW))
}

/// Turns checksums and compression off too. It has an effect only on an empty file.
pub fn stop_copying_on_write(file: &File) -> io::Result<()> {
    let flags = ioctl_getflags(file)? - IFlags::COMPRESSED;
    ioctl_setflags(file, flags)?;
    Ok(ioctl_setflags(file, flags | IFlags::NOCOW)?)
}

/// Gives each page of a buffer its memory, before a direct read that overwrites it.
pub fn touch(buffer: &mut [u8]) {
    buffer
        .iter_mut()
        .step_by(PAGE_BYTES)
        .for_each(|byte| *byte = 0);
}
