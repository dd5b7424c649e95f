//! Old names of public items.
#![expect(missing_docs, reason = "each note names the item to read about")]

use std::io;
use std::os::unix::net::SocketAddr;
use std::path::Path;

#[deprecated(note = "use `ancillary`, with `AncillaryData`, `peer_pid` and `peer_uid`")]
pub mod parcel {
    use std::os::fd::BorrowedFd;

    use crate::ancillary;
    pub use crate::ancillary::{receive, send};

    pub type Enclosures = ancillary::AncillaryData;

    pub fn peer_of(socket: BorrowedFd<'_>) -> Option<u32> {
        ancillary::peer_pid(socket)
    }

    pub fn user_of(socket: BorrowedFd<'_>) -> Option<u32> {
        ancillary::peer_uid(socket)
    }
}

#[deprecated(note = "use `marker_name`")]
pub fn badge(socket: &Path) -> String {
    crate::helper::marker_name(socket)
}

#[deprecated(note = "use `abstract_address`")]
pub fn abstract_twin(socket: &Path) -> io::Result<SocketAddr> {
    crate::plugin::abstract_address(socket)
}
