//! A vhost-user-blk swap disk over all of the daemon's tiers, for any stock VMM.
//!
//! The disk's content is a memfd that this process maps and has paged as if it were a VM. So the
//! tiers, QoS, status and crash survival are the daemon's, and a request is a plain copy.
//!
//! One device over many stores follows "Incorporating Network RAM and Flash into Fast Backing Store
//! for Clusters".

mod blocks;
mod content;
mod device;
mod guest;
mod helper;
mod request;
mod socket;
mod sys;
mod truncation;
mod vmm;

use std::convert::Infallible;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use ebb_frontend::Profile;
use ebb_protocol::{Class, Qos, Size, VmName, format_bytes, userfault};
use vhost::vhost_user::{Error as VhostError, Listener};
use vhost_user_backend::{Error as ServeError, VhostUserDaemon};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use crate::blocks::BLOCK_BYTES;
use crate::content::Content;
use crate::device::Device;
use crate::helper::Helper;
use crate::socket::SocketFile;
use crate::vmm::{DiskVmm, Usage};

/// The resident limit that a disk starts with: room for a batch to evict, and for a prefetch.
const STAGING_BYTES: u64 = 16 << 20;

/// The most that the daemon pages for one VM.
const MAX_BYTES: u64 = 4 << 40;

/// What the operator asked for.
#[derive(Clone, Debug)]
pub struct Config {
    /// The daemon's socket, as an absolute path.
    pub daemon: PathBuf,
    /// What the daemon calls the disk. Its first 20 bytes are the serial number that guests see.
    pub name: VmName,
    /// Rounded down to whole blocks.
    pub size_bytes: u64,
    /// Where VMMs connect.
    pub listen: PathBuf,
    /// Its class.
    pub class: Option<Class>,
}

/// Why there is no disk.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It would be too small or too large.
    #[error("a disk has from 4 KiB to 4 TiB, and --size is {}", format_bytes(*.0))]
    Size(u64),
    /// Its socket cannot be made.
    #[error("cannot listen at {path:?}: {cause}")]
    Listen {
        /// Where it should be.
        path: PathBuf,
        /// What is in the way.
        cause: io::Error,
    },
    /// This host or user cannot page.
    #[error(transparent)]
    Userfault(#[from] userfault::Error),
    /// The daemon does not page it.
    #[error(transparent)]
    Daemon(#[from] ebb_frontend::Error),
    /// The process ran out of something.
    #[error("cannot set the disk up: {0}")]
    Io(#[from] io::Error),
}

/// A disk that the daemon pages and that VMMs can connect to.
///
/// It takes over its process: it sets the umask and handles `SIGBUS`, and `ebb detach` ends the process.
pub struct Disk {
    name: VmName,
    listener: Listener,
    socket: SocketFile,
    usage: Arc<Usage>,
    content: Arc<Content>,
    helper: Arc<Helper>,
}

impl Disk {
    /// Listens, and has the daemon page an empty disk. A failure leaves nothing behind.
    pub fn open(config: Config) -> Result<Self, Error> {
        let size_bytes = config.size_bytes - config.size_bytes % BLOCK_BYTES;
        if !(BLOCK_BYTES..=MAX_BYTES).contains(&size_bytes) {
            return Err(Error::Size(config.size_bytes));
        }
        truncation::catch()?;
        let helper = Helper::start(config.daemon.clone())?;
        let (listener, socket) = socket::listen(&config.listen).map_err(|cause| Error::Listen {
            path: config.listen,
            cause,
        })?;
        let profile = Profile {
            socket: config.daemon,
            name: Some(config.name.clone()),
            guessed_name: config.name.clone(),
            qos: Qos {
                class: config.class,
                limit: Some(Size::Bytes(STAGING_BYTES)),
                ..Qos::default()
            },
            expected_bytes: size_bytes,
        };
        let usage = Arc::new(Usage::new(size_bytes));
        let vmm = DiskVmm {
            name: config.name.clone(),
            socket: socket.clone(),
            usage: Arc::clone(&usage),
        };
        let content = Content::attach(profile, vmm).inspect_err(|_| socket.remove())?;
        Ok(Self {
            name: config.name,
            listener: listener.into(),
            socket,
            usage,
            content: Arc::new(content),
            helper,
        })
    }

    /// Serves one VMM after another.
    pub fn serve(mut self) -> Result<Infallible, Error> {
        loop {
            if let Err(error) = self.serve_next() {
                self.socket.remove();
                return Err(error.into());
            }
        }
    }

    /// Returns once the VMM has gone. Nothing that a VMM does is an error.
    fn serve_next(&mut self) -> io::Result<()> {
        let failure = |error: ServeError| io::Error::other(error.to_string());
        let device = Arc::new(Device::new(
            self.name.clone(),
            Arc::clone(&self.content),
            Arc::clone(&self.helper),
            Arc::clone(&self.usage),
        )?);
        let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
        let mut connection =
            VhostUserDaemon::new("vmm".into(), Arc::clone(&device), memory).map_err(failure)?;
        connection.start(&mut self.listener).map_err(failure)?;
        device.connect(connection.shutdown_handle());
        let outcome = connection.wait();
        device.disconnect();
        match outcome {
            Ok(())
            | Err(ServeError::HandleRequest(
                VhostError::Disconnected | VhostError::PartialMessage,
            )) => {}
            Err(error) => warn(&self.name, &format!("dropped its VMM: {error}")),
        }
        Ok(())
    }
}

fn warn(disk: &VmName, message: &str) {
    let line = format!("ebb: disk {:?}: {message}\n", disk.as_str());
    // The server outlives the terminal that started it.
    let _ = io::stderr().write_all(line.as_bytes());
}
