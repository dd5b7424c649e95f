//! Decides each call that the filter has stopped, and tells the daemon first where it must know.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use ebb_frontend::{
    GuestRam, LEAST_GUEST_BYTES, Mapping, NOT_PAGED, gives_ram_to_kvm, is_guest_ram_path,
};
use libc::{cmsghdr, msghdr};

use crate::filter::{FILE_IO, MIN_RAM_BYTES};
use crate::inject::Injector;
use crate::listener::{Call, Verdict};
use crate::maps;
use crate::paging::ManagedVm;
use crate::tracee::Tracee;

/// More than the kernel takes in one message.
const MAX_CONTROL_BYTES: usize = 1 << 20;

pub struct CallHandler {
    vm: ManagedVm,
    /// `None` before the first guest RAM is mapped, and after the VM is detached.
    ram: Option<Arc<GuestRam>>,
    /// Whether the operator has been told that the VM is not paged.
    has_warned: Cell<bool>,
}

enum Decision {
    Answer(Verdict),
    /// The call maps this new guest RAM.
    Follow(File),
}

impl CallHandler {
    pub fn new(vm: ManagedVm, ram: Option<Arc<GuestRam>>) -> Self {
        Self {
            vm,
            ram,
            has_warned: Cell::new(false),
        }
    }

    pub fn handle(&mut self, call: &Call) {
        if self.vm.record.is_released() {
            self.ram = None;
            return call.answer(Verdict::Proceed);
        }
        // The VMM's children inherit the filter, but not its mappings of guest RAM.
        if !self.vm.target.has_thread(call.thread) {
            return call.answer(Verdict::Proceed);
        }
        match self.decide(call) {
            Ok(Decision::Answer(verdict)) => call.answer(verdict),
            Ok(Decision::Follow(file)) => {
                if let Err(error) = self.follow(call, &file) {
                    self.leave_resident(&format!("{error:#}"));
                    // This has no effect if the call has been answered.
                    call.answer(Verdict::Proceed);
                }
            }
            Err(error) => {
                self.vm.target.warn(&format!("{error:#}"));
                call.answer(Verdict::Fail(libc::EIO));
            }
        }
    }

    fn decide(&self, call: &Call) -> Result<Decision> {
        let verdict = match &self.ram {
            Some(ram) => self.judge(ram, call)?,
            None if self.starts_guest(call) && !self.has_warned.replace(true) => {
                self.vm.target.warn(NOT_PAGED);
                Verdict::Proceed
            }
            None => Verdict::Proceed,
        };
        let new_ram = match call.number {
            libc::SYS_mmap => self.before_map(call)?,
            _ => None,
        };
        if let Some(ram) = &self.ram {
            self.vm.save(ram)?;
        }
        Ok(new_ram.map_or(Decision::Answer(verdict), Decision::Follow))
    }

    /// Whether the call shows that the VMM has its guest's RAM. QEMU asks for huge pages for it.
    fn starts_guest(&self, call: &Call) -> bool {
        match call.number {
            libc::SYS_ioctl => {
                gives_ram_to_kvm(call.int(1).cast_unsigned(), self.argument_of(call))
            }
            libc::SYS_madvise => {
                call.int(2) == libc::MADV_HUGEPAGE && call.arguments[1] >= LEAST_GUEST_BYTES
            }
            _ => false,
        }
    }

    /// Reads 64 bits at an offset of an `ioctl`'s argument.
    fn argument_of(&self, call: &Call) -> impl Fn(u64) -> io::Result<u64> {
        move |offset| {
            let address = call.arguments[2].wrapping_add(offset);
            self.vm.target.read_array(address).map(u64::from_le_bytes)
        }
    }

