//! The allocator's own memory.

/// Gives freed memory back to the host. glibc would keep each thread's peak for ever.
pub fn trim() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
