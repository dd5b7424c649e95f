//! Keeps track of the VMM's guest RAM, and tells the daemon before the VMM does anything to it.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::process;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};

use ebb_frontend::{AddressSpace, Frontend, Region};
use ebb_protocol::plugin::Span;
use ebb_protocol::userfault::Userfault;

use crate::settings;
use crate::this_process::{self, ThisProcess};

const PAGE_BYTES: u64 = 4096;

/// What QEMU, cloud-hypervisor and any other VMM that wants to be paged name their guest RAM.
const MEMFD_NAMES: [&str; 3] = ["memory-backend-memfd", "ch_ram", "guest-ram"];

static GUEST_RAM: OnceLock<GuestRam> = OnceLock::new();

/// The call must fail. The operator has been told why.
pub struct Refused;

pub type Outcome<T = ()> = Result<T, Refused>;

/// A shared mapping that the VMM has just made.
pub struct Mapping<'a> {
    pub address: u64,
    pub len: u64,
    pub file: BorrowedFd<'a>,
    pub file_offset: u64,
}

/// A file's device and inode.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileId(u64, u64);

impl FileId {
    fn of(file: impl AsFd) -> Option<Self> {
        let stat = rustix::fs::fstat(file).ok()?;
        Some(Self(stat.st_dev, stat.st_ino))
    }
}

#[derive(Clone, Default)]
struct Table {
    regions: Vec<(FileId, Region)>,
    /// Memfds that were unmapped while they had holes, and whose evicted pages are gone.
    abandoned: Vec<FileId>,
    shared: bool,
}

pub struct GuestRam {
    pid: u32,
    frontend: Frontend,
    /// Never held during a call to the daemon or the allocator, since both come through the hooks.
    table: RwLock<Arc<Table>>,
}

/// One change of the table at a time.
static CHANGING: Mutex<()> = Mutex::new(());

/// Prepares for a mapping of `file`. Returns whether it is guest RAM that the daemon has yet to see.
pub fn before_map(file: BorrowedFd<'_>) -> Outcome<bool> {
    if settings::profile().is_none() || !is_named_as_guest_ram(file) {
        return Ok(false);
    }
    let Some(ram) = GuestRam::get() else {
        return Ok(GUEST_RAM.get().is_none());
    };
    if ram.owns(file) {
        ram.share("the VMM mapped its memory a second time")?;
        return Ok(false);
    }
    if FileId::of(file).is_some_and(|id| ram.table().abandoned.contains(&id)) {
        return Err(refuse(
            "guest memory that was unmapped cannot be mapped again",
        ));
    }
    Ok(true)
}

/// Has the daemon page a new mapping. A VM whose first mapping is refused does not start.
pub fn after_map(mapping: &Mapping<'_>) -> Outcome {
    let _changing = CHANGING.lock().unwrap_or_else(PoisonError::into_inner);
    let Some(ram) = GuestRam::get() else {
        let ram = GuestRam::attach(mapping).unwrap_or_else(|e| this_process::exit(&e.to_string()));
        GUEST_RAM.get_or_init(|| ram);
        return Ok(());
    };
    let (id, region) = prepare(mapping, &ram.table()).map_err(refuse)?;
    ram.frontend.add(region.clone()).map_err(refuse)?;
    ram.change(|table| table.regions.push((id, region)));
    Ok(())
}

fn is_named_as_guest_ram(file: BorrowedFd<'_>) -> bool {
    let link = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap_or_default();
    let name = link.to_str().and_then(|link| link.strip_prefix("/memfd:"));
    name.and_then(|name| name.strip_suffix(" (deleted)"))
        .is_some_and(|name| MEMFD_NAMES.contains(&name))
}

fn prepare(mapping: &Mapping<'_>, table: &Table) -> io::Result<(FileId, Region)> {
    let len = whole_pages(mapping.len);
    if rustix::fs::fstatfs(mapping.file)?.f_type != libc::TMPFS_MAGIC {
        return Err(io::Error::other(
            "guest memory on huge pages (hugetlbfs) cannot be paged; use normal pages",
        ));
    }
    this_process::keep_small_and_private(mapping.address, len)?;
    let region = Region {
        span: Region::free_span(table.regions.iter().map(|(_, region)| region.span), len),
        address: mapping.address,
        file: Arc::new(mapping.file.try_clone_to_owned()?.into()),
        file_offset: mapping.file_offset,
    };
    let id = FileId::of(mapping.file).ok_or(io::ErrorKind::NotFound)?;
    Ok((id, region))
}

/// A length as the kernel reads it in calls on mappings.
pub fn whole_pages(len: u64) -> u64 {
    len.checked_next_multiple_of(PAGE_BYTES).unwrap_or(0)
}

pub fn refuse(cause: impl ToString) -> Refused {
    this_process::warn(&cause.to_string());
    Refused
}

