//! The things that only the VMM itself can make, made through one of its stopped threads.

use std::io;
use std::mem::offset_of;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, RawFd};

use ebb_frontend::{Mapping, whole_pages};
use ebb_protocol::ancillary;
use ebb_protocol::plugin::HUGE_PAGE_BYTES;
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

pub fn word(value: c_int) -> u64 {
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

    /// Moves the mapping that this thread's `mmap` is about to return to where it can have huge pages, which
    /// is where its address and its offset agree within a block. Returns the address that `mmap` now returns.
    pub fn align(&self, mapping: &Mapping<'_>) -> io::Result<u64> {
        let lead_from = |start: u64| mapping.file_offset.wrapping_sub(start) % HUGE_PAGE_BYTES;
        let len = whole_pages(mapping.len);
        if lead_from(mapping.address) == 0 || len < HUGE_PAGE_BYTES {
            return Ok(mapping.address);
        }
        let Ok(room) = self.map_anonymous(len + HUGE_PAGE_BYTES, libc::PROT_NONE) else {
            return Ok(mapping.address);
        };
        let address = room + lead_from(room);
        let flags = word(libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED);
        let arguments = [mapping.address, len, len, flags, address];
        (self.thread).call_instead(self.instruction, libc::SYS_mremap, &arguments)?;
        self.release(room..address)?;
        self.release(address + len..room + len + HUGE_PAGE_BYTES)?;
        Ok(address)
    }

    /// Puts a filter on this thread, and with `more_flags` on others. The VMM keeps the listener.
    pub fn filter(&self, program: &[sock_filter], more_flags: u64) -> io::Result<()> {
        self.with_scratch(|header| {
            let bytes = filter::encode(program, header);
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
        let ends = self.socket_pair(libc::SOCK_DGRAM)?;
        let passed = (self.target.copy(ends[0]))
            .and_then(|near| ancillary::send(near, &[0], &[file]))
            .and_then(|()| self.with_scratch(|header| self.receive(ends[1], header)));
        ends.into_iter().for_each(|end| self.close(end));
        passed
    }

    pub fn socket_pair(&self, kind: c_int) -> io::Result<[RawFd; 2]> {
        self.with_scratch(|ends| {
            let kind = word(kind | libc::SOCK_CLOEXEC);
            self.call(libc::SYS_socketpair, &[word(libc::AF_UNIX), kind, 0, ends])?;
            Ok([self.read_int(ends)?, self.read_int(ends + 4)?])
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

    /// Returns the address of new memory in the VMM.
    pub fn allocate(&self, len: u64) -> io::Result<u64> {
        self.map_anonymous(len, libc::PROT_READ | libc::PROT_WRITE)
    }

    pub fn make_executable(&self, address: u64, len: u64) -> io::Result<()> {
        let access = word(libc::PROT_READ | libc::PROT_EXEC);
        self.call(libc::SYS_mprotect, &[address, len, access])
            .map(drop)
    }

    fn map_anonymous(&self, len: u64, access: c_int) -> io::Result<u64> {
        let flags = word(libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        self.call(libc::SYS_mmap, &[0, len, word(access), flags, word(-1)])
    }

    /// Gives addresses back, in pieces so small that the filter does not stop the calls.
    fn release(&self, addresses: Range<u64>) -> io::Result<()> {
        const PIECE_BYTES: u32 = filter::MIN_RAM_BYTES / 2;
        let end = addresses.end;
        addresses
            .step_by(PIECE_BYTES as usize)
            .try_for_each(|start| {
                let len = (end - start).min(PIECE_BYTES.into());
                self.call(libc::SYS_munmap, &[start, len]).map(drop)
            })
    }

    /// Lends `work` some new memory in the VMM.
    fn with_scratch<T>(&self, work: impl FnOnce(u64) -> io::Result<T>) -> io::Result<T> {
        let start = self.allocate(SCRATCH_BYTES)?;
        let outcome = work(start);
        self.call(libc::SYS_munmap, &[start, SCRATCH_BYTES])?;
        outcome
    }

    /// Makes a call that returns a descriptor.
    fn open(&self, number: c_long, arguments: &[u64]) -> io::Result<RawFd> {
        RawFd::try_from(self.call(number, arguments)?).map_err(io::Error::other)
    }

    fn call(&self, number: c_long, arguments: &[u64]) -> io::Result<u64> {
        self.call_at(self.instruction, number, arguments)
    }

    /// Makes a call by the `syscall` instruction at this address.
    pub fn call_at(&self, instruction: u64, number: c_long, arguments: &[u64]) -> io::Result<u64> {
        self.thread.call(instruction, number, arguments)
    }
}
