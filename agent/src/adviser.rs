//! A thread in the VMM that gives the kernel advice on guest RAM, which no other process may give.
//!
//! It is a few instructions with no stack. It reads a system call from a socket, makes it, and answers.
//! Its first calls put it under a filter that leaves it little but `madvise` and `mincore`. The VMM holds
//! both ends of the socket, so the thread outlives any worker.

use std::arch::global_asm;
use std::io;
use std::os::fd::{OwnedFd, RawFd};
use std::slice;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use ebb_protocol::plugin::HUGE_PAGE_BYTES;
use libc::{c_int, c_long};
use rustix::io::retry_on_intr;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use rustix::rand::{GetRandomFlags, getrandom};
use serde::{Deserialize, Serialize};

use crate::filter;
use crate::inject::{Injector, word};
use crate::target::Target;
use crate::tracee::result_of;

const PAGE_BYTES: u64 = 4096;

/// A request is these words: a number for the answer, or zero for none; the call; and five arguments.
const REQUEST_BYTES: usize = 7 * size_of::<u64>();

/// An answer is the request, with the result in the call's place, and then what `mincore` last wrote.
const ANSWER_BYTES: usize = REQUEST_BYTES + (HUGE_PAGE_BYTES / PAGE_BYTES) as usize;

// Places in the thread's page of data, which starts with the request or its answer.
const TID_AT: u64 = 1024;
const NAME_AT: u64 = 1040;
const FILTER_AT: u64 = 1088;

/// Those of `pthread_create`, since QEMU's sandbox allows no others.
const CLONE_FLAGS: c_int = libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_CLEARTID;

const ALLOWED_CALLS: [c_long; 5] = [
    libc::SYS_recvfrom,
    libc::SYS_sendto,
    libc::SYS_madvise,
    libc::SYS_mincore,
    libc::SYS_exit,
];

// The first instruction is the `clone`, after which only the new thread goes on. It finds its socket in
// `r9`, and its data at `rsp`.
global_asm!(
    ".pushsection .rodata",
    ".globl ebb_adviser_start, ebb_adviser_end",
    ".hidden ebb_adviser_start, ebb_adviser_end",
    "ebb_adviser_start:",
    "    syscall",
    "    mov ebx, r9d",
    "    xor r9d, r9d",
    "2:  mov eax, {recvfrom}",
    "    mov edi, ebx",
    "    mov rsi, rsp",
    "    mov edx, {request_bytes}",
    "    xor r10d, r10d",
    "    xor r8d, r8d",
    "    syscall",
    "    cmp rax, {request_bytes}",
    "    jne 3f",
    "    mov rax, [rsp + 8]",
    "    mov rdi, [rsp + 16]",
    "    mov rsi, [rsp + 24]",
    "    mov rdx, [rsp + 32]",
    "    mov r10, [rsp + 40]",
    "    mov r8, [rsp + 48]",
    "    syscall",
    "    cmp qword ptr [rsp], 0",
    "    je 2b",
    "    mov [rsp + 8], rax",
    "    mov eax, {sendto}",
    "    mov edi, ebx",
    "    mov rsi, rsp",
    "    mov edx, {answer_bytes}",
    "    mov r10d, {no_signal}",
    "    xor r8d, r8d",
    "    syscall",
    "    jmp 2b",
    "3:  mov eax, {exit}",
    "    xor edi, edi",
    "    syscall",
    "ebb_adviser_end:",
    ".popsection",
    recvfrom = const libc::SYS_recvfrom,
    sendto = const libc::SYS_sendto,
    exit = const libc::SYS_exit,
    no_signal = const libc::MSG_NOSIGNAL,
    request_bytes = const REQUEST_BYTES,
    answer_bytes = const ANSWER_BYTES,
);

fn code() -> &'static [u8] {
    unsafe extern "C" {
        static ebb_adviser_start: u8;
        static ebb_adviser_end: u8;
    }
    let (start, end) = (&raw const ebb_adviser_start, &raw const ebb_adviser_end);
    // SAFETY: the two labels enclose constant bytes of this program.
    unsafe { slice::from_raw_parts(start, end.addr() - start.addr()) }
}

/// Where a worker finds the adviser in the VMM.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Place {
    pub tid: u32,
    socket: RawFd,
    socket_inode: u64,
    data: u64,
}

/// A worker's connection to the adviser. Each method returns once the kernel has done it.
pub struct Adviser {
    socket: Mutex<OwnedFd>,
    data: u64,
}

