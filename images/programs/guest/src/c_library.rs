//! As much of a C library as SQLite and Lua link to. Each function has the contract of C's.

use alloc::alloc::{Layout, alloc, dealloc};
use core::arch::global_asm;
use core::ffi::{CStr, c_char, c_int};
use core::{iter, ptr};

/// A block begins with its size, which also sets the alignment.
const HEADER_BYTES: usize = size_of::<usize>();

fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(HEADER_BYTES + bytes, HEADER_BYTES).expect("the block is too large")
}

#[unsafe(no_mangle)]
extern "C" fn malloc(bytes: usize) -> *mut usize {
    // SAFETY: the layout is never empty, and begins with an aligned header.
    unsafe {
        let header = alloc(layout(bytes)).cast::<usize>();
        assert!(!header.is_null(), "the heap is full");
        header.write(bytes);
        header.add(1)
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn free(block: *mut usize) {
    if !block.is_null() {
        // SAFETY: the block is from `malloc`, so its header is before it.
        unsafe { dealloc(block.sub(1).cast(), layout(block.sub(1).read())) };
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn realloc(old: *mut usize, bytes: usize) -> *mut usize {
    let new = malloc(bytes);
    if !old.is_null() {
        // SAFETY: both blocks are from `malloc`, and each holds the bytes that are copied.
        unsafe {
            let kept = old.sub(1).read().min(bytes);
            ptr::copy_nonoverlapping(old.cast::<u8>(), new.cast(), kept);
            free(old);
        }
    }
    new
}

/// The bytes before a string's NUL. They are read as volatile, or the loop would become `strlen`.
unsafe fn bytes(text: *const u8) -> impl Iterator<Item = u8> + Clone {
    // SAFETY: the caller gives a C string, and nothing is read after its NUL.
    let all = (0..).map(move |index| unsafe { text.add(index).read_volatile() });
    all.take_while(|&byte| byte != 0)
}

/// The same, with the NUL.
unsafe fn terminated(text: *const u8) -> impl Iterator<Item = u8> {
    // SAFETY: the caller gives a C string.
    unsafe { bytes(text) }.chain(iter::once(0))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strlen(text: *const u8) -> usize {
    // SAFETY: the caller gives a C string.
    unsafe { bytes(text) }.count()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strncmp(a: *const u8, b: *const u8, most: usize) -> c_int {
    // SAFETY: the caller gives C strings.
    unsafe { bytes(a).take(most).cmp(bytes(b).take(most)) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcmp(a: *const u8, b: *const u8) -> c_int {
    // SAFETY: the caller gives C strings.
    unsafe { bytes(a).cmp(bytes(b)) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcpy(to: *mut u8, from: *const u8) -> *mut u8 {
    // SAFETY: the caller gives a C string, and room for it.
    unsafe { ptr::copy_nonoverlapping(from, to, strlen(from) + 1) };
    to
}

fn place(text: *const u8, index: Option<usize>) -> *const u8 {
    index.map_or(ptr::null(), |index| text.wrapping_add(index))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strchr(text: *const u8, wanted: c_int) -> *const u8 {
    // SAFETY: the caller gives a C string.
    let index = unsafe { terminated(text) }.position(|byte| byte == wanted.to_le_bytes()[0]);
    place(text, index)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strrchr(text: *const u8, wanted: c_int) -> *const u8 {
    // SAFETY: the caller gives a C string.
    let all = unsafe { terminated(text) }.enumerate();
    let last = all.filter(|it| it.1 == wanted.to_le_bytes()[0]).last();
    place(text, last.map(|it| it.0))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn memchr(start: *const u8, wanted: c_int, len: usize) -> *const u8 {
    // SAFETY: the caller gives that many bytes.
    let is_wanted = |&index: &usize| unsafe { start.add(index).read() } == wanted.to_le_bytes()[0];
    place(start, (0..len).find(is_wanted))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strspn(text: *const u8, set: *const u8) -> usize {
    // SAFETY: the caller gives C strings.
    let (text, set) = unsafe { (bytes(text), bytes(set)) };
    text.take_while(|&byte| set.clone().any(|it| it == byte))
        .count()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strcspn(text: *const u8, set: *const u8) -> usize {
    // SAFETY: the caller gives C strings.
    let (text, set) = unsafe { (bytes(text), bytes(set)) };
    text.take_while(|&byte| set.clone().all(|it| it != byte))
        .count()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strpbrk(text: *const u8, set: *const u8) -> *const u8 {
    // SAFETY: the caller gives C strings, and the span ends at the NUL or before.
    unsafe {
        let index = strcspn(text, set);
        place(text, (text.add(index).read() != 0).then_some(index))
    }
}

/// Lua calls this to turn a number into text. Only integers are supported, and they arrive in the
/// same register as they would for a variadic function.
#[unsafe(no_mangle)]
unsafe extern "C" fn snprintf(
    to: *mut u8,
    room: usize,
    format: *const c_char,
    value: i64,
) -> c_int {
    // SAFETY: the caller gives a C string.
    let format = unsafe { CStr::from_ptr(format) };
    assert!(format == c"%lld", "the guest cannot format {format:?}");
    let text = alloc::format!("{value}\0");
    assert!(text.len() <= room, "there is no room for {value}");
    // SAFETY: the caller gives that much room.
    unsafe { ptr::copy_nonoverlapping(text.as_ptr(), to, text.len()) };
    c_int::try_from(text.len() - 1).expect("the text is short")
}

#[unsafe(no_mangle)]
extern "C" fn pow(base: f64, exponent: f64) -> f64 {
    libm::pow(base, exponent)
}

#[unsafe(no_mangle)]
extern "C" fn ldexp(value: f64, exponent: c_int) -> f64 {
    libm::ldexp(value, exponent)
}

#[unsafe(no_mangle)]
extern "C" fn frexp(value: f64, exponent: &mut c_int) -> f64 {
    let fraction;
    (fraction, *exponent) = libm::frexp(value);
    fraction
}

extern "C" fn fail() -> ! {
    panic!("Lua raised an error, or a program needs more of a C library than the guest has")
}

// Every Lua error ends the guest, so `_setjmp` has nothing to save. The only locale is C's.
global_asm!(
    ".text",
    ".global _setjmp, _longjmp, abort, localeconv, strtod, strcoll, gmtime, strftime, _Unwind_Resume",
    "_setjmp: xor eax, eax; ret",
    "strcoll: jmp strcmp",
    "_longjmp: abort: localeconv: strtod: gmtime: strftime: _Unwind_Resume: jmp {fail}",
    fail = sym fail,
);
