//! The seccomp filter that makes a VMM wait for its agent before a call that may touch guest RAM.
//!
//! It stacks with the VMM's own filters, whose refusals win. It must leave alone the calls that the
//! agent itself has the VMM make.

use std::io;
use std::mem::offset_of;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use ebb_frontend::watched_ioctls;
use libc::{
    BPF_ABS, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W, c_int, c_long,
    seccomp_data, sock_filter,
};

use crate::sys::checked;

/// Once the agent has received a call, no signal takes it away.
pub const FLAGS: u64 =
    libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;

/// A smaller memfd is not paged, so that an allocator's many small `munmap`s need not wait.
pub const MIN_RAM_BYTES: u32 = 1 << 20;

/// As the fifth argument of `madvise`, which has three, this marks a call of the adviser's. Those must not
/// wait for the worker, which may be waiting for them.
pub const OWN_CALL: u32 = 0xEBB0_AD71;

/// Advice that would bring huge pages, or a child's mapping with no userfaultfd.
const HARMFUL_ADVICE: [c_int; 3] = [libc::MADV_HUGEPAGE, libc::MADV_COLLAPSE, libc::MADV_DOFORK];

/// Calls that read or write the file in their first argument.
pub const FILE_IO: [c_long; 10] = [
    libc::SYS_read,
    libc::SYS_readv,
    libc::SYS_pread64,
    libc::SYS_preadv,
    libc::SYS_preadv2,
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_pwritev2,
];

const ALWAYS: [c_long; 7] = [
    libc::SYS_fallocate,
    libc::SYS_sendmsg,
    libc::SYS_copy_file_range,
    libc::SYS_sendfile,
    libc::SYS_splice,
    libc::SYS_execve,
    libc::SYS_execveat,
];

const AUDIT_ARCH_X86_64: u32 = 0xC000_003E;

/// A test on the argument with this index.
#[derive(Clone, Copy)]
enum When {
    Is(usize, c_int),
    Has(usize, c_int),
    Lacks(usize, c_int),
    AtLeast(usize, u32),
    /// The call passes if the argument has this value, whatever the tests after this one say.
    Unless(usize, u32),
}

/// The filter. Reads and writes are too many to stop them all, so it stops those on `memfds`.
pub fn program(memfds: &[RawFd]) -> Vec<sock_filter> {
    use When::{AtLeast, Has, Is, Lacks, Unless};
    let advice = HARMFUL_ADVICE.into_iter().chain([libc::MADV_REMOVE]);
    let advice = [Unless(4, OWN_CALL)]
        .into_iter()
        .chain(advice.map(|one| Is(2, one)));
    let mut rules = vec![
        (
            libc::SYS_mmap,
            vec![Lacks(3, libc::MAP_ANONYMOUS), Has(3, libc::MAP_FIXED)],
        ),
        (
            libc::SYS_ioctl,
            watched_ioctls()
                .map(|request| Is(1, request.cast_signed()))
                .collect(),
        ),
        (libc::SYS_munmap, vec![AtLeast(1, MIN_RAM_BYTES)]),
        (libc::SYS_madvise, advice.collect()),
        (
            libc::SYS_lseek,
            vec![Is(2, libc::SEEK_DATA), Is(2, libc::SEEK_HOLE)],
        ),
    ];
    rules.extend(FILE_IO.map(|call| (call, memfds.iter().map(|fd| Is(0, *fd)).collect())));

    let mut program = vec![
        load(offset_of!(seccomp_data, arch)),
        branch(BPF_JEQ, AUDIT_ARCH_X86_64, true),
        allow(),
        load(offset_of!(seccomp_data, nr)),
    ];
    for call in ALWAYS {
        program.extend([branch(BPF_JEQ, narrow(call), false), notify()]);
    }
    for (call, tests) in rules {
        let body: Vec<_> = tests.into_iter().flat_map(When::compile).collect();
        let over_body = statement(BPF_JMP | BPF_JA, narrow(body.len() + 1));
        program.extend([branch(BPF_JEQ, narrow(call), true), over_body]);
        program.extend(body.into_iter().chain([allow()]));
    }
    program.push(allow());
    program
}

