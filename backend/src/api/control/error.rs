//! Why an operator's request fails.

use std::io;
use std::path::PathBuf;

use ebb_protocol::{QosError, VmName, quote};

use super::LONGEST_STANDSTILL;
use crate::config::RemoteUrl;
use crate::{engine, host};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the daemon does not understand the request: {0}")]
    BadRequest(#[from] serde_json::Error),
    /// A value in it does not parse.
    #[error("{0}")]
    BadValue(String),
    #[error("only root and the daemon's own user may change the tiers")]
    NotOperator,
    #[error("you have no VM named {}; `ebb status` lists them", quote(.0.as_str()))]
    NoSuchVm(VmName),
    #[error("the VM is held: {0}")]
    Held(String),
    #[error("the VM was released meanwhile")]
    Released,
    #[error("the VM has ended")]
    Ended,
    #[error("the VM is being detached already")]
    AlreadyDetaching,
    #[error("the VM is being traced already")]
    AlreadyTraced,
    #[error("its VMM is not connected")]
    NotConnected,
    #[error("cannot reach its VMM: {0}")]
    Unreachable(io::Error),
    #[error("its VMM did not answer")]
    NoAnswer,
    /// With the reason that the disk's server gave.
    #[error("{0}")]
    DiskKept(String),
    #[error("--force does not remove a disk in use, since its guest would lose memory: {0}")]
    DiskKeptDespiteForce(String),
    #[error("the disk's server does not answer")]
    DiskSilent,
    #[error("it has got no further for {} s; `ebb status` may say why", LONGEST_STANDSTILL.as_secs())]
    Standstill,
    #[error("{0:?} is none of the daemon's swap files")]
    NoSuchDisk(PathBuf),
    #[error("{0} is none of the daemon's remotes")]
    NoSuchRemote(RemoteUrl),
    #[error("it is being drained already")]
    AlreadyDraining,
    #[error(
        "its pages cannot be moved: the other tiers are full, it cannot be read, or a VMM is not connected; it stays in use"
    )]
    DrainStuck,
    #[error("{}", .0.explain())]
    Paging(#[from] engine::Error),
    #[error(transparent)]
    Host(#[from] host::Error),
    #[error(transparent)]
    Qos(#[from] QosError),
    #[error(transparent)]
    Files(#[from] crate::Error),
    #[error(transparent)]
    Client(#[from] io::Error),
}

impl Error {
    /// The same, for an operator who expects `--force` to have overridden it.
    pub fn despite_force(self) -> Self {
        match self {
            Self::DiskKept(reason) => Self::DiskKeptDespiteForce(reason),
            other => other,
        }
    }
}
