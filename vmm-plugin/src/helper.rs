//! The plug-in's part in a vhost-user helper: it reports each mapping of a memfd to its proxy.
//!
//! Helpers forbid themselves most system calls before they see guest memory. So the userfaultfd is
//! made when the process starts or forks, and later only calls that any helper needs are made.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::path::Path;
use std::process;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError, RwLock, RwLockWriteGuard};

use ebb_frontend::{Mapping, whole_pages};
use ebb_protocol::helper::{self, Change, Verdict};
use ebb_protocol::plugin::Channel;
use ebb_protocol::userfault::{self, Userfault};
use rustix::fs::{MemfdFlags, fcntl_get_seals, memfd_create};

use crate::guest_ram::{Outcome, refuse};
use crate::this_process;

static HELPER: OnceLock<Helper> = OnceLock::new();

pub struct Helper {
    proxy: Channel,
    _marker: File,
    /// This process's userfaultfd and its id, which tells if a fork went unseen. The lock also keeps
    /// to one question to the proxy at a time.
    userfault: Mutex<(u32, Result<Userfault, userfault::Error>)>,
    /// Where paged memory is mapped. It never grows, since allocators come through the hooks.
    paged: RwLock<Vec<helper::Mapping>>,
}

impl Helper {
    pub fn get() -> Option<&'static Self> {
        HELPER.get()
    }

    /// Makes this process a helper that reports to the proxy on `channel`.
    pub fn start(channel: RawFd, socket: &Path) -> io::Result<()> {
        // SAFETY: `ebb run` left this descriptor open for the plug-in alone.
        let channel = unsafe { OwnedFd::from_raw_fd(channel) };
        let helper = Self {
            proxy: Channel::adopt(channel)?,
            _marker: memfd_create(helper::marker_name(socket), MemfdFlags::CLOEXEC)?.into(),
            userfault: Mutex::new((process::id(), Userfault::new())),
            paged: RwLock::new(Vec::with_capacity(helper::MAX_MAPPINGS)),
        };
        HELPER.get_or_init(|| helper);
        // SAFETY: the handler waits for no lock.
        unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
        Ok(())
    }

    /// Whether a shared mapping of `file` may be guest memory. A sandbox hides its name.
    pub fn is_memfd(file: BorrowedFd<'_>) -> bool {
        fcntl_get_seals(file).is_ok()
    }

    pub fn after_map(&self, new: &Mapping<'_>) -> Outcome {
        let mapping = helper::Mapping {
            address: new.address,
            len: whole_pages(new.len),
            file_offset: new.file_offset,
        };
        let own = self.own_userfault();
        let userfault = match &*own {
            (pid, Ok(userfault)) if *pid == process::id() => userfault,
            (_, Ok(_)) => {
                return Err(refuse(
                    "this helper forked unseen, so it cannot share paged memory",
                ));
            }
            (_, Err(error)) => return Err(refuse(error)),
        };
        if self.ask(Change::Mapped(mapping), &[userfault.as_fd(), new.file])? {
            this_process::forbid_thp_and_fork(mapping.address, mapping.len).map_err(refuse)?;
            self.paged_mut().push(mapping);
        }
        Ok(())
    }

    /// These addresses are about to be unmapped. A mapping that goes only in part stays known.
    pub fn before_unmap(&self, address: u64, len: u64) -> Outcome {
        let end = address.saturating_add(whole_pages(len));
        let goes = |mapping: &helper::Mapping| {
            address <= mapping.address && mapping.address + mapping.len <= end
        };
        let next = || {
            let paged = self.paged.read().unwrap_or_else(PoisonError::into_inner);
            paged.iter().copied().find(goes)
        };
        while let Some(mapping) = next() {
            let _one_at_a_time = self.own_userfault();
            let address = mapping.address;
            self.ask(Change::Unmapping { address }, &[])?;
            self.paged_mut().retain(|other| *other != mapping);
        }
        Ok(())
    }

    fn paged_mut(&self) -> RwLockWriteGuard<'_, Vec<helper::Mapping>> {
        self.paged.write().unwrap_or_else(PoisonError::into_inner)
    }

    fn own_userfault(&self) -> MutexGuard<'_, (u32, Result<Userfault, userfault::Error>)> {
        self.userfault
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn ask(&self, change: Change, descriptors: &[BorrowedFd<'_>]) -> Outcome<bool> {
        let sent = self.proxy.send_with(&change, descriptors);
        match sent.and_then(|()| self.proxy.receive()) {
            Ok(Verdict::Served(served)) => Ok(served == [true]),
            Ok(Verdict::Refused(reason)) => Err(refuse(reason)),
            Ok(Verdict::NotYet) | Err(_) => {
                Err(refuse("this helper's `ebb assist` process has gone"))
            }
        }
    }
}

/// A userfaultfd belongs to one address space, and paged memory is not inherited.
extern "C" fn after_fork() {
    let Some(helper) = Helper::get() else { return };
    if let (Ok(mut userfault), Ok(mut paged)) =
        (helper.userfault.try_lock(), helper.paged.try_write())
    {
        *userfault = (process::id(), Userfault::new());
        paged.clear();
    }
}
