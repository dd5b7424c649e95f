//! A daemon that is being restarted is back within moments, so a new VM waits for it.

use std::io::ErrorKind::{ConnectionRefused, NotFound};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use crate::service::RETRY_PAUSE;

const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// Returns once a daemon listens at `socket`, or it is plain that none is about to.
pub fn await_daemon(socket: &Path) {
    let may_come_back = || {
        let is_absent = UnixStream::connect(socket)
            .is_err_and(|error| matches!(error.kind(), ConnectionRefused | NotFound));
        // A daemon leaves its socket's folder behind.
        is_absent && socket.with_file_name(".").is_dir()
    };
    let start = Instant::now();
    while may_come_back() && start.elapsed() < LONGEST_WAIT {
        thread::sleep(RETRY_PAUSE);
    }
}
