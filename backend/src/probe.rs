//! Tries what the daemon will need of the host, and changes nothing.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use ebb_policy::PAGE_BYTES;
use ebb_protocol::control::PinCheckStatus;

use crate::config::Config;
use crate::error::Error;
use crate::sys::buffer::Buffer;
use crate::sys::ring::Ring;
use crate::sys::{holes, random};

const PAGE: u64 = PAGE_BYTES as u64;
const READS: usize = 64;

/// With less data than this, reads would come from the device's own cache.
const LEAST_DATA_BYTES: u64 = 1 << 20;

/// Checks that this process may use io_uring.
pub fn io_uring() -> Result<(), Error> {
    Ring::<()>::new().map(drop).map_err(|error| {
        Error::Host(format!("cannot use io_uring: {error}; check the sysctl kernel.io_uring_disabled and any seccomp filter"))
    })
}

/// Checks the number and the sizes of the tiers, without looking at any of them.
pub fn tiers(config: &Config) -> Result<(), Error> {
    crate::store::tiers::limits::check(config)
}

/// Tries the pin check on a page that is pinned on purpose, with this process's rights.
pub fn pin_check() -> PinCheckStatus {
    crate::guest::pin_check::status()
}

/// Why this process would get no early hints of faults, with the remedy after a semicolon.
pub fn early_hints_lack() -> Option<String> {
    crate::engine::hints::lack().map(|lack| lack.to_string())
}

/// The median time of a direct read of one random page of a file or a block device.
///
/// A hole is read without the device, so a file with hardly any data gives `None`.
pub fn read_latency(path: &Path) -> io::Result<Option<Duration>> {
    let open = |flags| File::options().read(true).custom_flags(flags).open(path);
    // Only the owner may leave the time of access alone.
    let file = open(libc::O_DIRECT | libc::O_NOATIME).or_else(|_| open(libc::O_DIRECT))?;
    let whole = 0..(&file).seek(SeekFrom::End(0))?;
    let data = if file.metadata()?.is_file() {
        holes::data_extents(&file, whole)?
    } else {
        vec![whole]
    };
    let data_bytes: u64 = data.iter().map(|extent| extent.end - extent.start).sum();
    if data_bytes < LEAST_DATA_BYTES {
        return Ok(None);
    }
    let (mut page, mut times) = (Buffer::new(PAGE_BYTES), Vec::new());
    for _ in 0..READS {
        let offset = nth_byte(&data, u64::from_ne_bytes(random()?) % data_bytes);
        let start = Instant::now();
        file.read_at(&mut page, offset / PAGE * PAGE)?;
        times.push(start.elapsed());
    }
    times.sort_unstable();
    Ok(Some(times[READS / 2]))
}

fn nth_byte(extents: &[Range<u64>], mut n: u64) -> u64 {
    for extent in extents {
        match n.checked_sub(extent.end - extent.start) {
            Some(rest) => n = rest,
            None => return extent.start + n,
        }
    }
    0
}

/// About how much of a file, which this user may write, the host has in its page cache.
pub fn cached_bytes(file: &std::fs::File) -> std::io::Result<u64> {
    crate::sys::page_cache::cached_bytes(file)
}
