//! Keeps the daemon informed of a vhost-user helper's mappings of guest memory.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::thread;

use ebb_protocol::ancillary;
use ebb_protocol::helper::{GREETING, MAX_MAPPINGS, Mapping, Table, Verdict};
use ebb_protocol::plugin::{Channel, VERSION};
use ebb_protocol::userfault::Userfault;

use crate::Error;
use crate::service::RETRY_PAUSE;

/// One helper's mappings. Each method waits for as long as it takes a daemon to answer.
#[derive(Debug)]
pub struct HelperProxy {
    socket: PathBuf,
    pid: u32,
    userfault: Userfault,
    mappings: Vec<(Mapping, OwnedFd)>,
    channel: Option<Channel>,
}

impl HelperProxy {
    /// For the process `pid`, in which `userfault` was made.
    pub fn new(socket: PathBuf, pid: u32, userfault: Userfault) -> Self {
        Self {
            socket,
            pid,
            userfault,
            mappings: Vec::new(),
            channel: None,
        }
    }

    /// The helper's process.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Makes a new mapping safe to use. Returns whether it is a paged VM's memory.
    pub fn add(&mut self, mapping: Mapping, memfd: OwnedFd) -> Result<bool, Error> {
        if self.mappings.len() == MAX_MAPPINGS {
            return Err(Error::Refused(format!(
                "the limit is {MAX_MAPPINGS} mappings"
            )));
        }
        if rustix::fs::fstatfs(&memfd).map_err(io::Error::from)?.f_type != libc::TMPFS_MAGIC {
            return Ok(false);
        }
        self.userfault.register(mapping.address, mapping.len)?;
        self.mappings.push((mapping, memfd));
        self.report().inspect_err(|_| drop(self.mappings.pop()))?;
        Ok(self.mappings.iter().any(|(kept, _)| *kept == mapping))
    }

    /// The mapping at `address` is about to go.
    pub fn remove(&mut self, address: u64) -> Result<(), Error> {
        self.mappings
            .retain(|(mapping, _)| mapping.address != address);
        self.report()
    }

    /// Becomes readable when the daemon has forgotten the mappings. Then call [`Self::report`].
    pub fn channel(&self) -> Option<&Channel> {
        self.channel.as_ref()
    }

    /// Tells the daemon of every mapping, and gives those that it does not page back to the kernel.
    pub fn report(&mut self) -> Result<(), Error> {
        loop {
            match self.send_table() {
                Ok((channel, Verdict::Served(served))) => {
                    let mut served = served.into_iter();
                    for (mapping, _) in self
                        .mappings
                        .extract_if(.., |_| served.next() == Some(false))
                    {
                        // It fails only if the helper has gone.
                        let _ = self.userfault.unregister(mapping.address, mapping.len);
                    }
                    self.channel = (!self.mappings.is_empty()).then_some(channel);
                    return Ok(());
                }
                Ok((_, Verdict::Refused(reason))) => return Err(Error::Refused(reason)),
                _ if !std::path::Path::new(&format!("/proc/{}", self.pid)).exists() => {
                    return Err(io::Error::from(io::ErrorKind::NotFound).into());
                }
                Ok((_, Verdict::NotYet)) | Err(_) => thread::sleep(RETRY_PAUSE),
            }
        }
    }

    fn send_table(&self) -> io::Result<(Channel, Verdict)> {
        let (channel, far_end) = Channel::pair()?;
        ancillary::send(
            UnixStream::connect(&self.socket)?,
            &[GREETING],
            &[far_end.as_fd()],
        )?;
        drop(far_end);
        let table = Table {
            protocol: VERSION,
            pid: self.pid,
            mappings: self.mappings.iter().map(|(mapping, _)| *mapping).collect(),
        };
        let memfds = self.mappings.iter().map(|(_, memfd)| memfd.as_fd());
        let descriptors: Vec<_> = [self.userfault.as_fd()].into_iter().chain(memfds).collect();
        channel.send_with(&table, &descriptors)?;
        let verdict = channel.receive()?;
        Ok((channel, verdict))
    }
}
