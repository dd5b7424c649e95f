//! Keeps track of a VMM's guest RAM, and tells the daemon before the VMM does anything to it.
//!
//! The plug-in learns of the VMM's calls by standing in front of the C library, and the agent from
//! a seccomp filter. What each call means for paging is decided here, for both.

mod discards;

use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use ebb_protocol::ancillary::peer_pid;
use ebb_protocol::plugin::{Facts, Span};
use linux_raw_sys::ioctl::UFFDIO_API;
use rustix::fs::Stat;

use crate::devices::{Device, PinScope, Slot};
use crate::{Error, Frontend, Region, ResumeState, is_own_thread};

pub(crate) const PAGE_BYTES: u64 = 4096;

/// What QEMU, cloud-hypervisor and any other VMM that wants to be paged name their guest RAM.
const MEMFD_NAMES: [&str; 3] = ["memory-backend-memfd", "ch_ram", "guest-ram"];

/// What the operator is told of a VMM that starts a guest in memory of any other kind.
pub const NOT_PAGED: &str = "this VM is not paged: its RAM must be a shared mapping of a memfd named \
    memory-backend-memfd, ch_ram or guest-ram";

/// A shared mapping of guest RAM.
pub struct Mapping<'a> {
    /// Where the VMM has it.
    pub address: u64,
    /// Its length.
    pub len: u64,
    /// The memfd.
    pub file: BorrowedFd<'a>,
    /// Where it starts in the memfd.
    pub file_offset: u64,
}

impl Mapping<'_> {
    /// The region that this becomes, in a VM that has `others`.
    pub fn to_region(&self, others: &[Region]) -> Result<Region, Error> {
        let unfit = |error: io::Error| Error::Unfit(error.to_string());
        let system = rustix::fs::fstatfs(self.file).map_err(|errno| unfit(errno.into()))?;
        if system.f_type != libc::TMPFS_MAGIC {
            return Err(Error::Unfit(
                "guest memory on huge pages (hugetlbfs) cannot be paged; use normal pages".into(),
            ));
        }
        let taken = others.iter().map(|region| region.span);
        Ok(Region {
            span: Region::aligned_span(taken, self.file_offset, whole_pages(self.len)),
            address: self.address,
            file: Arc::new(self.file.try_clone_to_owned().map_err(unfit)?.into()),
            file_offset: self.file_offset,
        })
    }
}

/// Whether this is what `/proc` calls a memfd of guest RAM.
pub fn is_guest_ram_path(path: &Path) -> bool {
    let name = path.to_str().and_then(|path| path.strip_prefix("/memfd:"));
    name.and_then(|name| name.strip_suffix(" (deleted)"))
        .is_some_and(|name| MEMFD_NAMES.contains(&name))
}

/// Whether `file` is guest RAM, by its name: a memfd, or the nameless file that QEMU makes for a
/// `memory-backend-file` in a folder on tmpfs.
pub fn is_guest_ram(file: BorrowedFd<'_>) -> bool {
    let path = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap_or_default();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_qemus = name.starts_with("qemu_back_mem.") && name.ends_with(" (deleted)");
    let is_on_tmpfs = || rustix::fs::fstatfs(file).is_ok_and(|fs| fs.f_type == libc::TMPFS_MAGIC);
    is_guest_ram_path(&path) || is_qemus && is_on_tmpfs()
}

/// A length as the kernel reads it in calls on mappings.
pub fn whole_pages(len: u64) -> u64 {
    len.checked_next_multiple_of(PAGE_BYTES).unwrap_or(0)
}

/// A file's device and inode.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileId(u64, u64);

impl FileId {
    fn of(file: impl AsFd) -> Option<Self> {
        rustix::fs::fstat(file).ok().map(Self::in_stat)
    }

    fn in_stat(stat: Stat) -> Self {
        Self(stat.st_dev, stat.st_ino)
    }
}

#[derive(Clone, Default)]
struct Table {
    regions: Vec<(Option<FileId>, Region)>,
    /// Memfds that were unmapped while they had holes, and whose evicted pages are gone.
    abandoned: Vec<Option<FileId>>,
    shared: Option<String>,
    /// The cause of a hold for a device that pins all guest RAM, future regions too.
    pins_everything: Option<String>,
    /// The regions, by address, that the VMM takes for anonymous memory.
    stand_ins: Vec<u64>,
    /// The addresses and lengths of guest RAM that is in no region.
    unpaged: Vec<(u64, u64)>,
    facts: Facts,
    /// The slots of guest RAM in which KVM logs writes.
    logging_slots: Vec<u64>,
}

impl Table {
    /// The parts of the VM's memory that these addresses of the VMM cover.
    fn spans_at(&self, address: u64, len: u64) -> impl Iterator<Item = Span> {
        (self.regions.iter()).filter_map(move |(_, region)| region.span_at_address(address, len))
    }
}

