//! Why the daemon does not start, or does not take a VM.

use std::io;
use std::path::{Path, PathBuf};

/// An error that names its cause, for the operator.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The system refused an operation on a path.
    #[error("cannot {action} {path:?}: {cause}")]
    Io {
        /// What was tried.
        action: &'static str,
        /// On what.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// Using a path would be unsafe or pointless.
    #[error("refusing {path:?}: {reason}")]
    Refused {
        /// Which one.
        path: PathBuf,
        /// Why, and what to do.
        reason: String,
    },
    /// The host lacks something.
    #[error("{0}")]
    Host(String),
}

impl Error {
    pub(crate) fn refused(path: &Path, reason: impl ToString) -> Self {
        Self::Refused {
            path: path.to_owned(),
            reason: reason.to_string(),
        }
    }
}

/// Adds the path and the action to an I/O error.
pub trait At<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error::Io {
            action,
            path: path.to_owned(),
            cause: cause.into(),
        })
    }
}