    fn judge(&self, ram: &GuestRam, call: &Call) -> Result<Verdict> {
        let [address, len, ..] = call.arguments;
        let is_ram = |index| self.own_memfd(ram, call.int(index)).map(|f| f.is_some());
        let bypass = || ram.share("the VMM reads or writes its memory as a file");
        match call.number {
            libc::SYS_mmap if call.int(3) & libc::MAP_FIXED != 0 => {
                ram.before_unmap(address, len)?
            }
            libc::SYS_munmap => ram.before_unmap(address, len)?,
            libc::SYS_madvise if call.int(2) == libc::MADV_REMOVE => {
                ram.before_remove(address, len)?;
                if len > 0 && ram.has_removed(address, len) {
                    return Ok(Verdict::FakeSuccess);
                }
            }
            // The filter stops no other advice but the harmful kinds.
            libc::SYS_madvise if ram.overlaps(address, len) => return Ok(Verdict::FakeSuccess),
            libc::SYS_fallocate => return self.before_allocate(ram, call),
            // An evicted page would pass for an empty one. A VMM that is told that the file cannot
            // show its holes, as hugetlbfs cannot, copies through its mapping instead.
            libc::SYS_lseek if is_ram(0)? => return Ok(Verdict::Fail(libc::EINVAL)),
            libc::SYS_sendmsg => {
                for fd in self.descriptors_in(call.arguments[1])? {
                    if let Some(file) = self.own_memfd(ram, fd)? {
                        let socket = self.vm.target.copy(call.int(0))?;
                        ram.before_send(socket.as_fd(), file.as_fd())?;
                    }
                }
            }
            libc::SYS_ioctl => {
                ram.before_ioctl(call.int(1).cast_unsigned(), self.argument_of(call))?
            }
            libc::SYS_execve | libc::SYS_execveat => ram.before_exec()?,
            libc::SYS_sendfile if is_ram(0)? || is_ram(1)? => bypass()?,
            libc::SYS_copy_file_range | libc::SYS_splice if is_ram(0)? || is_ram(2)? => bypass()?,
            number if FILE_IO.contains(&number) && is_ram(0)? => bypass()?,
            _ => {}
        }
        Ok(Verdict::Proceed)
    }

    fn before_allocate(&self, ram: &GuestRam, call: &Call) -> Result<Verdict> {
        let [_, _, offset, len, ..] = call.arguments;
        let Some(file) = self.own_memfd(ram, call.int(0))? else {
            return Ok(Verdict::Proceed);
        };
        let is_done = ram.before_fallocate(file.as_fd(), call.int(1), offset, len)?;
        Ok(match is_done {
            true => Verdict::FakeSuccess,
            false => Verdict::Proceed,
        })
    }

    /// Returns the memfd, if the call maps new guest RAM.
    fn before_map(&self, call: &Call) -> Result<Option<File>> {
        let flags = call.int(3);
        let file = self.memfd(call.int(4))?;
        let Some(file) = file.filter(|_| flags & libc::MAP_ANONYMOUS == 0) else {
            return Ok(None);
        };
        let is_new = (self.ram.as_ref()).map_or(Ok(true), |ram| ram.before_map(file.as_fd()))?;
        if !is_new || flags & libc::MAP_SHARED == 0 || call.arguments[1] < MIN_RAM_BYTES.into() {
            return Ok(None);
        }
        let (about, mapped) = (
            file.metadata()?,
            maps::guest_ram(&self.vm.target.path("maps"))?,
        );
        if about.blocks() > 0 || mapped.iter().any(|area| area.inode == about.ino()) {
            self.leave_resident("it is in use elsewhere, as after a local migration");
            return Ok(None);
        }
        Ok(Some(file))
    }

    /// Lets a mapping be made, and has it paged before its thread runs another instruction.
    fn follow(&mut self, call: &Call, file: &File) -> Result<()> {
        let thread = Tracee::stop_after(call.thread, || call.answer(Verdict::Proceed))
            .context("cannot trace the VMM")?;
        let Ok(address) = thread.result()? else {
            return Ok(());
        };
        let mut mapping = Mapping {
            address,
            len: call.arguments[1],
            file: file.as_fd(),
            file_offset: call.arguments[5],
        };
        let injector = Injector::new(&self.vm.target, &thread)?;
        // A VMM that asks for no address takes any.
        if call.arguments[0] == 0 {
            mapping.address = injector.align(&mapping)?;
        }
        if let Some(ram) = &self.ram {
            injector.forbid_thp_and_fork(mapping.address, mapping.len)?;
            ram.after_map(&mapping)?;
            return Ok(self.vm.save(ram)?);
        }
        match self.attach(&thread, &injector, &mapping) {
            Ok(ram) => self.ram = Some(ram),
            // A VM whose first mapping is refused does not start.
            Err(error) => {
                self.vm.target.warn(&format!("{error:#}"));
                injector.exit();
            }
        }
        Ok(())
    }

