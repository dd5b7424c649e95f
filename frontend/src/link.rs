//! One connection to one daemon.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use ebb_protocol::ancillary::peer_uid;
use ebb_protocol::plugin::{Channel, abstract_address};
use vhost::VhostBackend;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserHeaderFlag,
};
use vhost::vhost_user::{
    Error as VhostUserError, Frontend, VhostUserFrontend, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};

use crate::{AddressSpace, Error, Region};

/// The way to the daemon.
pub struct Route {
    socket: PathBuf,
    /// The path under which the last daemon listened, and its user.
    last: Option<(PathBuf, u32)>,
}

impl Route {
    pub fn new(socket: PathBuf) -> Self {
        Self { socket, last: None }
    }

    /// A VMM that has entered a chroot since it last connected can reach only the abstract socket.
    pub fn connect(&mut self) -> Result<UnixStream, Error> {
        let stream = UnixStream::connect(&self.socket).or_else(|cause| {
            self.connect_without_file().ok_or_else(|| Error::NoDaemon {
                socket: self.socket.clone(),
                cause,
            })
        })?;
        if let (Some(path), Some(user)) =
            (stream.peer_addr()?.as_pathname(), peer_uid(stream.as_fd()))
        {
            self.last = Some((path.to_owned(), user));
        }
        Ok(stream)
    }

    /// Any user may take an abstract name, and must not get the guest's memory for it.
    fn connect_without_file(&self) -> Option<UnixStream> {
        let (path, user) = self.last.as_ref()?;
        let stream = UnixStream::connect_addr(&abstract_address(path).ok()?).ok()?;
        (peer_uid(stream.as_fd()) == Some(*user)).then_some(stream)
    }
}

pub struct Link {
    vhost: Frontend,
    pub channel: Channel,
}

impl Link {
    /// Hands over the descriptors.
    pub fn open(stream: UnixStream, space: &AddressSpace) -> Result<Self, Error> {
        let (channel, far_end) = Channel::pair()?;
        let mut link = Self {
            vhost: Frontend::from_stream(stream, 0),
            channel,
        };
        link.negotiate().map_err(io::Error::other)?;
        link.send_descriptor(space.userfault.as_fd().try_clone_to_owned()?)?;
        link.send_descriptor(space.pagemap.try_clone()?.into())?;
        link.send_descriptor(far_end)?;
        Ok(link)
    }

    fn negotiate(&mut self) -> vhost::Result<()> {
        self.vhost.set_owner()?;
        self.vhost.get_features()?;
        self.vhost
            .set_features(VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits())?;
        self.vhost.get_protocol_features()?;
        self.vhost.set_protocol_features(
            VhostUserProtocolFeatures::REPLY_ACK
                | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
                | VhostUserProtocolFeatures::DEVICE_STATE,
        )?;
        self.vhost.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
        Ok(())
    }

    fn send_descriptor(&self, fd: OwnedFd) -> io::Result<()> {
        let direction = VhostTransferStateDirection::LOAD;
        self.vhost
            .set_device_state_fd(direction, VhostTransferStatePhase::STOPPED, fd)
            .map(drop)
            .map_err(io::Error::other)
    }

    pub fn add(&mut self, region: &Region) -> Result<(), Error> {
        match self.vhost.add_mem_region(&region.describe()) {
            Ok(_) => Ok(()),
            Err(vhost::Error::VhostUserProtocol(VhostUserError::BackendInternalError)) => {
                Err(Error::Refused(
                    "its memory is too large, in too many regions, or not a plain shared memfd; \
                     the daemon's log says which"
                        .into(),
                ))
            }
            Err(error) => Err(io::Error::other(error).into()),
        }
    }

    pub fn remove(&mut self, region: &Region) -> io::Result<()> {
        self.vhost
            .remove_mem_region(&region.describe())
            .map_err(io::Error::other)
    }
}
