//! A QMP monitor of the plug-in's own, on a socket pair.
//!
//! QEMU never waits for a monitor's client: what it cannot write at once, it keeps for later.

use std::ffi::OsString;
use std::io::{self, BufReader, ErrorKind};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use qapi::{Any, Command, ExecuteError, Qmp, Stream};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::config::keep_in_memory;

pub struct Monitor(Qmp<Stream<BufReader<UnixStream>, UnixStream>>);

impl Monitor {
    /// Returns it with the arguments that give QEMU its other end, under this `id`.
    pub fn new(id: &str) -> io::Result<(Self, [OsString; 2])> {
        let (ours, qemus) = UnixStream::pair()?;
        // Unlike `-mon`, a file leaves QEMU its default monitor.
        let path = keep_in_memory(
            format!(
                "[chardev \"{id}\"]\nbackend = \"socket\"\nfd = \"{}\"\n\
                 [mon \"{id}\"]\nchardev = \"{id}\"\nmode = \"control\"\n",
                qemus.as_raw_fd()
            )
            .as_bytes(),
        )?;
        // From here on it is QEMU's to close.
        let _ = qemus.into_raw_fd();
        let stream = Stream::new(BufReader::new(ours.try_clone()?), ours);
        Ok((Self(Qmp::new(stream)), ["-readconfig".into(), path]))
    }

    /// Waits until QEMU takes commands.
    pub fn greet(&mut self) -> io::Result<()> {
        self.execute(&qapi::qmp::qmp_capabilities { enable: None })
            .map(drop)
    }

    /// Returns the command's result, or `None` if QEMU refuses it. Events that come first are dropped.
    ///
    /// The result is read as any JSON, as that of `qom-get` is, since its fields depend on QEMU's version.
    pub fn execute(&mut self, command: &impl Command) -> io::Result<Option<Any>> {
        self.0.write_command(command)?;
        loop {
            let response = self.0.read_response::<qapi::qmp::qom_get>();
            self.0.events().for_each(drop);
            match response {
                Ok(result) => return Ok(Some(result)),
                Err(ExecuteError::Qapi(_)) => return Ok(None),
                // That is the greeting, or an event that the crate does not know.
                Err(ExecuteError::Io(error)) if error.kind() == ErrorKind::InvalidData => {}
                Err(ExecuteError::Io(error)) => return Err(error),
            }
        }
    }

    /// Waits for an event, for at most `time`.
    pub fn await_event(&self, time: Duration) -> io::Result<()> {
        let mut socket = [PollFd::new(self.0.inner().get_ref_write(), PollFlags::IN)];
        let time = Timespec::try_from(time).ok();
        retry_on_intr(|| poll(&mut socket, time.as_ref()))?;
        Ok(())
    }
}
