//! The heap, which Rust and C share.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::{RefCell, RefMut};
use core::ptr::{self, NonNull};

use talc::{ErrOnOom, Span, Talc};

use crate::order::scramble;
use crate::protocol::HEAP_ADDRESS;

#[allow(clippy::cast_possible_truncation, reason = "addresses have 64 bits")]
const START: usize = HEAP_ADDRESS as usize;

#[global_allocator]
static HEAP: Heap = Heap(RefCell::new(State {
    allocator: Talc::new(ErrOnOom),
    capacity_bytes: 0,
    peak_bytes: 0,
    digest: 0,
}));

struct Heap(RefCell<State>);

struct State {
    allocator: Talc<ErrOnOom>,
    capacity_bytes: usize,
    peak_bytes: usize,
    digest: u64,
}

// SAFETY: the guest has one thread, and its interrupts run no Rust.
unsafe impl Sync for Heap {}

fn state() -> RefMut<'static, State> {
    HEAP.0.borrow_mut()
}

/// # Safety
///
/// All memory from the heap's address to `end` must be writable, and used by nothing else.
pub unsafe fn claim(end: usize) {
    let [base, acme] = [START, end].map(ptr::with_exposed_provenance_mut);
    let mut state = state();
    // SAFETY: the caller's promise.
    unsafe { state.allocator.claim(Span::new(base, acme)) }.expect("the heap is too small");
    state.capacity_bytes = end - START;
}

pub fn capacity_bytes() -> usize {
    state().capacity_bytes
}

/// How far into the heap any allocation has reached.
pub fn peak_bytes() -> usize {
    state().peak_bytes
}

/// A hash of every address that has been allocated.
pub fn digest() -> u64 {
    state().digest
}

// SAFETY: Talc gives out blocks that fit the layout and do not overlap.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut state = state();
        // SAFETY: the caller promises a size above zero.
        let Ok(block) = (unsafe { state.allocator.malloc(layout) }) else {
            return ptr::null_mut();
        };
        let address = block.addr().get();
        state.peak_bytes = state.peak_bytes.max(address + layout.size() - START);
        state.digest = scramble(state.digest ^ address as u64);
        block.as_ptr()
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller promises a block that `alloc` gave for this layout.
        unsafe {
            state()
                .allocator
                .free(NonNull::new_unchecked(block), layout)
        }
    }
}