/// The regions that a daemon pages.
pub struct GuestRam {
    frontend: Frontend,
    /// Never held during a call to the daemon or the allocator, since both come through the
    /// plug-in's hooks.
    table: RwLock<Arc<Table>>,
    changing: Mutex<()>,
}

impl GuestRam {
    /// `frontend` was attached with `regions`.
    pub fn new(frontend: Frontend, regions: Vec<Region>) -> Self {
        let regions = regions.into_iter();
        let table = Table {
            regions: regions.map(|r| (FileId::of(&r.file), r)).collect(),
            ..Table::default()
        };
        Self {
            frontend,
            table: RwLock::new(Arc::new(table)),
            changing: Mutex::default(),
        }
    }

    /// What a successor needs for [`Frontend::resume`].
    pub fn resume_state(&self) -> ResumeState {
        ResumeState {
            secret: self.frontend.secret,
            shared: self.table().shared.clone(),
        }
    }

    /// The regions as they are now.
    pub fn regions(&self) -> Vec<Region> {
        let table = self.table();
        table.regions.iter().map(|(_, r)| r.clone()).collect()
    }

    /// Prepares for a mapping of a memfd of guest RAM. Returns whether the daemon has yet to see it.
    pub fn before_map(&self, file: BorrowedFd<'_>) -> Result<bool, Error> {
        if self.owns(file) {
            self.share("the VMM mapped its memory a second time")?;
            return Ok(false);
        }
        if self.table().abandoned.contains(&FileId::of(file)) {
            return Err(Error::Unfit(
                "guest memory that was unmapped cannot be mapped again".into(),
            ));
        }
        Ok(true)
    }

    /// Has the daemon page a new mapping.
    pub fn after_map(&self, mapping: &Mapping<'_>) -> Result<(), Error> {
        let _changing = self.lock();
        let region = mapping.to_region(&self.regions())?;
        self.frontend.add(region.clone())?;
        let span = region.span;
        self.change(|table| table.regions.push((FileId::of(mapping.file), region)));
        let cause = self.table().pins_everything.clone();
        cause.map_or(Ok(()), |cause| self.frontend.pin(cause, span))
    }

    /// Has the daemon page a new mapping that was put in the place of anonymous memory.
    pub fn after_standing_in(&self, mapping: &Mapping<'_>) -> Result<(), Error> {
        self.after_map(mapping)?;
        let _changing = self.lock();
        self.change(|table| table.stand_ins.push(mapping.address));
        Ok(())
    }

    /// Whether the VMM takes the guest RAM at this address for anonymous memory.
    pub fn is_stand_in(&self, address: u64) -> bool {
        let table = self.table();
        table.regions.iter().any(|(_, region)| {
            table.stand_ins.contains(&region.address)
                && region.span_at_address(address, 1).is_some()
        })
    }

    /// Has the daemon show guest RAM that cannot be paged, until it is unmapped.
    pub fn note_unpaged(&self, address: u64, len: u64) -> Result<(), Error> {
        self.change_unpaged(|unpaged| unpaged.push((address, len)))
    }

    fn change_unpaged(&self, edit: impl FnOnce(&mut Vec<(u64, u64)>)) -> Result<(), Error> {
        let _changing = self.lock();
        self.change(|table| edit(&mut table.unpaged));
        let bytes = self.table().unpaged.iter().map(|(_, len)| len).sum();
        self.frontend.report_unpaged(bytes)
    }

    /// Changes what the daemon knows of the VMM.
    pub fn report(&self, edit: impl FnOnce(&mut Facts)) -> Result<(), Error> {
        let _changing = self.lock();
        let mut facts = self.table().facts.clone();
        edit(&mut facts);
        if facts != self.table().facts {
            self.frontend.report(facts.clone())?;
            self.change(|table| table.facts = facts);
        }
        Ok(())
    }

    /// Its connection to the daemon.
    pub fn frontend(&self) -> &Frontend {
        &self.frontend
    }

    /// One change of the table at a time.
    fn lock(&self) -> MutexGuard<'_, ()> {
        self.changing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn table(&self) -> Arc<Table> {
        let table = self.table.read().unwrap_or_else(PoisonError::into_inner);
        Arc::clone(&table)
    }

    /// Replaces the table with an edited copy. The caller holds [`Self::lock`].
    fn change(&self, edit: impl FnOnce(&mut Table)) {
        let mut edited = Table::clone(&self.table());
        edit(&mut edited);
        let mut edited = Arc::new(edited);
        let mut table = self.table.write().unwrap_or_else(PoisonError::into_inner);
        std::mem::swap(&mut *table, &mut edited);
    }

