//! Keeps two daemons off one file.

use std::fs::File;
use std::io;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock};

/// A daemon that was just killed holds its locks until its last write has ended.
const TIMEOUT: Duration = Duration::from_secs(2);

/// Opens a file and locks it for as long as it stays open. `None` if another process has it.
pub fn exclusive(open: impl Fn() -> io::Result<File>) -> io::Result<Option<File>> {
    let start = Instant::now();
    loop {
        let locked = open().and_then(|file| {
            flock(&file, FlockOperation::NonBlockingLockExclusive)?;
            Ok(file)
        });
        match locked {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EBUSY)) => {}
            outcome => return outcome.map(Some),
        }
        if start.elapsed() > TIMEOUT {
            return Ok(None);
        }
        thread::sleep(Duration::from_millis(5));
    }
}
