//! One connection to one daemon.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use ebb_protocol::plugin::Channel;
use vhost::VhostBackend;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserHeaderFlag,
};
use vhost::vhost_user::{
    Error as VhostUserError, Frontend, VhostUserFrontend, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};

use crate::{AddressSpace, Error, Region};

pub struct Link {
    vhost: Frontend,
    pub channel: Channel,
}

impl Link {
    /// Connects and hands over the descriptors.
    pub fn connect(socket: &Path, space: &AddressSpace) -> Result<Self, Error> {
        let stream = UnixStream::connect(socket).map_err(|cause| Error::NoDaemon {
            socket: socket.to_owned(),
            cause,
        })?;
        let (channel, far_end) = Channel::pair()?;
        let mut link = Self {
            vhost: Frontend::from_stream(stream, 0),
            channel,
        };
        link.negotiate().map_err(io::Error::other)?;
        link.hand_over(space.userfault.as_fd().try_clone_to_owned()?)?;
        link.hand_over(space.pagemap.try_clone()?.into())?;
        link.hand_over(far_end)?;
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

    fn hand_over(&self, fd: OwnedFd) -> io::Result<()> {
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