    fn attach(
        &self,
        thread: &Tracee,
        injector: &Injector<'_>,
        mapping: &Mapping<'_>,
    ) -> Result<Arc<GuestRam>> {
        let (target, region) = (&self.vm.target, mapping.to_region(&[])?);
        injector.forbid_thp_and_fork(mapping.address, mapping.len)?;
        // Of cloud-hypervisor's threads, only the first has no filter of its own.
        let first = (thread.tid != target.pid).then(|| Tracee::stop(target.pid));
        let first = first.transpose()?;
        let through_first = Injector::new(target, first.as_ref().unwrap_or(thread))?;
        self.vm.provide_userfault(&through_first)?;
        self.vm.provide_adviser(&through_first)?;
        drop(first);
        self.vm.begin(self.vm.attach(vec![region], None)?)
    }

    fn leave_resident(&self, cause: &str) {
        self.has_warned.set(true);
        (self.vm.target).warn(&format!("this guest RAM is not paged: {cause}"));
    }

    /// A copy of the VMM's descriptor, if it is a memfd of guest RAM.
    fn memfd(&self, fd: RawFd) -> io::Result<Option<File>> {
        let target = &self.vm.target;
        match target.name_of(fd) {
            Ok(name) if is_guest_ram_path(&name) => Ok(Some(target.copy(fd)?.into())),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(None),
        }
    }

    fn own_memfd(&self, ram: &GuestRam, fd: RawFd) -> io::Result<Option<File>> {
        Ok(self.memfd(fd)?.filter(|file| ram.owns(file.as_fd())))
    }

    /// The descriptors that the `msghdr` at this address would pass to another process.
    fn descriptors_in(&self, address: u64) -> io::Result<Vec<RawFd>> {
        let header = self.vm.target.read(address, size_of::<msghdr>())?;
        let field = |at| bytes_at(&header, at).unwrap_or_default();
        let len = usize::from_le_bytes(field(offset_of!(msghdr, msg_controllen)));
        if len == 0 || len > MAX_CONTROL_BYTES {
            return Ok(Vec::new());
        }
        let control = u64::from_le_bytes(field(offset_of!(msghdr, msg_control)));
        Ok(rights_in(&self.vm.target.read(control, len)?))
    }
}

fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// The descriptors in a message's control data.
fn rights_in(mut control: &[u8]) -> Vec<RawFd> {
    let mut found = Vec::new();
    while let Some(len) = bytes_at(control, 0).map(usize::from_le_bytes)
        && let Some(data) = control.get(size_of::<cmsghdr>()..len)
    {
        let int = |bytes, at| bytes_at(bytes, at).map(RawFd::from_le_bytes);
        if int(control, offset_of!(cmsghdr, cmsg_level)) == Some(libc::SOL_SOCKET)
            && int(control, offset_of!(cmsghdr, cmsg_type)) == Some(libc::SCM_RIGHTS)
        {
            found.extend(data.chunks(size_of::<RawFd>()).filter_map(|fd| int(fd, 0)));
        }
        let next = len.next_multiple_of(align_of::<cmsghdr>());
        control = control.get(next..).unwrap_or_default();
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(kind: i32, ints: &[i32]) -> Vec<u8> {
        let mut bytes = (16 + 4 * ints.len()).to_le_bytes().to_vec();
        let fields = [libc::SOL_SOCKET, kind];
        bytes.extend(fields.iter().chain(ints).flat_map(|int| int.to_le_bytes()));
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes
    }

    #[test]
    fn descriptors_are_found_in_every_control_message_that_has_them() {
        let control = [
            message(libc::SCM_RIGHTS, &[5]),
            message(libc::SCM_CREDENTIALS, &[1, 2, 3]),
            message(libc::SCM_RIGHTS, &[6, 7]),
        ]
        .concat();
        assert_eq!(rights_in(&control), [5, 6, 7]);
        assert_eq!(rights_in(&control[..30]), [5]);
        assert_eq!(rights_in(&[0; 32]), [0; 0]);
    }
}