impl GuestRam {
    /// The guest RAM of this process. A forked child has none.
    pub fn get() -> Option<&'static Self> {
        GUEST_RAM.get().filter(|ram| ram.pid == process::id())
    }

    fn attach(mapping: &Mapping<'_>) -> Result<Self, Box<dyn std::error::Error>> {
        let profile = settings::profile().ok_or("not started by `ebb run`")?;
        let mut table = Table::default();
        let (id, region) = prepare(mapping, &table)?;
        table.regions.push((id, region.clone()));
        let space = AddressSpace {
            userfault: Userfault::new()?,
            pagemap: File::open("/proc/self/pagemap")?,
        };
        let frontend = this_process::without_signals(|| {
            Frontend::attach(profile.clone(), space, vec![region], ThisProcess::new())
        })?;
        Ok(Self {
            pid: process::id(),
            frontend,
            table: RwLock::new(Arc::new(table)),
        })
    }

    fn table(&self) -> Arc<Table> {
        let table = self.table.read().unwrap_or_else(PoisonError::into_inner);
        Arc::clone(&table)
    }

    /// Replaces the table with an edited copy. The caller holds [`CHANGING`].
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
        self.table().regions.iter().any(|(own, _)| Some(*own) == id)
    }

    /// Whether any of these addresses is guest RAM.
    pub fn overlaps(&self, address: u64, len: u64) -> bool {
        let table = self.table();
        let mut regions = table.regions.iter();
        regions.any(|(_, region)| region.span_at_address(address, len).is_some())
    }

    /// These addresses are about to be unmapped, or mapped over.
    pub fn before_unmap(&self, address: u64, len: u64) -> Outcome {
        let len = whole_pages(len);
        for (id, region) in &self.table().regions {
            let Some(part) = region.span_at_address(address, len) else {
                continue;
            };
            if part != region.span {
                self.share("the VMM unmapped a part of its memory")?;
                continue;
            }
            let _changing = CHANGING.lock().unwrap_or_else(PoisonError::into_inner);
            self.frontend.remove(region.address).map_err(refuse)?;
            self.change(|table| {
                table.regions.retain(|(other, _)| other != id);
                table.abandoned.extend((!table.shared).then_some(*id));
            });
        }
        Ok(())
    }

    /// The data at these addresses is about to be dropped.
    pub fn before_remove(&self, address: u64, len: u64) -> Outcome {
        if !address.is_multiple_of(PAGE_BYTES) {
            // The kernel will refuse the call.
            return Ok(());
        }
        let len = whole_pages(len);
        let table = self.table();
        let regions = table.regions.iter();
        regions
            .filter_map(|(_, region)| region.span_at_address(address, len))
            .try_for_each(|span| self.discard(span))
    }

    /// A hole is about to be punched in one of the memfds.
    pub fn before_punch(&self, file: BorrowedFd<'_>, offset: u64, len: u64) -> Outcome {
        if !(offset | len).is_multiple_of(PAGE_BYTES) {
            // The kernel zeroes a part of a page without a fault.
            self.share("the VMM punched a part of a page out of its memory")?;
            return Ok(());
        }
        let (id, table) = (FileId::of(file), self.table());
        let regions = table.regions.iter().filter(|(own, _)| Some(*own) == id);
        regions
            .filter_map(|(_, region)| region.span_at_file_offset(offset, len))
            .try_for_each(|span| self.discard(span))
    }

    /// `file` is about to be passed to the process at the other end of `socket`.
    pub fn before_send(&self, socket: BorrowedFd<'_>, file: BorrowedFd<'_>) -> Outcome {
        let goes_to_helper =
            || this_process::peer_of(socket).is_some_and(|pid| self.frontend.is_helper(pid));
        if self.owns(file) && !ebb_frontend::is_own_thread() && !goes_to_helper() {
            self.share("its memory is shared with another process, such as a vhost-user device")?;
        }
        Ok(())
    }

    /// The process is about to run another program, which may inherit the memfds.
    pub fn before_exec(&self) -> Outcome {
        self.share("the VMM is replacing itself")
    }

    /// The VMM is about to enable a userfaultfd of its own. Memory can have only one, and QEMU would
    /// learn that only after the source of a postcopy migration has stopped its guest for good.
    pub fn before_userfaultfd(&self) -> Outcome {
        Err(refuse(
            "incoming postcopy and background snapshots need the userfaultfd that Ebb has; use precopy",
        ))
    }

    fn discard(&self, span: Span) -> Outcome {
        self.frontend.discard(span).map_err(refuse)
    }

    fn share(&self, reason: &str) -> Outcome {
        let _changing = CHANGING.lock().unwrap_or_else(PoisonError::into_inner);
        if !self.table().shared {
            self.frontend.share(reason.into()).map_err(refuse)?;
            self.change(|table| table.shared = true);
        }
        Ok(())
    }
}
