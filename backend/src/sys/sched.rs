//! How soon the kernel runs the calling thread.

use std::time::Duration;

/// How far below the daemon's own a raised thread's nice value lies. That weighs nine times as much.
const NICE_GAIN: i32 = 10;

/// From Linux 6.12 on, a thread with a shorter time slice than the running one's takes the core when it
/// wakes. This is the shortest.
pub const SHORTEST_SLICE: Duration = Duration::from_micros(100);

/// A thread with this one gives its core to any that wakes, such as a vCPU whose page has come.
pub const LONG_SLICE: Duration = Duration::from_millis(20);

/// The kernel's `sched_attr`, in its first version.
#[repr(C)]
#[derive(Default)]
struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    runtime_ns: u64,
    deadline_ns: u64,
    period_ns: u64,
}

/// The priority of the one thread that uses this.
pub struct Priority {
    usual_nice: i32,
    /// Its usual time slice, and that while it is raised. Zero is the kernel's default.
    slices: (Duration, Duration),
    is_raised: bool,
}

impl Priority {
    pub fn new(usual_slice: Duration, raised_slice: Duration) -> Self {
        let usual_nice = rustix::process::getpriority_process(None).unwrap_or(0);
        set(usual_nice, usual_slice);
        Self {
            usual_nice,
            slices: (usual_slice, raised_slice),
            is_raised: false,
        }
    }

    /// Raises it as far as the daemon may, or puts it back. A lower nice value takes `CAP_SYS_NICE`.
    pub fn set_raised(&mut self, is_raised: bool) {
        if std::mem::replace(&mut self.is_raised, is_raised) == is_raised {
            return;
        }
        let slice = if is_raised {
            self.slices.1
        } else {
            self.slices.0
        };
        if !(is_raised && set(self.usual_nice - NICE_GAIN, slice)) {
            set(self.usual_nice, slice);
        }
    }
}

/// Returns whether the kernel agreed.
fn set(nice: i32, slice: Duration) -> bool {
    let attributes = Attributes {
        size: size_of::<Attributes>().try_into().unwrap_or(0),
        flags: libc::SCHED_FLAG_KEEP_POLICY.unsigned_abs().into(),
        nice,
        runtime_ns: slice.as_nanos().try_into().unwrap_or(0),
        ..Attributes::default()
    };
    // SAFETY: the kernel reads `size` bytes of the argument.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0 }
}
