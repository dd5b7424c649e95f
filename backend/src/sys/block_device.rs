//! What only a block device can do.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use linux_raw_sys::ioctl::BLKDISCARD;

/// Tells the device that these bytes are no longer needed.
pub fn discard(device: &File, range: Range<u64>) -> io::Result<()> {
    let request = [range.start, range.end - range.start];
    // SAFETY: this request reads two 64-bit numbers.
    match unsafe { libc::ioctl(device.as_raw_fd(), BLKDISCARD.into(), request.as_ptr()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
