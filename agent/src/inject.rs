//! The things that only the VMM itself can make, made through one of its stopped threads.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, BorrowedFd, RawFd};

use ebb_protocol::ancillary;
use ebb_protocol::userfault::{self, USERFAULTFD_IOC_NEW, Userfault};
use libc::{c_int, c_long, msghdr, sock_filter};

use crate::target::Target;
use crate::tracee::{self, Tracee};
use crate::{filter, record};

/// Room for the longest filter that the kernel takes.
const SCRATCH_BYTES: u64 = 64 << 10;

pub struct Injector<'a> {
    target: &'a Target,
    thread: &'a Tracee,
    instruction: u64,
}

fn word(value: c_int) -> u64 {
    i64::from(value).cast_unsigned()
}

impl<'a> Injector<'a> {
    pub fn new(target: &'a Target, thread: &'a Tracee) -> io::Result<Self> {
        Ok(Self {
            target,
            thread,
            instruction: tracee::find_instruction(target)?,
        })
    }

    /// The same, through another thread.
    pub fn through(&self, thread: &'a Tracee) -> Self {
        Self { thread, ..*self }
    }

    /// Returns the VMM's number for a new userfaultfd.
    pub fn userfault(&self) -> Result<RawFd, userfault::Error> {
        let fd = self
            .open(libc::SYS_userfaultfd, &[word(userfault::FLAGS)])
            .or_else(|error| self.userfault_by_device().map_err(|_| error))?;
        let enabled = Userfault::enable(self.target.copy(fd)?);
        enabled.map(|_| fd).inspect_err(|_| self.close(fd))
    }

    /// The agent may have the device where the VMM's user, or its sandbox, has not.
    fn userfault_by_device(&self) -> io::Result<RawFd> {
        let device = self.pass(userfault::open_device()?.as_fd())?;
        let arguments = [word(device), USERFAULTFD_IOC_NEW, word(userfault::FLAGS)];
        let made = self.open(libc::SYS_ioctl, &arguments);
        self.close(device);
        made
    }

    /// Returns the VMM's number for an empty record.
    pub fn record(&self) -> io::Result<RawFd> {
        self.with_scratch(|name| {
            self.target.write(name, record::NAME.to_bytes_with_nul())?;
            self.open(libc::SYS_memfd_create, &[name, record::FLAGS.bits().into()])
        })
    }

    /// Keeps guest RAM off huge pages, in which a punch leaves no hole, and out of forked children,
    /// whose mapping would have no userfaultfd.
    pub fn forbid_thp_and_fork(&self, address: u64, len: u64) -> io::Result<()> {
        let advise = |advice| self.call(libc::SYS_madvise, &[address, len, word(advice)]);
        match advise(libc::MADV_NOHUGEPAGE) {
            // The kernel has no transparent huge pages.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {}
            outcome => drop(outcome?),
        }
        advise(libc::MADV_DONTFORK).map(drop)
    }

    /// Puts a filter on this thread, and with `more_flags` on others. The VMM keeps the listener.
    pub fn filter(&self, program: &[sock_filter], more_flags: u64) -> io::Result<()> {
        self.with_scratch(|header| {
            let start = header + size_of::<libc::sock_fprog>() as u64;
            let mut bytes = [program.len() as u64, start].map(u64::to_le_bytes).concat();
            for step in program {
                bytes.extend(step.code.to_le_bytes());
                bytes.extend([step.jt, step.jf]);
                bytes.extend(step.k.to_le_bytes());
            }
            if bytes.len() as u64 > SCRATCH_BYTES {
                return Err(io::Error::other("the filter is too long"));
            }
            self.target.write(header, &bytes)?;
            let mode = libc::SECCOMP_SET_MODE_FILTER.into();
            let install = || {
                self.call(
                    libc::SYS_seccomp,
                    &[mode, filter::FLAGS | more_flags, header],
                )
            };
            match install() {
                Err(error) if error.raw_os_error() == Some(libc::EACCES) => {
                    self.call(libc::SYS_prctl, &[word(libc::PR_SET_NO_NEW_PRIVS), 1])?;
                    install().map(drop)
                }
                outcome => outcome.map(drop),
            }
        })
    }

    pub fn close(&self, fd: RawFd) {
        // It fails only if the VMM has ended.
        let _ = self.call(libc::SYS_close, &[word(fd)]);
    }

    /// Ends the VMM with the status of a failure.
    pub fn exit(&self) {
        // The call does not return.
        let _ = self.call(libc::SYS_exit_group, &[1]);
    }

    /// Gives the VMM a copy of `file`, over a socket pair of its own.
    fn pass(&self, file: BorrowedFd<'_>) -> io::Result<RawFd> {
        self.with_scratch(|scratch| {
            let kind = word(libc::SOCK_DGRAM | libc::SOCK_CLOEXEC);
            self.call(
                libc::SYS_socketpair,
                &[word(libc::AF_UNIX), kind, 0, scratch],
            )?;
            let ends = [self.read_int(scratch)?, self.read_int(scratch + 4)?];
            let passed = (self.target.copy(ends[0]))
                .and_then(|near| ancillary::send(near, &[0], &[file]))
                .and_then(|()| self.receive(ends[1], scratch));
            ends.into_iter().for_each(|end| self.close(end));
            passed
        })
    }

    fn receive(&self, socket: RawFd, header: u64) -> io::Result<RawFd> {
        let control = header + size_of::<msghdr>() as u64;
        let room = [control, rustix::cmsg_space!(ScmRights(1)) as u64].map(u64::to_le_bytes);
        self.target.write(header, &[0; size_of::<msghdr>()])?;
        let room_at = header + offset_of!(msghdr, msg_control) as u64;
        self.target.write(room_at, &room.concat())?;
        let flags = word(libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC);
        self.call(libc::SYS_recvmsg, &[word(socket), header, flags])?;
        if self.read_int(header + offset_of!(msghdr, msg_flags) as u64)? & libc::MSG_CTRUNC != 0 {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        self.read_int(control + size_of::<libc::cmsghdr>() as u64)
    }

    fn read_int(&self, address: u64) -> io::Result<c_int> {
        self.target.read_array(address).map(c_int::from_le_bytes)
    }

    /// Lends `work` some new memory in the VMM.
    fn with_scratch<T>(&self, work: impl FnOnce(u64) -> io::Result<T>) -> io::Result<T> {
        let access = word(libc::PROT_READ | libc::PROT_WRITE);
        let flags = word(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        let start = self.call(libc::SYS_mmap, &[0, SCRATCH_BYTES, access, flags, word(-1)])?;
        let outcome = work(start);
        self.call(libc::SYS_munmap, &[start, SCRATCH_BYTES])?;
        outcome
    }

    /// Makes a call that returns a descriptor.
    fn open(&self, number: c_long, arguments: &[u64]) -> io::Result<RawFd> {
        RawFd::try_from(self.call(number, arguments)?).map_err(io::Error::other)
    }

    fn call(&self, number: c_long, arguments: &[u64]) -> io::Result<u64> {
        self.thread.call(self.instruction, number, arguments)
    }
}