    /// Whether `file` is one of the memfds.
    pub fn owns(&self, file: BorrowedFd<'_>) -> bool {
        let id = FileId::of(file);
        self.table().regions.iter().any(|(own, _)| *own == id)
    }

    /// Whether any of these addresses is guest RAM.
    pub fn overlaps(&self, address: u64, len: u64) -> bool {
        self.table().spans_at(address, len).next().is_some()
    }

    /// These addresses are about to be unmapped, or mapped over.
    pub fn before_unmap(&self, address: u64, len: u64) -> Result<(), Error> {
        let len = whole_pages(len);
        let goes = |(start, _): &(u64, u64)| start.wrapping_sub(address) < len;
        if self.table().unpaged.iter().any(goes) {
            self.change_unpaged(|unpaged| unpaged.retain(|block| !goes(block)))?;
        }
        for (id, region) in &self.table().regions {
            let Some(part) = region.span_at_address(address, len) else {
                continue;
            };
            if part != region.span {
                self.share("the VMM unmapped a part of its memory")?;
                continue;
            }
            let _changing = self.lock();
            self.frontend.remove(region.address)?;
            self.change(|table| {
                table.regions.retain(|(other, _)| other != id);
                table.stand_ins.retain(|other| *other != region.address);
                table
                    .abandoned
                    .extend(table.shared.is_none().then_some(*id));
            });
        }
        Ok(())
    }

    /// `file` is about to be passed to the process at the other end of `socket`.
    pub fn before_send(&self, socket: BorrowedFd<'_>, file: BorrowedFd<'_>) -> Result<(), Error> {
        let goes_to_helper = || peer_pid(socket).is_some_and(|pid| self.frontend.is_helper(pid));
        if self.owns(file) && !is_own_thread() && !goes_to_helper() {
            self.share("its memory is shared with another process, such as a vhost-user device")?;
        }
        Ok(())
    }

    /// The process is about to run another program, which may inherit the memfds.
    pub fn before_exec(&self) -> Result<(), Error> {
        self.share("the VMM is replacing itself")
    }

    /// The VMM is about to make this `ioctl`. `word` reads 64 bits at an offset of its argument.
    pub fn before_ioctl(
        &self,
        request: u32,
        word: impl Fn(u64) -> io::Result<u64>,
    ) -> Result<(), Error> {
        if request == UFFDIO_API {
            return self.before_userfaultfd();
        }
        if let Some(slot) = Slot::set_by(request, &word) {
            return self.before_slot(&slot);
        }
        let Some((device, scope)) = Device::pinning_with(request) else {
            return Ok(());
        };
        let (address, len) = match scope {
            // The argument starts with its size, and another request of VFIO's has the same number.
            PinScope::Addresses(_, len_at) if word(0)? & u64::from(u32::MAX) <= len_at => {
                return Ok(());
            }
            PinScope::Addresses(address_at, len_at) => {
                let address = word(address_at)?;
                let skipped = address % PAGE_BYTES;
                (
                    address - skipped,
                    whole_pages(word(len_at)?.saturating_add(skipped)),
                )
            }
            PinScope::File => return self.frontend.pin(device.cause(), Span { start: 0, len: 0 }),
            PinScope::Everything => {
                let _changing = self.lock();
                self.change(|table| table.pins_everything = Some(device.cause()));
                (0, u64::MAX)
            }
        };
        self.table()
            .spans_at(address, len)
            .try_for_each(|span| self.frontend.pin(device.cause(), span))
    }

    fn before_slot(&self, slot: &Slot) -> Result<(), Error> {
        let logs_writes = slot.logs_writes && self.overlaps(slot.address, slot.len);
        if self.table().logging_slots.contains(&slot.number) == logs_writes {
            return Ok(());
        }
        let changing = self.lock();
        self.change(|table| {
            table.logging_slots.retain(|other| *other != slot.number);
            table
                .logging_slots
                .extend(logs_writes.then_some(slot.number));
        });
        drop(changing);
        self.report(|facts| facts.logs_writes = !self.table().logging_slots.is_empty())
    }

    /// The VMM is about to enable a userfaultfd of its own. Memory can have only one, and QEMU would
    /// learn that only after the source of a postcopy migration has stopped its guest for good.
    pub fn before_userfaultfd(&self) -> Result<(), Error> {
        Err(Error::Unfit(
            "incoming postcopy and background snapshots need the userfaultfd that Ebb has; use precopy".into(),
        ))
    }

    /// Brings every page back for good.
    pub fn share(&self, reason: &str) -> Result<(), Error> {
        let _changing = self.lock();
        if self.table().shared.is_none() {
            self.frontend.share(reason.into())?;
            self.change(|table| table.shared = Some(reason.into()));
        }
        Ok(())
    }
}