/// A filter that refuses all other calls.
pub fn allowing_only(calls: &[c_long]) -> Vec<sock_filter> {
    let refuse = statement(
        BPF_RET,
        libc::SECCOMP_RET_ERRNO | libc::EPERM.cast_unsigned(),
    );
    let mut program = vec![
        load(offset_of!(seccomp_data, arch)),
        branch(BPF_JEQ, AUDIT_ARCH_X86_64, true),
        refuse,
        load(offset_of!(seccomp_data, nr)),
    ];
    for call in calls {
        program.extend([branch(BPF_JEQ, narrow(*call), false), allow()]);
    }
    program.push(refuse);
    program
}

/// The `sock_fprog` and the instructions that another process is to have at `address`.
pub fn encode(program: &[sock_filter], address: u64) -> Vec<u8> {
    let start = address + size_of::<libc::sock_fprog>() as u64;
    let mut bytes = [program.len() as u64, start].map(u64::to_le_bytes).concat();
    for step in program {
        bytes.extend(step.code.to_le_bytes());
        bytes.extend([step.jt, step.jf]);
        bytes.extend(step.k.to_le_bytes());
    }
    bytes
}

impl When {
    /// Instructions that notify if the test holds, and otherwise go on.
    fn compile(self) -> Vec<sock_filter> {
        let low = |index| offset_of!(seccomp_data, args) + index * size_of::<u64>();
        let test =
            |at, kind, value, is_negated| vec![load(at), branch(kind, value, is_negated), notify()];
        match self {
            Self::Is(index, value) => test(low(index), BPF_JEQ, value.cast_unsigned(), false),
            Self::Has(index, bits) => test(low(index), BPF_JSET, bits.cast_unsigned(), false),
            Self::Lacks(index, bits) => test(low(index), BPF_JSET, bits.cast_unsigned(), true),
            Self::AtLeast(index, value) => [
                test(low(index), BPF_JGE, value, false),
                test(low(index) + size_of::<u32>(), BPF_JEQ, 0, true),
            ]
            .concat(),
            Self::Unless(index, value) => {
                vec![load(low(index)), branch(BPF_JEQ, value, false), allow()]
            }
        }
    }
}

fn narrow<N: TryFrom<M>, M>(number: M) -> N {
    N::try_from(number)
        .ok()
        .expect("a filter's numbers are small")
}

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter {
        code: narrow(code),
        jt: 0,
        jf: 0,
        k,
    }
}

fn load(offset: usize) -> sock_filter {
    statement(BPF_LD | BPF_W | BPF_ABS, narrow(offset))
}

/// Skips the next instruction if the comparison comes out as `skips_on`.
fn branch(kind: u32, value: u32, skips_on: bool) -> sock_filter {
    sock_filter {
        jt: skips_on.into(),
        jf: (!skips_on).into(),
        ..statement(BPF_JMP | kind, value)
    }
}

fn allow() -> sock_filter {
    statement(BPF_RET, libc::SECCOMP_RET_ALLOW)
}

fn notify() -> sock_filter {
    statement(BPF_RET, libc::SECCOMP_RET_USER_NOTIF)
}

/// Puts the filter on this thread, and returns its listener.
pub fn install_here() -> io::Result<OwnedFd> {
    let mut instructions = program(&[]);
    let program = libc::sock_fprog {
        len: narrow(instructions.len()),
        filter: instructions.as_mut_ptr(),
    };
    let (call, mode) = (libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER);
    // SAFETY: the kernel copies the program, whose length is right.
    let install = || checked(unsafe { libc::syscall(call, mode, FLAGS, &raw const program) });
    let listener = match install() {
        // This voids the program's file capabilities, so it is done only where it must be.
        Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
            rustix::thread::set_no_new_privs(true)?;
            install()
        }
        outcome => outcome,
    }?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(narrow(listener)) })
}
