//! Survives a VMM that shrinks the file behind its guest's memory.
//!
//! A touch beyond a file's end raises `SIGBUS`. The handler puts blank memory in the place of that
//! mapping, so that the touch completes, and marks the mapping so that nothing read from it is used.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering, compiler_fence};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use vm_memory::MmapRegion;
use vmm_sys_util::signal::register_signal_handler;

/// The handler may take this lock: the signal comes from a touch of guest memory, and no thread
/// touches that while it holds the lock.
static GUARDED: Mutex<Vec<Weak<Guarded>>> = Mutex::new(Vec::new());

/// A mapping of a VMM's file that can be touched whatever becomes of the file.
pub struct Guarded {
    pub mapping: Arc<MmapRegion>,
    is_lost: AtomicBool,
}

impl Guarded {
    pub fn new(mapping: Arc<MmapRegion>) -> Arc<Self> {
        let new = Arc::new(Self {
            mapping,
            is_lost: AtomicBool::new(false),
        });
        let mut all = guarded();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&new));
        new
    }

    /// Whether it has stopped showing the file.
    pub fn is_lost(&self) -> bool {
        // The handler runs inside this thread's earlier copies, which must not move past the load.
        compiler_fence(Ordering::SeqCst);
        self.is_lost.load(Ordering::SeqCst)
    }

    fn contains(&self, address: usize) -> bool {
        address.wrapping_sub(self.mapping.as_ptr() as usize) < self.mapping.size()
    }

    fn blank_out(&self) -> bool {
        self.is_lost.store(true, Ordering::SeqCst);
        let (start, len) = (self.mapping.as_ptr().cast(), self.mapping.size());
        let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: the range is this mapping's own, and its bytes could change at any time before, too.
        unsafe { mmap_anonymous(start, len, ProtFlags::READ | ProtFlags::WRITE, flags) }.is_ok()
    }
}

/// Installs the handler.
pub fn catch() -> io::Result<()> {
    Ok(register_signal_handler(libc::SIGBUS, on_bus_error)?)
}

fn guarded() -> MutexGuard<'static, Vec<Weak<Guarded>>> {
    GUARDED.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a whole `siginfo_t`, in which this signal has an address.
    let address = unsafe { (*info).si_addr() } as usize;
    let all = guarded();
    let mut mappings = all.iter().filter_map(Weak::upgrade);
    if !mappings.any(|mapping| mapping.contains(address) && mapping.blank_out()) {
        std::process::abort();
    }
}
