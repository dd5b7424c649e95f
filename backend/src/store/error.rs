//! Why records cannot be written, read or found.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use ebb_policy::Page;
use ebb_policy::store::Damage;

use super::tiers::remote::Failure;
use crate::config::RemoteUrl;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("every tier is full")]
    Full,
    #[error("the daemon is still reading other VMs' page maps")]
    Restoring,
    #[error("{0:?} is being drained")]
    Draining(PathBuf),
    #[error("{0:?} is missing")]
    Missing(PathBuf),
    #[error("{0:?} does not answer")]
    Stalled(PathBuf),
    #[error("{0:?} has used up its write budget")]
    BudgetSpent(PathBuf),
    #[error("cannot write to {0:?}: {1}")]
    Write(PathBuf, Arc<io::Error>),
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, Arc<io::Error>),
    #[error("the remote {0} {1}")]
    Remote(RemoteUrl, Failure),
    #[error("page {} is lost: its copy in {tier} is damaged", page.0)]
    Damaged { page: Page, tier: String },
    #[error("page {} is lost: its copy in remote RAM is gone or damaged", .0.0)]
    Gone(Page),
    #[error(transparent)]
    Files(Arc<crate::Error>),
    #[error("it has pages in a swap file that is not given")]
    UnknownDisk,
    #[error("it has pages in a remote that is not given")]
    UnknownRemote,
    #[error("its page map refers to shared pages that are gone")]
    UnknownShare,
    #[error("its page map has pages beyond the end of a swap file, or in one place twice")]
    Misplaced,
}

impl Error {
    /// Whether a tier delivered something else than was stored. Any other read may yet succeed.
    pub fn is_wrong_data(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Gone(_))
    }
}

impl From<Damage> for Error {
    fn from(damage: Damage) -> Self {
        match damage {
            Damage::UnknownShare => Self::UnknownShare,
            Damage::Misplaced => Self::Misplaced,
        }
    }
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        Self::Files(error.into())
    }
}
