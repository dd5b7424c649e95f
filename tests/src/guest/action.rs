//! What `ebb-test-vmm` can do to the guest's RAM from the host's side.
//!
//! On its stdin an action is `!` and then JSON, as in `!{"read":{"address":0,"bytes":4096}}`. The
//! answer is a line too: `!{"Ok":0}`, or `!{"Err":"why"}`.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// What begins the line of an action, and of its answer.
pub const MARK: char = '!';

/// A checksum for actions that read, a count for a storm and for those that count, and otherwise zero; or an error.
pub type Answer = Result<u64, String>;

/// Whole pages of guest-physical memory, with no hole among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// Where they begin.
    pub address: u64,
    /// Their size.
    pub bytes: u64,
}

/// Something that a real VMM does. The checksum of zeros is zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// Punch a hole in the memfd with `fallocate`.
    Discard(Span),
    /// Punch it with `MADV_REMOVE`.
    Remove(Span),
    /// Unmap with `MADV_DONTNEED`, which keeps the data.
    Dontneed(Span),
    /// Have the kernel swap out with `MADV_PAGEOUT`.
    PageOut(Span),
    /// Drop pages that have been written to swap from the swap cache, and count the bytes that are
    /// still in RAM.
    DropSwapCache(Span),
    /// Checksum through the VMM's own mapping.
    Read(Span),
    /// Send the memfd to another process, which maps it, checksums the span and ends.
    Share(Span),
    /// Become another program that keeps the memfd, as in a live update. It checksums the span and ends.
    Exec(Span),
    /// Ask for huge pages with `MADV_HUGEPAGE`, as QEMU does.
    HugePages(Span),
    /// Checksum through a second mapping, and unmap that.
    MapAgain(Span),
    /// Checksum as cloud-hypervisor saves a snapshot: from the memfd if that can show its holes,
    /// and otherwise through the mapping.
    Snapshot(Span),
    /// Checksum what `pread` finds in the memfd.
    ReadFile(Span),
    /// Open a file with `O_DIRECT`, creating it if need be, and keep it open.
    OpenDirect(PathBuf),
    /// Close all such files.
    CloseDirect,
    /// Lock with `mlock`, for good.
    Mlock(Span),
    /// Pin as an io_uring buffer.
    RegisterBuffers(Span),
    /// Let go of all such buffers.
    UnregisterBuffers,
    /// Read zeros into a span through the buffer that was registered last, as a device would.
    ZeroRegistered(Span),
    /// Have threads touch the same pages at once. Every other thread writes back what it reads.
    Storm {
        /// The pages.
        span: Span,
        /// How many threads.
        threads: usize,
        /// How often they start together from the first page.
        rounds: u64,
    },
    /// Move all RAM of an idle guest to this new file, or else to the VMM's own memory, and from then
    /// on serve its faults with the barest pager.
    StartBarePager(Option<PathBuf>),
    /// Count the pages which that pager has brought back.
    CountBareLoads,
    /// From now on, have the kernel swap out what an exact LRU would, going by the VMM's `--visits`.
    StartReclaimer {
        /// The pages that the guest replays over. They must be private memory.
        span: Span,
        /// How much of them may be in RAM, the swap cache included.
        capacity_bytes: u64,
    },
    /// Count the bytes that it has left in RAM, on average since this was last asked.
    TakeMeanResident,
}