impl Adviser {
    /// Starts the thread. It inherits the filters of the thread behind `injector`, and blocks all signals.
    pub fn start(target: &Target, injector: &Injector<'_>) -> Result<Place> {
        let start = injector.allocate(2 * PAGE_BYTES)?;
        let data = start + PAGE_BYTES;
        target.write(start, code())?;
        target.write(data + NAME_AT, c"ebb-adviser".to_bytes_with_nul())?;
        let program = filter::allowing_only(&ALLOWED_CALLS);
        target.write(
            data + FILTER_AT,
            &filter::encode(&program, data + FILTER_AT),
        )?;
        (injector.make_executable(start, PAGE_BYTES)).context("the VMM may not run new code")?;

        let [near, far] = injector.socket_pair(libc::SOCK_SEQPACKET)?;
        let socket = target.copy(near)?;
        // These wait for the thread, which is thus confined even if this worker dies now.
        let name = [word(libc::PR_SET_NAME), data + NAME_AT];
        post(&socket, 0, libc::SYS_prctl, &name)?;
        let no_new_privileges = [word(libc::PR_SET_NO_NEW_PRIVS), 1];
        post(&socket, 0, libc::SYS_prctl, &no_new_privileges)?;
        let (id, mode) = (new_id()?, libc::SECCOMP_SET_MODE_FILTER.into());
        post(&socket, id, libc::SYS_seccomp, &[mode, 0, data + FILTER_AT])?;

        let tid = data + TID_AT;
        let arguments = [word(CLONE_FLAGS), data, tid, tid, data, word(far)];
        let known = target.threads()?;
        let started = injector.call_at(start, libc::SYS_clone, &arguments);
        if let Err(error) = started.and_then(|_| await_answer(&socket, id)) {
            let _ = post(&socket, 0, libc::SYS_exit, &[]);
            return Err(error).context("cannot start a confined thread in the VMM");
        }
        // The VMM may be in a PID namespace of its own, in which the thread has another number.
        let is_new = |tid: &u32| !known.contains(tid) && target.thread_name(*tid) == "ebb-adviser";
        let tid = target.threads()?.into_iter().find(is_new);
        Ok(Place {
            tid: tid.context("the new thread has ended")?,
            socket: near,
            socket_inode: rustix::fs::fstat(&socket)?.st_ino,
            data,
        })
    }

    pub fn find(target: &Target, place: Place) -> Result<Self> {
        let socket = target.copy(place.socket).ok();
        let is_same = |socket: &OwnedFd| {
            rustix::fs::fstat(socket).is_ok_and(|it| it.st_ino == place.socket_inode)
        };
        ensure!(
            target.has_thread(place.tid),
            "Ebb's thread in the VMM has ended"
        );
        Ok(Self {
            socket: Mutex::new(
                socket
                    .filter(is_same)
                    .context("the VMM has closed Ebb's socket")?,
            ),
            data: place.data,
        })
    }

    /// Calls `madvise` on each address and length, and returns what the last call said.
    pub fn advise(&self, ranges: &[(u64, u64)], advice: c_int) -> io::Result<()> {
        let arguments = |(address, len)| [address, len, word(advice), 0, filter::OWN_CALL.into()];
        let Some((last, others)) = ranges.split_last() else {
            return Ok(());
        };
        let socket = self.lock();
        for range in others {
            post(&socket, 0, libc::SYS_madvise, &arguments(*range))?;
        }
        call(&socket, libc::SYS_madvise, &arguments(*last)).map(drop)
    }

    /// Whether every page of the block at `address` is in RAM.
    pub fn is_whole(&self, address: u64) -> bool {
        let arguments = [address, HUGE_PAGE_BYTES, self.data + REQUEST_BYTES as u64];
        call(&self.lock(), libc::SYS_mincore, &arguments)
            .is_ok_and(|answer| answer[REQUEST_BYTES..].iter().all(|byte| byte & 1 == 1))
    }

    fn lock(&self) -> MutexGuard<'_, OwnedFd> {
        self.socket.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn call(socket: &OwnedFd, number: c_long, arguments: &[u64]) -> io::Result<[u8; ANSWER_BYTES]> {
    let id = new_id()?;
    post(socket, id, number, arguments)?;
    await_answer(socket, id)
}

/// Random, since the socket may still hold the answer to an earlier worker.
fn new_id() -> io::Result<u64> {
    let mut id = [0; size_of::<u64>()];
    getrandom(&mut id, GetRandomFlags::empty())?;
    Ok(u64::from_le_bytes(id) | 1)
}

fn post(socket: &OwnedFd, id: u64, number: c_long, arguments: &[u64]) -> io::Result<()> {
    let words = [&[id, number.cast_unsigned()], arguments].concat();
    let mut request = Vec::from_iter(words.into_iter().flat_map(u64::to_le_bytes));
    request.resize(REQUEST_BYTES, 0);
    retry_on_intr(|| send(socket, &request, SendFlags::NOSIGNAL))?;
    Ok(())
}

fn await_answer(socket: &OwnedFd, id: u64) -> io::Result<[u8; ANSWER_BYTES]> {
    let mut answer = [0; ANSWER_BYTES];
    loop {
        if retry_on_intr(|| recv(socket, &mut answer, RecvFlags::empty()))?.0 != ANSWER_BYTES {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let words = answer.as_chunks().0;
        if u64::from_le_bytes(words[0]) == id {
            return result_of(u64::from_le_bytes(words[1])).map(|_| answer);
        }
    }
}
