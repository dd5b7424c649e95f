//! The C library's functions that this library stands in front of.
//!
//! Each hook passes on whatever does not concern guest RAM, and `guest_ram` decides the rest. Where
//! the C library adds nothing to the system call, the hook makes that call itself: looking a symbol up
//! can allocate, and allocators call these functions.

use std::ffi::{CStr, CString, OsString, c_char, c_int, c_long, c_void};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStringExt;
use std::sync::OnceLock;
use std::{mem, ptr, slice};

use ebb_frontend::{Error, GuestRam, Mapping, gives_ram_to_kvm, watched_ioctls};
use libc::{off_t, ssize_t};

use crate::helper::Helper;
use crate::{environment, guest_ram, hotplug, huge_pages, settings};

type Main = unsafe extern "C" fn(c_int, *mut *mut c_char, *mut *mut c_char) -> c_int;
type Arguments = *const *const c_char;

static VMM_MAIN: OnceLock<Main> = OnceLock::new();

/// The definition of a function that this library hides, as a pointer of the given type.
macro_rules! next_symbol {
    ($name:literal as $type:ty) => {{
        static NEXT: OnceLock<$type> = OnceLock::new();
        // SAFETY: the C library defines this symbol, with this signature.
        *NEXT.get_or_init(|| unsafe {
            mem::transmute::<*mut c_void, $type>(libc::dlsym(libc::RTLD_NEXT, $name.as_ptr()))
        })
    }};
}

/// Starts the program at [`main_with_settings`].
#[unsafe(no_mangle)]
unsafe extern "C" fn __libc_start_main(
    main: Main,
    argc: c_int,
    argv: *mut *mut c_char,
    init: usize,
    fini: usize,
    loader_fini: usize,
    stack_end: usize,
) -> c_int {
    type Start =
        unsafe extern "C" fn(Main, c_int, *mut *mut c_char, usize, usize, usize, usize) -> c_int;
    VMM_MAIN.get_or_init(|| main);
    let start = next_symbol!(c"__libc_start_main" as Start);
    // SAFETY: the arguments are the caller's, but for a `main` of the same type.
    unsafe {
        start(
            main_with_settings,
            argc,
            argv,
            init,
            fini,
            loader_fini,
            stack_end,
        )
    }
}

unsafe extern "C" fn main_with_settings(
    argc: c_int,
    argv: *mut *mut c_char,
    environment: *mut *mut c_char,
) -> c_int {
    // SAFETY: `argv` holds `argc` pointers.
    let given = unsafe { slice::from_raw_parts(argv, usize::try_from(argc).unwrap_or(0)) };
    let given = given.iter().map(|&argument| {
        // SAFETY: each of them points to a C string.
        OsString::from_vec(unsafe { CStr::from_ptr(argument) }.to_bytes().to_vec())
    });
    let rewritten = settings::init(given.collect());
    let main = VMM_MAIN.get().expect("the start hook has run");
    let Some(arguments) = rewritten else {
        // SAFETY: the arguments are the ones that `main` would have got.
        return unsafe { main(argc, argv, environment) };
    };
    let argc = c_int::try_from(arguments.len()).unwrap_or(c_int::MAX);
    let argv: Vec<*mut c_char> = arguments
        .into_iter()
        .filter_map(|argument| CString::new(argument.into_vec()).ok())
        .map(CString::into_raw)
        .chain([ptr::null_mut()])
        .collect();
    // SAFETY: the new arguments are C strings, end with a null pointer, and are never freed.
    unsafe { main(argc, argv.leak().as_mut_ptr(), environment) }
}

/// Makes a system call of up to six arguments.
unsafe fn system_call<const N: usize>(number: c_long, arguments: [usize; N]) -> c_long {
    let at = |index: usize| arguments.get(index).copied().unwrap_or(0);
    // SAFETY: the caller passes what this call takes.
    unsafe { libc::syscall(number, at(0), at(1), at(2), at(3), at(4), at(5)) }
}

