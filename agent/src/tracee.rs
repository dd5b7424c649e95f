//! Stops a thread of the VMM with ptrace, and has it make system calls. For x86-64.

use std::io;
use std::mem::MaybeUninit;
use std::ptr;

use libc::{c_int, c_long, c_uint, c_void, user_regs_struct};

use crate::maps;
use crate::sys::checked;
use crate::target::Target;

const SYSCALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];
const MAX_ERRNO: c_int = 4095;

/// A traced thread. Dropping it, while it is stopped, lets it go on as it was.
pub struct Tracee {
    pub tid: u32,
}

#[derive(PartialEq, Eq)]
enum Stop {
    /// Asked for, or the process is stopped as a whole.
    Interrupt,
    /// At the start or the end of a system call.
    Call,
    Signal(c_int),
}

impl Tracee {
    pub fn stop(tid: u32) -> io::Result<Self> {
        Self::stop_after(tid, || ())
    }

    /// Stops a thread that waits for the agent, as soon as `release` has let it finish its call.
    pub fn stop_after(tid: u32, release: impl FnOnce()) -> io::Result<Self> {
        let tracee = Self { tid };
        tracee.request_with_int(libc::PTRACE_SEIZE, libc::PTRACE_O_TRACESYSGOOD)?;
        tracee.request_with_int(libc::PTRACE_INTERRUPT, 0)?;
        release();
        tracee.wait_for_interrupt()?;
        Ok(tracee)
    }

    /// What its last system call returned.
    pub fn result(&self) -> io::Result<io::Result<u64>> {
        Ok(result_of(self.registers()?.rax))
    }

    /// Whether the calls that it is made to do pass its seccomp filters by.
    pub fn can_suspend_filters(&self) -> bool {
        self.set_options(libc::PTRACE_O_SUSPEND_SECCOMP).is_ok() && self.set_options(0).is_ok()
    }

    /// Has it make a system call, by the `instruction` at that address.
    pub fn call(&self, instruction: u64, number: c_long, arguments: &[u64]) -> io::Result<u64> {
        self.call_and_edit(instruction, number, arguments, |_, _| ())
    }

    /// The same. If that call succeeds, the thread takes its result for that of its own last call.
    pub fn call_instead(
        &self,
        instruction: u64,
        number: c_long,
        arguments: &[u64],
    ) -> io::Result<u64> {
        self.call_and_edit(instruction, number, arguments, |saved, result| {
            saved.rax = result
        })
    }

    fn call_and_edit(
        &self,
        instruction: u64,
        number: c_long,
        arguments: &[u64],
        on_success: fn(&mut user_regs_struct, u64),
    ) -> io::Result<u64> {
        let (mut saved, mask) = (self.registers()?, self.signal_mask()?);
        let at = |index: usize| arguments.get(index).copied().unwrap_or(0);
        let borrowed = user_regs_struct {
            rip: instruction,
            rax: number.cast_unsigned(),
            // Otherwise the kernel would restart the call that the thread was in.
            orig_rax: u64::MAX,
            rdi: at(0),
            rsi: at(1),
            rdx: at(2),
            r10: at(3),
            r8: at(4),
            r9: at(5),
            ..saved
        };
        // A thread must never run free on these registers, so now the VMM dies if the agent does.
        self.set_options(libc::PTRACE_O_EXITKILL | libc::PTRACE_O_SUSPEND_SECCOMP)
            .or_else(|_| self.set_options(libc::PTRACE_O_EXITKILL))?;
        self.set_state(&borrowed, u64::MAX)?;
        self.run_to_call_stop()?;
        self.run_to_call_stop()?;
        let result = self.result()?;
        // Only from this kind of stop does the kernel restart an interrupted call.
        self.request_with_int(libc::PTRACE_INTERRUPT, 0)?;
        self.request_with_int(libc::PTRACE_CONT, 0)?;
        self.wait_for_interrupt()?;
        if let Ok(result) = result {
            on_success(&mut saved, result);
        }
        self.set_state(&saved, mask)?;
        self.set_options(0)?;
        result
    }

    fn run_to_call_stop(&self) -> io::Result<()> {
        let mut signal = 0;
        loop {
            self.request_with_int(libc::PTRACE_SYSCALL, signal)?;
            signal = match self.wait()? {
                Stop::Call => return Ok(()),
                Stop::Signal(signal) => signal,
                Stop::Interrupt => 0,
            };
        }
    }

    fn wait_for_interrupt(&self) -> io::Result<()> {
        while let Stop::Signal(signal) = self.wait()? {
            // Any stop uses up the request.
            self.request_with_int(libc::PTRACE_INTERRUPT, 0)?;
            self.request_with_int(libc::PTRACE_CONT, signal)?;
        }
        Ok(())
    }

