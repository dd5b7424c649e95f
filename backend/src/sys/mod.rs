//! Safe wrappers over the kernel. All of the daemon's `unsafe` is in this folder.

pub mod block_device;
pub mod btrfs;
pub mod buffer;
pub mod cgroup;
pub mod clock;
pub mod files;
pub mod heap;
pub mod holes;
pub mod host_memory;
#[cfg(target_arch = "x86_64")]
pub mod kvm;
pub mod lock;
pub mod mapping;
pub mod numa;
pub mod own_memory;
pub mod page_cache;
pub mod pagemap;
pub mod parallel;
pub mod process;
pub mod ring;
pub mod sched;
#[cfg(target_arch = "x86_64")]
pub mod stopwatch;
pub mod tracepoint;
pub mod userfault;
pub mod wakeup;

/// Random bytes from the kernel.
pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes[..], rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}

/// The running kernel's version, for a flaw that cannot be tried out.
pub fn kernel_version() -> [u32; 3] {
    ebb_protocol::parse_version(&rustix::system::uname().release().to_string_lossy())
}

/// Ends the daemon if `work` panics. Guests wait for the next daemon, but would hang on a lost thread.
pub fn abort_on_panic<T>(work: impl FnOnce() -> T) -> T {
    let work = std::panic::AssertUnwindSafe(work);
    std::panic::catch_unwind(work).unwrap_or_else(|_| std::process::abort())
}