/// An integer argument as the kernel takes it.
fn word(value: impl Into<i64>) -> usize {
    usize::from_ne_bytes(value.into().to_ne_bytes())
}

fn status(result: c_long) -> c_int {
    c_int::try_from(result).unwrap_or(-1)
}

fn fail(errno: c_int) -> c_int {
    // SAFETY: the pointer is to this thread's own `errno`.
    unsafe { *libc::__errno_location() = errno };
    -1
}

/// The caller's descriptor, unless it is plainly none.
unsafe fn borrow<'a>(fd: c_int) -> Option<BorrowedFd<'a>> {
    // SAFETY: the caller keeps it open during its call. A closed one only makes system calls fail.
    (fd >= 0).then(|| unsafe { BorrowedFd::borrow_raw(fd) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap64(
    address: *mut c_void,
    len: usize,
    protection: c_int,
    flags: c_int,
    fd: c_int,
    offset: off_t,
) -> *mut c_void {
    if flags & libc::MAP_FIXED != 0 && !may_unmap(address, len) {
        return libc::MAP_FAILED;
    }
    // SAFETY: the descriptor is the caller's.
    let file = unsafe { borrow(fd) }.filter(|_| flags & libc::MAP_ANONYMOUS == 0);
    let Ok(is_new_ram) = file.map_or(Ok(false), before_map) else {
        fail(libc::ENOMEM);
        return libc::MAP_FAILED;
    };
    // Nobody else has QEMU's new memory, so it cannot tell that a private mapping of it is shared.
    let flags = match is_new_ram && settings::is_qemu() {
        true => flags & !libc::MAP_TYPE | libc::MAP_SHARED,
        false => flags,
    };
    let is_new_ram = is_new_ram && flags & libc::MAP_SHARED != 0;
    // Populating would bring all of the guest's memory in at once.
    let flags = flags & !if is_new_ram { libc::MAP_POPULATE } else { 0 };
    // QEMU reserves addresses first, and maps its RAM over their start.
    let is_reservation = protection == libc::PROT_NONE && settings::is_qemu();
    let address = match address.is_null() && (is_new_ram || is_reservation) {
        true => huge_pages::aligned_hint(len),
        false => address,
    };
    let arguments = [
        address as usize,
        len,
        word(protection),
        word(flags),
        word(fd),
        word(offset),
    ];
    // SAFETY: the arguments are the caller's.
    let mapped = word(unsafe { system_call(libc::SYS_mmap, arguments) }) as *mut c_void;
    let is_fixed_and_writable = flags & libc::MAP_FIXED != 0 && protection & libc::PROT_WRITE != 0;
    hotplug::after_map(mapped, len, is_fixed_and_writable, file);
    let Some(file) = file.filter(|_| is_new_ram && mapped != libc::MAP_FAILED) else {
        return mapped;
    };
    let mapping = Mapping {
        address: mapped as u64,
        len: len as u64,
        file,
        file_offset: offset.cast_unsigned(),
    };
    let reported = Helper::get().map_or_else(
        || guest_ram::after_map(&mapping),
        |helper| helper.after_map(&mapping),
    );
    if reported.is_ok() {
        return mapped;
    }
    // SAFETY: nobody has seen the mapping yet.
    unsafe { system_call(libc::SYS_munmap, [mapped as usize, len]) };
    fail(libc::ENOMEM);
    libc::MAP_FAILED
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(
    address: *mut c_void,
    len: usize,
    protection: c_int,
    flags: c_int,
    fd: c_int,
    offset: off_t,
) -> *mut c_void {
    // SAFETY: the two are one function on a 64-bit system.
    unsafe { mmap64(address, len, protection, flags, fd, offset) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(address: *mut c_void, len: usize) -> c_int {
    if !may_unmap(address, len) {
        return -1;
    }
    // SAFETY: the arguments are the caller's.
    status(unsafe { system_call(libc::SYS_munmap, [address as usize, len]) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(address: *mut c_void, len: usize, advice: c_int) -> c_int {
    let (start, bytes, ram) = (address as u64, len as u64, guest_ram::get());
    // That is how anonymous memory is discarded. It would leave a memfd's data as it is.
    let is_discard = advice == libc::MADV_DONTNEED && ram.is_some_and(|ram| ram.is_stand_in(start));
    let advice = if is_discard {
        libc::MADV_REMOVE
    } else {
        advice
    };
    match advice {
        libc::MADV_DONTFORK => hotplug::before_dont_fork(address, len),
        libc::MADV_DONTNEED if ram.is_some_and(|ram| ram.may_stay_mapped(start, bytes)) => {
            return 0;
        }
        libc::MADV_REMOVE if !permits(|ram| ram.before_remove(start, bytes)) => return -1,
        libc::MADV_REMOVE if len > 0 && ram.is_some_and(|ram| ram.has_removed(start, bytes)) => {
            return 0;
        }
        // A huge page would fill its neighbours' holes, and a child's mapping has no userfaultfd.
        libc::MADV_HUGEPAGE | libc::MADV_COLLAPSE | libc::MADV_DOFORK
            if ram.is_some_and(|ram| ram.overlaps(start, bytes)) =>
        {
            return 0;
        }
        _ => {}
    }
    // SAFETY: the arguments are the caller's.
    status(unsafe { system_call(libc::SYS_madvise, [address as usize, len, word(advice)]) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fallocate64(fd: c_int, mode: c_int, offset: off_t, len: off_t) -> c_int {
    // SAFETY: the descriptor is the caller's.
    if let Some(file) = unsafe { borrow(fd) } {
        let (start, bytes, mut is_done) = (offset.cast_unsigned(), len.cast_unsigned(), false);
        let carry_out = |ram: &GuestRam| {
            is_done = ram.before_fallocate(file, mode, start, bytes)?;
            Ok(())
        };
        if !permits(carry_out) {
            return -1;
        }
        if is_done {
            return 0;
        }
    }
    let arguments = [word(fd), word(mode), word(offset), word(len)];
    // SAFETY: the arguments are the caller's.
    status(unsafe { system_call(libc::SYS_fallocate, arguments) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fallocate(fd: c_int, mode: c_int, offset: off_t, len: off_t) -> c_int {
    // SAFETY: the two are one function on a 64-bit system.
    unsafe { fallocate64(fd, mode, offset, len) }
}

/// An evicted page would pass for an empty one. A VMM that is told that the file cannot show its
/// holes copies through its mapping instead.
#[unsafe(no_mangle)]
unsafe extern "C" fn lseek64(fd: c_int, offset: off_t, whence: c_int) -> off_t {
    if [libc::SEEK_DATA, libc::SEEK_HOLE].contains(&whence)
        // SAFETY: the descriptor is the caller's.
        && let Some(file) = unsafe { borrow(fd) }
        && guest_ram::get().is_some_and(|ram| ram.owns(file))
    {
        return fail(libc::EINVAL).into();
    }
    // SAFETY: the arguments are the caller's.
    unsafe { system_call(libc::SYS_lseek, [word(fd), word(offset), word(whence)]) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lseek(fd: c_int, offset: off_t, whence: c_int) -> off_t {
    // SAFETY: the two are one function on a 64-bit system.
    unsafe { lseek64(fd, offset, whence) }
}

/// In C the last argument is variadic. The calling conventions of x86-64 and AArch64 Linux pass it
/// as they do a named one.
#[unsafe(no_mangle)]
unsafe extern "C" fn ioctl(fd: c_int, request: u32, argument: usize) -> c_int {
    // SAFETY: it is called only for requests whose argument points to a structure with that field.
    let field =
        |offset: u64| Ok(unsafe { ((argument as u64 + offset) as *const u64).read_unaligned() });
    if gives_ram_to_kvm(request, field) {
        guest_ram::before_guest_starts();
    }
    if watched_ioctls().any(|watched| watched == request)
        && !permits(|ram| ram.before_ioctl(request, field))
    {
        return -1;
    }
    // SAFETY: the arguments are the caller's.
    status(unsafe { system_call(libc::SYS_ioctl, [word(fd), word(request), argument]) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendmsg(socket: c_int, message: *const libc::msghdr, flags: c_int) -> ssize_t {
    // SAFETY: the caller passes a valid header.
    for file in unsafe { descriptors_in(message) } {
        // SAFETY: the descriptor is the caller's.
        if let Some(socket) = unsafe { borrow(socket) }
            && !permits(|ram| ram.before_send(socket, file))
        {
            return -1;
        }
    }
    let send = next_symbol!(
        c"sendmsg" as unsafe extern "C" fn(c_int, *const libc::msghdr, c_int) -> ssize_t
    );
    // SAFETY: the arguments are the caller's.
    unsafe { send(socket, message, flags) }
}

/// The descriptors that a valid `message` would pass to another process.
unsafe fn descriptors_in<'a>(message: *const libc::msghdr) -> Vec<BorrowedFd<'a>> {
    let mut found = Vec::new();
    // SAFETY: the macros stay within the control buffer, and each header gives its data's length.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(message);
        while let Some(header) = next.as_ref() {
            if (header.cmsg_level, header.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
                let bytes = header.cmsg_len.saturating_sub(libc::CMSG_LEN(0) as usize);
                let fds = libc::CMSG_DATA(next).cast::<c_int>();
                let indices = 0..bytes / size_of::<c_int>();
                found.extend(indices.filter_map(|at| borrow(fds.add(at).read_unaligned())));
            }
            next = libc::CMSG_NXTHDR(message, next);
        }
    }
    found
}

/// Defines a hook for one spelling of `exec`, by which a live update keeps the memfd and closes the
/// userfaultfd, and by which a wrapper may lose this library.
macro_rules! exec_hook {
    ($name:ident, $symbol:literal, ($argv:ident $(, $given:ident)?), $variables:expr) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(path: *const c_char, $argv: Arguments $(, $given: Arguments)?) -> c_int {
            type Exec = unsafe extern "C" fn(*const c_char, Arguments, Arguments) -> c_int;
            if !permits(GuestRam::before_exec) {
                return -1;
            }
            let mut variables = $variables;
            if guest_ram::get().is_some() {
                // SAFETY: the caller has a valid environment.
                variables = unsafe { environment::restored(variables) };
            }
            if !path.is_null() {
                // SAFETY: the caller passes a C string, and has a valid environment.
                unsafe { settings::before_exec(CStr::from_ptr(path), environment::variables(variables)) };
            }
            let exec = next_symbol!($symbol as Exec);
            // SAFETY: the arguments are the caller's, or a copy of its environment.
            unsafe { exec(path, $argv, variables) }
        }
    };
}

exec_hook!(execv, c"execve", (argv), environment::own());
exec_hook!(execvp, c"execvpe", (argv), environment::own());
exec_hook!(execve, c"execve", (argv, given), given);

/// Whether a shared mapping of `file` would have to be reported.
fn before_map(file: BorrowedFd<'_>) -> guest_ram::Outcome<bool> {
    match Helper::get() {
        Some(_) => Ok(Helper::is_memfd(file)),
        None => guest_ram::before_map(file),
    }
}

fn may_unmap(address: *mut c_void, len: usize) -> bool {
    let (address, len) = (address as u64, len as u64);
    match Helper::get() {
        Some(helper) => helper.before_unmap(address, len).is_ok(),
        None => permits(|ram| ram.before_unmap(address, len)),
    }
}

/// Whether a call may go ahead. If not, `errno` is set and the operator has been told why.
fn permits(prepare: impl FnOnce(&'static GuestRam) -> Result<(), Error>) -> bool {
    let refused =
        guest_ram::get().is_some_and(|ram| prepare(ram).map_err(guest_ram::refuse).is_err());
    if refused {
        fail(libc::EIO);
    }
    !refused
}