    /// One tracee runs at a time, so any other that reports has died. It must be reaped here, for
    /// the first thread's end is not reported before all others'.
    fn wait(&self) -> io::Result<Stop> {
        let mut status = 0;
        // SAFETY: the status is the one thing written.
        while checked(unsafe { libc::waitpid(-1, &raw mut status, libc::__WALL) })?
            != c_long::from(self.tid)
        {}
        if !libc::WIFSTOPPED(status) {
            return Err(io::Error::from_raw_os_error(libc::ESRCH));
        }
        Ok(match libc::WSTOPSIG(status) {
            _ if status >> 16 == libc::PTRACE_EVENT_STOP => Stop::Interrupt,
            signal if signal == libc::SIGTRAP | 0x80 => Stop::Call,
            signal => Stop::Signal(signal),
        })
    }

    fn set_options(&self, options: c_int) -> io::Result<()> {
        self.request_with_int(
            libc::PTRACE_SETOPTIONS,
            options | libc::PTRACE_O_TRACESYSGOOD,
        )
    }

    fn registers(&self) -> io::Result<user_regs_struct> {
        let mut registers = MaybeUninit::<user_regs_struct>::uninit();
        // SAFETY: the request fills in this type.
        unsafe {
            self.request(libc::PTRACE_GETREGS, 0, registers.as_mut_ptr().cast())?;
            Ok(registers.assume_init())
        }
    }

    fn signal_mask(&self) -> io::Result<u64> {
        let mut mask = 0_u64;
        // SAFETY: the request writes as many bytes as it is told.
        unsafe {
            self.request(
                libc::PTRACE_GETSIGMASK,
                size_of::<u64>(),
                (&raw mut mask).cast(),
            )
        }?;
        Ok(mask)
    }

    fn set_state(&self, registers: &user_regs_struct, mut mask: u64) -> io::Result<()> {
        let registers = ptr::from_ref(registers).cast_mut().cast();
        // SAFETY: each request reads the type that it is given.
        unsafe {
            self.request(
                libc::PTRACE_SETSIGMASK,
                size_of::<u64>(),
                (&raw mut mask).cast(),
            )?;
            self.request(libc::PTRACE_SETREGS, 0, registers)
        }
    }

    /// Makes a request whose data is a number.
    fn request_with_int(&self, request: c_uint, data: c_int) -> io::Result<()> {
        let data = ptr::without_provenance_mut(data.cast_unsigned() as usize);
        // SAFETY: callers name requests that take no pointer.
        unsafe { self.request(request, 0, data) }
    }

    unsafe fn request(&self, request: c_uint, size: usize, data: *mut c_void) -> io::Result<()> {
        // SAFETY: the caller passes what this request takes.
        checked(unsafe { libc::ptrace(request, self.tid.cast_signed(), size, data) }).map(drop)
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        if self.request_with_int(libc::PTRACE_DETACH, 0).is_err() {
            // It has been killed, and its parent learns of that only after its tracer.
            let _ = self.wait();
        }
    }
}

/// What a system call means by the value that it returns.
pub fn result_of(value: u64) -> io::Result<u64> {
    match c_int::try_from(value.cast_signed()) {
        Ok(negated) if (-MAX_ERRNO..0).contains(&negated) => {
            Err(io::Error::from_raw_os_error(-negated))
        }
        _ => Ok(value),
    }
}

/// Stops every thread other than `spared`, the first one first.
pub fn stop_all_but(target: &Target, spared: Option<u32>) -> io::Result<Vec<Tracee>> {
    let mut stopped = vec![Tracee::stop(target.pid)?];
    loop {
        let mut running = target.threads()?;
        running
            .retain(|tid| Some(*tid) != spared && stopped.iter().all(|tracee| tracee.tid != *tid));
        if running.is_empty() {
            return Ok(stopped);
        }
        for tid in running {
            match Tracee::stop(tid) {
                Ok(tracee) => stopped.push(tracee),
                Err(error) if target.threads()?.contains(&tid) => return Err(error),
                Err(_) => {}
            }
        }
    }
}

/// The address of a `syscall` instruction in the VMM. Every vDSO has one, so no code is changed.
pub fn find_instruction(target: &Target) -> io::Result<u64> {
    let missing = || io::Error::other("the process has no vDSO");
    let areas = maps::read(&target.path("maps"))?;
    let vdso = areas.iter().find(|area| area.path.as_os_str() == "[vdso]");
    let vdso = vdso.ok_or_else(missing)?;
    let len = usize::try_from(vdso.len()).map_err(io::Error::other)?;
    let code = target.read(vdso.addresses.start, len)?;
    let at = code.windows(2).position(|pair| pair == SYSCALL_INSTRUCTION);
    Ok(vdso.addresses.start + at.ok_or_else(missing)? as u64)
}
