//! What a plug-in and the daemon say to each other.
//!
//! The plug-in connects as a vhost-user front end. It hands over its userfaultfd, its pagemap and one
//! end of a [`Channel`], in that order, each with `SET_DEVICE_STATE_FD`, and its memory with
//! `ADD_MEM_REG`. Everything that vhost-user has no message for travels on the channel, starting
//! with [`Call::Attach`].

use std::fmt;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::ancillary::{self, AncillaryData};
#[expect(deprecated)]
pub use crate::deprecated::abstract_twin;
pub use crate::facts::{BALLOON_LEASE, Directive, Facts, Message, Terms};
use crate::{Qos, VmName};

/// The version of this protocol. A daemon serves every version up to its own.
///
/// A front end of version 2 does not wait for the VMM's I/O at a barrier, so a daemon with no pin
/// check must not serve it. One of version 3 may have made huge pages, which an older daemon would
/// punch in part. One of version 4 sends [`Facts`]. One of version 5 may have [`Terms`], which an older
/// daemon would ignore.
pub const VERSION: u32 = 5;

/// The size of a huge page.
pub const HUGE_PAGE_BYTES: u64 = 2 << 20;

/// The most bytes in one message on the channel.
pub const MAX_MESSAGE_BYTES: usize = 16 * 1024;

/// The most spans in one [`Order::Unmap`], or blocks in one [`Order::Split`], so that it fits a message.
pub const MAX_SPANS: usize = 256;

/// The variable through which `ebb run` gives the plug-in its [`Settings`], as JSON.
pub const SETTINGS_VARIABLE: &str = "EBB_PLUGIN_SETTINGS";

/// The name of a memfd that a swap disk's server keeps open from its VMM's end until the next VMM comes.
pub const UNUSED_DISK_MARKER: &str = "ebb-disk-unused";

/// The name of the memfd from which a VMM loads the plug-in.
pub const PLUGIN_FILE: &str = "ebb-plugin";

/// The abstract socket on which the daemon that has `socket` also takes VMs that reconnect.
pub fn abstract_address(socket: &Path) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(socket.as_os_str().as_encoded_bytes())
}

/// What `ebb run` was told about the VM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    /// The daemon's socket.
    pub socket: PathBuf,
    /// The name given with `--name`.
    pub name: Option<VmName>,
    /// The QoS flags.
    pub qos: Qos,
    /// In a vhost-user helper, the descriptor that leads to its proxy, `ebb assist`.
    pub assistant: Option<i32>,
}

/// Bytes of a VM's memory. The plug-in lays its regions out in one space, which these offsets and
/// the `guest_phys_addr` of `ADD_MEM_REG` refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The first byte's offset.
    pub start: u64,
    /// How many bytes.
    pub len: u64,
}

/// The key that encrypts a VM's swap. It lives in the VMM's memory and the daemon's, and nowhere else.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Secret(pub [u8; 32]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A VM's request to be paged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attach {
    /// The plug-in's [`VERSION`].
    pub protocol: u32,
    /// Whether a daemon has paged this VM before. If so, only one that has its pages may accept.
    pub resume: bool,
    /// The VMM's process, if an agent speaks for it. Otherwise it is the one that connected.
    #[serde(default)]
    pub pid: Option<u32>,
    /// What to call the VM.
    pub name: VmName,
    /// Whether the name is only a guess, which the daemon may change to make it unique.
    pub name_is_guess: bool,
    /// The QoS to start with. A resumed VM keeps what it had.
    pub qos: Qos,
    /// How much memory the VM will have once every region is added, if the plug-in knows.
    pub expected_bytes: u64,
    /// Why the VM must stay resident for good, if it must.
    pub shared: Option<String>,
    /// The same for every attach of one VM.
    pub secret: Secret,
    /// Where VMMs connect, if the memory is no guest's but a swap disk's content.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_socket: Option<String>,
}

