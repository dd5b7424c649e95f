//! This process's guest RAM, which is attached when the VMM first maps some.

use std::fs::File;
use std::os::fd::BorrowedFd;
use std::process;
use std::sync::{Mutex, Once, OnceLock, PoisonError};

use ebb_frontend::{AddressSpace, Frontend, GuestRam, Mapping, NOT_PAGED, is_guest_ram};
use ebb_protocol::userfault::Userfault;

use crate::error::Error;
use crate::this_process::{self, ThisProcess};
use crate::{balloon, environment, plugged, settings};

/// With the process that it belongs to.
static GUEST_RAM: OnceLock<(u32, GuestRam)> = OnceLock::new();

/// Only one mapping is the first.
static MAPPING: Mutex<()> = Mutex::new(());

/// The call must fail. The operator has been told why.
pub struct Refused;

pub type Outcome<T = ()> = Result<T, Refused>;

/// The guest RAM of this process. A forked child has none.
pub fn get() -> Option<&'static GuestRam> {
    let (pid, ram) = GUEST_RAM.get()?;
    (*pid == process::id()).then_some(ram)
}

/// Prepares for a mapping of `file`. Returns whether it is guest RAM that the daemon has yet to see.
pub fn before_map(file: BorrowedFd<'_>) -> Outcome<bool> {
    // A chroot hides a file's name.
    let is_known = || get().is_some_and(|ram| ram.owns(file));
    if settings::profile().is_none() || !(is_guest_ram(file) || is_known()) {
        return Ok(false);
    }
    match get() {
        Some(ram) => ram.before_map(file).map_err(refuse),
        None => Ok(GUEST_RAM.get().is_none()),
    }
}

/// Has the daemon page a new mapping. A VM whose first mapping is refused does not start.
pub fn after_map(mapping: &Mapping<'_>) -> Outcome {
    let _mapping = MAPPING.lock().unwrap_or_else(PoisonError::into_inner);
    let Some(ram) = get() else {
        let ram = attach(mapping).unwrap_or_else(|error| this_process::exit(&error.to_string()));
        let (_, ram) = GUEST_RAM.get_or_init(|| (process::id(), ram));
        environment::hide();
        return plugged::start(ram)
            .and_then(|()| balloon::start(ram))
            .map_err(refuse);
    };
    this_process::forbid_thp_and_fork(mapping.address, mapping.len).map_err(refuse)?;
    ram.after_map(mapping).map_err(refuse)
}

fn attach(mapping: &Mapping<'_>) -> Result<GuestRam, Error> {
    let profile = settings::profile().ok_or(Error::NoSettings)?;
    let regions = vec![mapping.to_region(&[])?];
    this_process::forbid_thp_and_fork(mapping.address, mapping.len)?;
    let space = AddressSpace {
        userfault: Userfault::new()?,
        pagemap: File::open("/proc/self/pagemap")?,
    };
    let frontend = this_process::without_signals(|| {
        Frontend::attach(profile.clone(), space, regions.clone(), ThisProcess)
    })?;
    Ok(GuestRam::new(frontend, regions))
}

/// The VMM is giving KVM the memory to run a guest in.
pub fn before_guest_starts() {
    static WARNING: Once = Once::new();
    if settings::profile().is_some() && get().is_none() {
        WARNING.call_once(|| this_process::warn(NOT_PAGED));
    }
}

pub fn refuse(cause: impl ToString) -> Refused {
    this_process::warn(&cause.to_string());
    Refused
}
