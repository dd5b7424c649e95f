//! Why the host does not take a VM, or does not give it what it asks for.

use std::io;

use ebb_protocol::{QosError, VmName, format_bytes, quote};

use super::MAX_VMS;
use crate::store;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the daemon cannot see its process, which must share the daemon's PID namespace or be below it ({0})"
    )]
    ProcessHidden(io::Error),
    #[error("process {0} belongs to another user")]
    OtherUsersProcess(u32),
    #[error("its process is attached already")]
    AlreadyAttached,
    #[error("the limit is {MAX_VMS} VMs")]
    TooManyVms,
    #[error("there is already a VM named {}; choose another --name", quote(.0.as_str()))]
    NameTaken(VmName),
    #[error(
        "user {0} may not claim class lc or a minimum; the operator can allow it with --priority-user"
    )]
    NoPriority(u32),
    #[error(
        "that would bring {} back, and the host can spare only {}; free some RAM, or add --force",
        format_bytes(*needed_bytes),
        format_bytes(*spare_bytes)
    )]
    NoRoom { needed_bytes: u64, spare_bytes: u64 },
    #[error(
        "it does not fit: {} {} of RAM, the other VMs leave {}{}; `ebb advise` has the figures",
        if *is_known { "VMs like it need" } else { "it may take" },
        format_bytes(*needed_bytes),
        format_bytes(*spare_bytes),
        if *lacks_swap { ", and the swap space has no room for the rest of its memory" } else { "" }
    )]
    DoesNotFit {
        needed_bytes: u64,
        spare_bytes: u64,
        is_known: bool,
        lacks_swap: bool,
    },
    #[error(transparent)]
    Qos(#[from] QosError),
    #[error(transparent)]
    Files(#[from] crate::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
