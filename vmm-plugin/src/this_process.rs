//! Carries out the daemon's orders inside the VMM.

use std::ffi::{CStr, c_void};
use std::io::{self, Write};
use std::mem::{self, MaybeUninit};
use std::path::Path;
use std::ptr;

use ebb_frontend::{BarrierAnswer, Pins, Vmm};
use rustix::mm::{Advice, madvise};

/// The VMM that this library is loaded into.
pub struct ThisProcess {
    drain: Option<QemuDrain>,
}

impl ThisProcess {
    pub fn new() -> Self {
        Self {
            drain: QemuDrain::find(),
        }
    }
}

impl Vmm for ThisProcess {
    fn unmap(&self, address: u64, len: u64) {
        // Pages that stay mapped only look recently used.
        let _ = advise(address, len, Advice::LinuxDontNeed);
    }

    fn barrier(&self, answer: BarrierAnswer) {
        let pins = Pins::of(Path::new("/proc/self"));
        match self.drain {
            None => answer.give(pins.without_barrier()),
            Some(drain) if pins.lasting.is_none() && pins.direct_io.is_some() => drain.then(answer),
            Some(_) => answer.give(pins.lasting),
        }
    }

    fn warn(&self, message: &str) {
        warn(message);
    }

    fn stop(&self, message: &str) {
        exit(message);
    }
}

/// QEMU's way to wait for all block I/O, which builds with loadable modules export.
#[derive(Clone, Copy)]
struct QemuDrain {
    drain_all: unsafe extern "C" fn(),
    context: unsafe extern "C" fn() -> *mut c_void,
    schedule: Schedule,
}

type Schedule =
    unsafe extern "C" fn(*mut c_void, unsafe extern "C" fn(*mut c_void), *mut c_void, *const i8);

impl QemuDrain {
    fn find() -> Option<Self> {
        // SAFETY: these are the signatures that QEMU has given these functions since version 6.1.
        unsafe {
            Some(Self {
                drain_all: function(c"blk_drain_all")?,
                // Unlike the main context, this one never runs inside another drain.
                context: function(c"iohandler_get_aio_context")?,
                schedule: function(c"aio_bh_schedule_oneshot_full")?,
            })
        }
    }

    /// Has QEMU's main loop wait for its block I/O, and then give the answer.
    fn then(self, answer: BarrierAnswer) {
        unsafe extern "C" fn on_main_loop(job: *mut c_void) {
            // SAFETY: the pointer comes from the box below, and the callback runs once.
            let (drain, answer) =
                *unsafe { Box::<(QemuDrain, BarrierAnswer)>::from_raw(job.cast()) };
            // SAFETY: this is the main loop, with QEMU's big lock held.
            unsafe { (drain.drain_all)() };
            answer.give(None);
        }
        let job = Box::into_raw(Box::new((self, answer))).cast();
        // SAFETY: any thread may schedule a bottom half, and the name is never freed.
        unsafe { (self.schedule)((self.context)(), on_main_loop, job, c"ebb".as_ptr().cast()) };
    }
}

/// The program's function of this name, which the caller vouches has type `F`.
unsafe fn function<F: Copy>(name: &CStr) -> Option<F> {
    // SAFETY: the name is a C string.
    let symbol = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
    // SAFETY: `F` is a function pointer, which has the size of any other.
    (!symbol.is_null()).then(|| unsafe { mem::transmute_copy(&symbol) })
}

/// Keeps guest RAM off huge pages, in which a punch leaves no hole, and out of forked children,
/// whose mapping would have no userfaultfd.
pub fn keep_small_and_private(address: u64, len: u64) -> io::Result<()> {
    match advise(address, len, Advice::LinuxNoHugepage) {
        // The kernel has no transparent huge pages.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
        outcome => outcome?,
    }
    advise(address, len, Advice::LinuxDontFork)
}

fn advise(address: u64, len: u64, advice: Advice) -> io::Result<()> {
    let len = usize::try_from(len).map_err(io::Error::other)?;
    // SAFETY: callers name guest RAM only. That is a shared mapping, so its data outlives any advice.
    Ok(unsafe { madvise(address as *mut c_void, len, advice) }?)
}

/// Runs `start` with all signals blocked, so that the threads it starts take none of the VMM's.
pub fn without_signals<T>(start: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled in before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
    }
    let result = start();
    // SAFETY: `before` was filled in above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    result
}

pub fn warn(message: &str) {
    // There is nowhere to report that standard error is closed.
    let _ = io::stderr().write_all(format!("ebb: {message}\n").as_bytes());
}

/// Ends the VMM at once. Its exit handlers could wait for guest memory for ever.
pub fn exit(message: &str) -> ! {
    warn(message);
    // SAFETY: ending the process is always sound.
    unsafe { libc::_exit(1) }
}
