//! Reads one field of a kernel tracepoint, as one thread passes it, with no system call.

use std::fs::File;
use std::io::{self, Read};
use std::mem::offset_of;
use std::os::fd::{FromRawFd, OwnedFd};
use std::path::Path;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use ebb_policy::PAGE_BYTES;
use memmap2::{MmapOptions, MmapRaw};
use perf_event_open_sys::bindings::{
    PERF_FLAG_FD_CLOEXEC, PERF_RECORD_SAMPLE, PERF_SAMPLE_RAW, PERF_TYPE_TRACEPOINT,
    perf_event_attr, perf_event_mmap_page,
};
use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

const TRACEFS: &str = "/sys/kernel/tracing";

/// The kernel interrupts itself each time that half of this has been written, to wake nobody.
const RING_BYTES: usize = 2 * PAGE_BYTES;

/// In a sample, the tracepoint's data follows a header and a length.
const DATA_OFFSET: u64 = 12;

/// A field of 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field {
    tracepoint: u64,
    offset: u64,
}

impl Field {
    /// `tracepoint` is its folder under `events`.
    pub fn find(tracepoint: &str, name: &str) -> io::Result<Self> {
        let path = Path::new("events").join(tracepoint).join("format");
        let mut file = File::open(Path::new(TRACEFS).join(&path)).or_else(|error| {
            let flags = OFlags::RDONLY | OFlags::CLOEXEC;
            let opened = private_tracefs().and_then(|it| openat(it, &path, flags, Mode::empty()));
            opened.map(File::from).map_err(|_| error)
        })?;
        let mut format = String::new();
        file.read_to_string(&mut format)?;
        Self::parse(&format, name).ok_or(io::ErrorKind::InvalidData.into())
    }

    fn parse(format: &str, name: &str) -> Option<Self> {
        let id = format.lines().find_map(|line| line.strip_prefix("ID: "))?;
        let (_, rest) = format.split_once(&format!(" {name};\toffset:"))?;
        let (offset, _) = rest.lines().next()?.split_once(";\tsize:8;")?;
        Some(Self {
            tracepoint: id.parse().ok()?,
            offset: offset.parse().ok().filter(|offset| offset % 4 == 0)?,
        })
    }

    /// Starts to record its values on one thread. That takes `CAP_PERFMON`.
    pub fn record(self, thread: u32) -> io::Result<Recording> {
        let mut attributes = perf_event_attr {
            type_: PERF_TYPE_TRACEPOINT,
            size: size_of::<perf_event_attr>().try_into().unwrap_or(0),
            config: self.tracepoint,
            sample_type: PERF_SAMPLE_RAW.into(),
            ..perf_event_attr::default()
        };
        attributes.sample_period = 1;
        let (thread, flags) = (thread.cast_signed(), PERF_FLAG_FD_CLOEXEC.into());
        // SAFETY: the kernel reads `size` bytes of the attributes.
        let fd = unsafe {
            perf_event_open_sys::perf_event_open(&raw mut attributes, thread, -1, -1, flags)
        };
        if fd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, so nothing else owns it.
        let event = unsafe { OwnedFd::from_raw_fd(fd) };
        // The mapping keeps the event alive.
        let ring = MmapOptions::new()
            .len(PAGE_BYTES + RING_BYTES)
            .map_raw(&event)?;
        Ok(Recording {
            ring,
            offset: self.offset,
            tail: 0,
        })
    }
}

/// For a host that has not mounted it. This mount is in no folder, and goes with its descriptor.
fn private_tracefs() -> rustix::io::Result<OwnedFd> {
    let context = fsopen("tracefs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let (flags, attributes) = (
        FsMountFlags::FSMOUNT_CLOEXEC,
        MountAttrFlags::MOUNT_ATTR_RDONLY,
    );
    fsmount(&context, flags, attributes)
}

/// Yields the values that have come since it was last read. While its ring is full, new ones are lost.
pub struct Recording {
    ring: MmapRaw,
    offset: u64,
    tail: u64,
}

impl Recording {
    fn cursor(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: both cursors are aligned fields of the first page, which the kernel updates atomically.
        unsafe { AtomicU64::from_ptr(self.ring.as_mut_ptr().add(offset).cast()) }
    }

    fn word(&self, at: u64) -> u32 {
        let at = usize::try_from(at % RING_BYTES as u64).unwrap_or(0) & !3;
        // SAFETY: the word is aligned, and lies in the ring.
        let word =
            unsafe { AtomicU32::from_ptr(self.ring.as_mut_ptr().add(PAGE_BYTES + at).cast()) };
        word.load(Ordering::Relaxed)
    }
}

impl Iterator for Recording {
    type Item = u64;

    fn next(&mut self) -> Option<u64> {
        let head = self.cursor(offset_of!(perf_event_mmap_page, data_head));
        let head = head.load(Ordering::Acquire);
        while self.tail < head {
            let (kind, len) = (self.word(self.tail), self.word(self.tail + 4) >> 16);
            let at = self.tail + DATA_OFFSET + self.offset;
            let value = u64::from(self.word(at)) | u64::from(self.word(at + 4)) << 32;
            self.tail += u64::from(len.max(8));
            let tail = self.cursor(offset_of!(perf_event_mmap_page, data_tail));
            tail.store(self.tail, Ordering::Release);
            if kind == PERF_RECORD_SAMPLE {
                return Some(value);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_found_by_its_name_and_must_have_64_bits() {
        let format = "name: x\nID: 36\nformat:\n\tfield:int pid;\toffset:4;\tsize:4;\tsigned:1;\n\
                      \tfield:u64 gfn;\toffset:16;\tsize:8;\tsigned:0;\n";
        let (tracepoint, offset) = (36, 16);
        assert_eq!(
            Field::parse(format, "gfn"),
            Some(Field { tracepoint, offset })
        );
        assert_eq!(Field::parse(format, "pid"), None);
        assert_eq!(Field::parse(format, "fn"), None);
    }
}
