//! Each VM's two threads and the host's upkeep, which carry out the steps that the policy asks for.
//!
//! # The order of locks
//!
//! A thread that holds one of these takes only those further down.
//!
//! 1. The host's `budget`, then its list of VMs or its `latencies`.
//! 2. `Session::protecting` or `Vm::has_files`, then `Session::unmapping`.
//! 3. `Vm::record`, `Vm::holds`, `Vm::session`, `Session::splits`, `Session::new_hints` or
//!    `Session::commands`.
//! 4. `Vm::pager`. It is never held across device I/O or a call on guest memory. The one long hold is
//!    the copying back of a page map that has been deleted.
//! 5. `Vm::monitor`, and the locks inside `guest` and `store`, which never call back into the engine.
//!    A shared store's catalog and a group's index are among those, and so is the upkeep's scheduler.

mod ageing;
mod driver;
mod evict;
mod facts;
mod faults;
pub mod hints;
pub mod holds;
mod huge_pages;
mod pause;
pub mod placement;
mod punches;
pub mod session;
mod threads;
pub mod upkeep;
pub mod vm;
pub mod watchdog;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use ebb_policy::Page;
use parking_lot::MutexGuard;

use crate::guest::pin_check::{NOT_PRIVILEGED, PRIVILEGE_REMEDY};
use crate::store::{self, Records};

type Pager = ebb_policy::pager::Pager<Records>;
type Locked<'a> = MutexGuard<'a, Pager>;

/// A page, its state and its place, for the log.
fn describe(pager: &Pager, page: Page) -> String {
    let (state, place) = (pager.state(page), store::describe(pager.map(), page));
    format!("page {}, which is {state:?} and {place}", page.0)
}

/// Why a VM's pages do not leave RAM, or do not come back.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("its page map in {0:?} cannot grow: {1}")]
    PageMapFull(PathBuf, Arc<io::Error>),
    #[error("its VMM does not answer, and {NOT_PRIVILEGED}")]
    VmmSilent,
    #[error("eviction gets no further")]
    Stalled,
}

impl Error {
    /// What the operator can do, unless that is a matter of the tiers.
    pub fn remedy(&self) -> Option<&'static str> {
        match self {
            Self::Store(_) => None,
            Self::PageMapFull(..) => Some("make room on that file system"),
            Self::VmmSilent => Some(PRIVILEGE_REMEDY),
            Self::Stalled => Some("see whether its VMM is stopped, or the host is out of CPU"),
        }
    }

    /// The cause and the remedy, in one line.
    pub fn explain(&self) -> String {
        self.remedy()
            .map_or_else(|| self.to_string(), |remedy| format!("{self}; {remedy}"))
    }
}
