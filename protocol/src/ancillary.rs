//! Messages with descriptors and credentials (`SCM_RIGHTS`, `SCM_CREDENTIALS`) on a Unix socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

const MAX_DESCRIPTORS: usize = crate::helper::MAX_MAPPINGS + 1;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS), ScmCredentials(1));

/// What came beside the bytes.
#[derive(Debug, Default)]
pub struct AncillaryData {
    /// The descriptors, in the order in which they were sent.
    pub descriptors: Vec<OwnedFd>,
    /// The sender's process, on a socket with `SO_PASSCRED`.
    pub sender: Option<u32>,
}

/// Sends one message.
pub fn send(socket: impl AsFd, bytes: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(io::Error::other("too many descriptors for one message"));
    }
    let bytes = [IoSlice::new(bytes)];
    retry_on_intr(|| sendmsg(&socket, &bytes, &mut control, SendFlags::NOSIGNAL))?;
    Ok(())
}

/// Waits for one message, and returns its length. The error is `InvalidData` for one that does not fit.
pub fn receive(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, AncillaryData)> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let limit = buffer.len();
    let mut buffer = [IoSliceMut::new(buffer)];
    let got = loop {
        match recvmsg(&socket, &mut buffer, &mut control, RecvFlags::CMSG_CLOEXEC) {
            // A peer that closes with messages unread causes one reset, ahead of what it has sent.
            Err(Errno::INTR | Errno::CONNRESET) => {}
            outcome => break outcome?,
        }
    };
    let mut received = AncillaryData::default();
    for message in control.drain() {
        match message {
            RecvAncillaryMessage::ScmRights(fds) => received.descriptors.extend(fds),
            RecvAncillaryMessage::ScmCredentials(from) => {
                received.sender = from.pid.as_raw_nonzero().get().try_into().ok();
            }
            _ => {}
        }
    }
    if got
        .flags
        .intersects(ReturnFlags::TRUNC | ReturnFlags::CTRUNC)
    {
        let cause = format!(
            "a message is over the limit of {limit} bytes and {MAX_DESCRIPTORS} descriptors"
        );
        return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
    }
    if got.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok((got.bytes, received))
}

/// The process that made the other end of a Unix socket, if this one can see it.
pub fn peer_pid(socket: BorrowedFd<'_>) -> Option<u32> {
    u32::try_from(credentials(socket)?.pid)
        .ok()
        .filter(|pid| *pid != 0)
}

/// The user who made the other end of a Unix socket.
pub fn peer_uid(socket: BorrowedFd<'_>) -> Option<u32> {
    Some(credentials(socket)?.uid)
}

fn credentials(socket: BorrowedFd<'_>) -> Option<libc::ucred> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let mut len = libc::socklen_t::try_from(size_of_val(&peer)).ok()?;
    // SAFETY: the option's value has this type and length.
    let status = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &raw mut len,
        )
    };
    (status == 0).then_some(peer)
}
