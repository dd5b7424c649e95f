//! RAM that QEMU makes after its command line was rewritten, as for a hot-plugged DIMM.
//!
//! QEMU keeps every RAM block out of forked children as soon as it has mapped it, and before it
//! writes to it. That advice is how a block is recognised. An anonymous one is replaced with a
//! memfd, and the daemon is told of any other that it does not page.

use std::cell::Cell;
use std::ffi::c_void;
use std::os::fd::{AsFd, BorrowedFd};

use ebb_frontend::{GuestRam, Mapping};
use ebb_protocol::format_bytes;
use rustix::fs::{FileType, MemfdFlags, fstat, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous};

use crate::error::Error;
use crate::{guest_ram, settings, this_process};

/// A block of up to this size may be firmware or video memory, and is left alone.
const DEVICE_MEMORY_BYTES: usize = 64 << 20;

const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

#[derive(Clone, Copy)]
enum Backing {
    Anonymous,
    File,
}

thread_local! {
    /// This thread's latest large mapping, if it may be a block of RAM.
    static FRESH: Cell<Option<(*mut c_void, usize, Backing)>> = const { Cell::new(None) };
}

/// QEMU maps RAM for writing, over addresses that it has reserved. A device's registers are a block
/// too, but of no regular file.
pub fn after_map(
    address: *mut c_void,
    len: usize,
    is_fixed_and_writable: bool,
    file: Option<BorrowedFd<'_>>,
) {
    if len <= DEVICE_MEMORY_BYTES || !settings::is_qemu() {
        return;
    }
    let is_regular =
        |file| fstat(file).is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_file());
    let backing = file.map_or(Some(Backing::Anonymous), |file| {
        is_regular(file).then_some(Backing::File)
    });
    FRESH.set(
        backing
            .filter(|_| is_fixed_and_writable)
            .map(|backing| (address, len, backing)),
    );
}

/// The VMM is about to keep these addresses out of forked children.
pub fn before_dont_fork(address: *mut c_void, len: usize) {
    let Some((.., backing)) = FRESH
        .take()
        .filter(|fresh| (fresh.0, fresh.1) == (address, len))
    else {
        return;
    };
    let (start, bytes) = (address as u64, len as u64);
    let Some(ram) = guest_ram::get().filter(|ram| !ram.overlaps(start, bytes)) else {
        return;
    };
    let outcome = match backing {
        Backing::Anonymous => stand_in(ram, address, len),
        Backing::File => Err(Error::SharedFile),
    };
    if let Err(cause) = outcome {
        this_process::warn(&format!(
            "{} of guest RAM is not paged: {cause}",
            format_bytes(bytes)
        ));
        // The warning has been given, and the VM can run all the same.
        let _ = ram.note_unpaged(start, bytes);
    }
}

fn stand_in(ram: &GuestRam, address: *mut c_void, len: usize) -> Result<(), Error> {
    let file = memfd_create("guest-ram", MemfdFlags::CLOEXEC)?;
    let mapping = Mapping {
        address: address as u64,
        len: len as u64,
        file: file.as_fd(),
        file_offset: 0,
    };
    ftruncate(&file, mapping.len)?;
    let page = || -> Result<(), Error> {
        // SAFETY: zeros take the place of zeros, in a mapping that nobody has used yet.
        unsafe {
            mmap(
                address,
                len,
                ACCESS,
                MapFlags::SHARED | MapFlags::FIXED,
                &file,
                0,
            )
        }?;
        this_process::forbid_thp_and_fork(mapping.address, mapping.len)?;
        Ok(ram.after_standing_in(&mapping)?)
    };
    page().inspect_err(|_| {
        // SAFETY: as above.
        let restored =
            unsafe { mmap_anonymous(address, len, ACCESS, MapFlags::PRIVATE | MapFlags::FIXED) };
        if let Err(error) = restored {
            this_process::exit(&format!("cannot map guest RAM: {error}"));
        }
    })
}
