//! Makes the server a vhost-user helper, so that a VM can be paged while it uses the disk.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{process, thread};

use ebb_frontend::HelperProxy;
use ebb_protocol::helper::{Mapping, marker_name};
use ebb_protocol::userfault::Userfault;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::retry_on_intr;

use crate::Error;

const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Helper {
    /// Never held during a touch of guest memory, which may wait for a report.
    proxy: Mutex<HelperProxy>,
    /// An eventfd that is written when the proxy has another channel.
    wake_fd: OwnedFd,
    _marker: OwnedFd,
}

impl Helper {
    /// Leaves a thread behind, which tells each new daemon of the mappings.
    pub fn start(daemon: PathBuf) -> Result<Arc<Self>, Error> {
        let marker = memfd_create(marker_name(&daemon), MemfdFlags::CLOEXEC);
        let helper = Arc::new(Self {
            proxy: Mutex::new(HelperProxy::new(daemon, process::id(), Userfault::new()?)),
            wake_fd: eventfd(0, EventfdFlags::CLOEXEC).map_err(io::Error::from)?,
            _marker: marker.map_err(io::Error::from)?,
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
        let added = self.proxy().add(mapping, file.try_clone()?.into());
        self.wake();
        added.map_err(io::Error::other)
    }

    /// The mapping at `address` is about to go.
    pub fn remove(&self, address: u64) {
        // The proxy forgets the mapping even if the daemon refuses those that are left.
        let _ = self.proxy().remove(address);
        self.wake();
    }

    fn report_when_forgotten(&self) -> Result<(), Error> {
        self.wait()?;
        let mut proxy = self.proxy();
        if proxy.channel().is_some_and(is_readable) {
            proxy.report()?;
        }
        Ok(())
    }

    /// Returns once the channel is readable or has been replaced.
    fn wait(&self) -> io::Result<()> {
        let duplicate = |channel: &dyn AsFd| channel.as_fd().try_clone_to_owned();
        let channel = self.proxy().channel().map(|end| duplicate(end));
        let channel = channel.transpose()?;
        let sources = [&self.wake_fd].into_iter().chain(&channel);
        let mut sources: Vec<_> = sources.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        retry_on_intr(|| poll(&mut sources, None))?;
        if !sources[0].revents().is_empty() {
            rustix::io::read(&self.wake_fd, &mut [0; 8])?;
        }
        Ok(())
    }

    fn wake(&self) {
        // An eventfd's write fails only if its count is full, and then it is readable already.
        let _ = rustix::io::write(&self.wake_fd, &1_u64.to_ne_bytes());
    }

    fn proxy(&self) -> MutexGuard<'_, HelperProxy> {
        self.proxy.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_readable(source: impl AsFd) -> bool {
    let mut sources = [PollFd::new(&source, PollFlags::IN)];
    poll(&mut sources, Some(&Timespec::default())) == Ok(1)
}
