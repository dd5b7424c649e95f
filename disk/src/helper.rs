//! Makes the server a vhost-user helper, so that a VM can be paged while it uses the disk.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{process, thread};

use ebb_frontend::Assistant;
use ebb_protocol::helper::{Mapping, badge};
use ebb_protocol::userfault::Userfault;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::retry_on_intr;

use crate::Error;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Helper {
    /// Never held during a touch of guest memory, which may wait for a report.
    assistant: Mutex<Assistant>,
    /// Rings when the assistant has another channel.
    bell: OwnedFd,
    _badge: OwnedFd,
}

impl Helper {
    /// Leaves a thread behind, which tells each new daemon of the mappings.
    pub fn start(daemon: PathBuf) -> Result<Arc<Self>, Error> {
        let badge = memfd_create(badge(&daemon), MemfdFlags::CLOEXEC);
        let helper = Arc::new(Self {
            assistant: Mutex::new(Assistant::new(daemon, process::id(), Userfault::new()?)),
            bell: eventfd(0, EventfdFlags::CLOEXEC).map_err(io::Error::from)?,
            _badge: badge.map_err(io::Error::from)?,
        });
        let reporter = Arc::clone(&helper);
        thread::Builder::new()
            .name("helper".into())
            .spawn(move || {
                loop {
                    if reporter.report_when_forgotten().is_err() {
                        thread::sleep(RETRY_PAUSE);
                    }
                }
            })?;
        Ok(helper)
    }

    /// Makes a mapping of `file` safe to touch. Returns whether it is a paged VM's memory.
    pub fn add(&self, mapping: Mapping, file: &File) -> io::Result<bool> {
        let added = self.assistant().add(mapping, file.try_clone()?.into());
        self.ring();
        added.map_err(io::Error::other)
    }

    /// The mapping at `address` is about to go.
    pub fn remove(&self, address: u64) {
        // The assistant forgets the mapping even if the daemon refuses those that are left.
        let _ = self.assistant().remove(address);
        self.ring();
    }

    fn report_when_forgotten(&self) -> Result<(), Error> {
        self.wait()?;
        let mut assistant = self.assistant();
        if assistant.channel().is_some_and(is_readable) {
            assistant.report()?;
        }
        Ok(())
    }

    /// Returns once the channel is readable or has been replaced.
    fn wait(&self) -> io::Result<()> {
        let duplicate = |channel: &dyn AsFd| channel.as_fd().try_clone_to_owned();
        let channel = self.assistant().channel().map(|end| duplicate(end));
        let channel = channel.transpose()?;
        let sources = [&self.bell].into_iter().chain(&channel);
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        retry_on_intr(|| poll(&mut sources, None))?;
        if !sources[0].revents().is_empty() {
            rustix::io::read(&self.bell, &mut [0; 8])?;
        }
        Ok(())
    }

    fn ring(&self) {
        // An eventfd's write fails only if its count is full, and then it rings already.
        let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
    }

    fn assistant(&self) -> MutexGuard<'_, Assistant> {
        self.assistant
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_readable(source: impl AsFd) -> bool {
    let mut sources = [PollFd::new(&source, PollFlags::IN)];
    poll(&mut sources, Some(&Timespec::default())) == Ok(1)
}