/// A message from the plug-in.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(
    clippy::large_enum_variant,
    reason = "a call is sent at once, and not kept"
)]
pub enum Call {
    /// Page this VM. Answered. The VMM's `oom_score_adj`, open for writing, may come with it.
    Attach(Attach),
    /// Make these bytes zero and free their stored copies. Answered.
    Discard(Span),
    /// Bring every page back for good, because the memory is about to be shared. Answered.
    Share {
        /// With whom, in words for the operator.
        reason: String,
    },
    /// Hold the VM, and make these bytes resident and writable, because a device is about to pin them
    /// in a way that cannot wait for a fault. Answered.
    Pin {
        /// Which device, in words for the operator.
        reason: String,
        /// It may be empty.
        span: Span,
    },
    /// The VM has this much RAM that cannot be paged. Answered.
    Unpaged {
        /// In all.
        bytes: u64,
    },
    /// Is this process a helper that reports to this daemon, and so may be given the memory? Answered.
    IsHelper {
        /// As the VMM sees it.
        pid: u32,
    },
    /// The answer to [`Order::Barrier`].
    Barrier {
        /// The order's number.
        id: u64,
        /// Why the VM must be held for now. `None` means that the barrier has passed.
        obstacle: Option<String>,
    },
    /// The answer to [`Order::Detach`].
    Detached,
    /// The answer to [`Order::RemoveDisk`]: the disk stays, for this reason.
    DiskKept(String),
    /// The answer to [`Order::Collapse`].
    Collapsed {
        /// Whether the block is now mapped as one huge page.
        is_huge: bool,
    },
    /// The answer to [`Order::Split`].
    Split,
}

/// A message from the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// The call succeeded.
    Done,
    /// The call failed, for this reason.
    Refused(String),
    /// Drop the page-table entries of these spans and keep the data, so that touches show.
    Unmap(Vec<Span>),
    /// Report once all earlier orders are carried out, and pages may be evicted.
    Barrier {
        /// To be given back in the answer.
        id: u64,
    },
    /// Every page is resident: unregister the memory and do not reconnect.
    Detach,
    /// For a swap disk only: end the process and so lose the content, unless a guest needs it.
    RemoveDisk,
    /// Tell the operator this. Version 1 does not know it.
    Warn(String),
    /// A page is lost: end the VMM with this message.
    Stop(String),
    /// Make the block that starts at this offset a huge page, unless it has a hole. From version 3 on.
    Collapse(u64),
    /// Try to split the huge pages that start at these offsets. From version 3 on.
    Split(Vec<u64>),
}

/// One end of a packet socket that carries one JSON message a packet.
#[derive(Debug)]
pub struct Channel(OwnedFd);

impl Channel {
    /// A channel, and the descriptor of its other end.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        let (near, far) = net::socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        Ok((Self(near), far))
    }

    /// Takes over a peer's descriptor, if it is a packet socket.
    pub fn adopt(socket: OwnedFd) -> io::Result<Self> {
        if net::sockopt::socket_type(&socket)? == SocketType::SEQPACKET {
            Ok(Self(socket))
        } else {
            Err(io::Error::other("the channel is not a packet socket"))
        }
    }

    /// Sends a message.
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_with(message, &[])
    }

    /// Sends a message and descriptors.
    pub fn send_with(
        &self,
        message: &impl Serialize,
        descriptors: &[BorrowedFd<'_>],
    ) -> io::Result<()> {
        ancillary::send(self, &serde_json::to_vec(message)?, descriptors)
    }

    /// Whether a message can be sent without waiting for the peer to read.
    pub fn has_room(&self) -> bool {
        let mut room = [PollFd::new(self, PollFlags::OUT)];
        poll(&mut room, Some(&Timespec::default())) == Ok(1)
    }

    /// Waits for a message. The error is `InvalidData` for a bad one.
    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        self.receive_with().map(|(message, _)| message)
    }

    /// Waits for a message, and keeps what came with it.
    pub fn receive_with<T: DeserializeOwned>(&self) -> io::Result<(T, AncillaryData)> {
        let mut packet = [0; MAX_MESSAGE_BYTES];
        let (len, received) = ancillary::receive(self, &mut packet)?;
        let message = serde_json::from_slice(&packet[..len])
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        Ok((message, received))
    }

    /// Ends every wait on either end.
    pub fn close(&self) {
        // It fails only if the peer is gone, which has the same effect.
        let _ = net::shutdown(&self.0, net::Shutdown::Both);
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_message_of_a_peer_that_left_orders_unread_arrives() -> io::Result<()> {
        let (daemon, far) = Channel::pair()?;
        let plugin = Channel::adopt(far)?;
        daemon.send(&Order::Collapse(0))?;
        plugin.send(&Call::Detached)?;
        drop(plugin);
        assert!(matches!(daemon.receive()?, Call::Detached));
        let end = daemon.receive::<Call>().unwrap_err();
        assert_eq!(end.kind(), io::ErrorKind::UnexpectedEof);
        Ok(())
    }
}
