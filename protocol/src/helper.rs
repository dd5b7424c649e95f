//! How a vhost-user helper, such as virtiofsd, comes to share a paged VM's memory.
//!
//! Helpers sandbox themselves, so the plug-in inside one only reports each [`Change`] to a proxy
//! outside it. The proxy tells the daemon of the helper's whole [`Table`] after each change, and
//! again whenever the daemon closes the channel. It opens that channel by connecting and sending
//! [`GREETING`] with the channel's far end.

use std::path::Path;

use serde::{Deserialize, Serialize};

#[expect(deprecated)]
pub use crate::deprecated::badge;

/// The first byte that a proxy sends.
pub const GREETING: u8 = b'H';

/// The most mappings that one helper may have.
pub const MAX_MAPPINGS: usize = 128;

/// The name of the memfd that a helper keeps open, to show that it reports to the daemon at `socket`.
/// A VM whose memory goes to any other process is held.
pub fn marker_name(socket: &Path) -> String {
    let folder = socket
        .parent()
        .and_then(|folder| folder.canonicalize().ok());
    let path = folder
        .unwrap_or_default()
        .join(socket.file_name().unwrap_or_default());
    format!("ebb-helper:{}", path.display())
}

/// One shared mapping of a memfd in the helper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mapping {
    /// Where it starts in the helper.
    pub address: u64,
    /// Its length, in whole pages.
    pub len: u64,
    /// Where it starts in the memfd.
    pub file_offset: u64,
}

/// From the plug-in in a helper to its proxy, which answers with a [`Verdict`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Made and not yet used. It comes with the helper's userfaultfd and the memfd.
    Mapped(Mapping),
    /// About to be unmapped.
    Unmapping {
        /// Where the mapping starts.
        address: u64,
    },
}

/// From a proxy to the daemon. It comes with the userfaultfd, and then each mapping's memfd.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Table {
    /// The plug-in protocol's version.
    pub protocol: u32,
    /// The helper's process.
    pub pid: u32,
    /// Its mappings, each registered with the userfaultfd.
    pub mappings: Vec<Mapping>,
}

/// The answer to a [`Table`] or a [`Change`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// For each mapping, whether the daemon serves its faults. The others are no paged VM's memory.
    Served(Vec<bool>),
    /// A VM has yet to reconnect, and the memory may be its.
    NotYet,
    /// The mappings must not be used, for this reason.
    Refused(String),
}
