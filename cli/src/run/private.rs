//! The daemon that `ebb run` starts when there is none.
//!
//! A supervisor holds its swap file, which has no name, and starts it again if it dies. The VMM
//! inherits one end of a pipe. When that closes, however the VMM ended, the supervisor cleans up.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{FlockOperation, flock};
use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use crate::paths;

const LOG: &str = "log";

/// Where the swap file goes. `/tmp` may be RAM.
const SWAP_FOLDER_VARIABLE: &str = "EBB_SWAP_DIR";
const SWAP_FOLDER: &str = "/var/tmp";
const MAX_SWAP_BYTES: u64 = 256 << 30;

const RESTART_PAUSE: Duration = Duration::from_millis(100);

/// Returns the daemon's socket, and the descriptor that the VMM must inherit.
pub fn start(serve_flags: &[&str]) -> Result<(PathBuf, OwnedFd)> {
    paths::private_folders()
        .iter()
        .filter(|folder| is_abandoned(folder))
        .for_each(|folder| drop(fs::remove_dir_all(folder)));
    let folder = paths::make_private_folder()?;
    let mut log = File::create_new(folder.join(LOG))?;
    let (watched, liveness_pipe) = io::pipe()?;
    let mut supervisor = Command::new(env::current_exe()?)
        .arg("supervise")
        .arg(&folder)
        .arg("--")
        .args(serve_flags)
        .stdin(watched)
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()
        .context("cannot start a private daemon")?;
    log = File::open(folder.join(LOG))?;
    let socket = paths::private_socket(&folder);
    while !paths::is_listening(&socket) {
        if supervisor.try_wait()?.is_some() {
            let mut said = String::new();
            log.read_to_string(&mut said)?;
            fs::remove_dir_all(&folder).ok();
            bail!(
                "cannot start a private daemon: {}",
                said.trim().trim_start_matches("ebb: ")
            );
        }
        thread::sleep(Duration::from_millis(2));
    }
    fcntl_setfd(&liveness_pipe, FdFlags::empty())?;
    Ok((socket, liveness_pipe.into()))
}

/// An old folder with no supervisor was left by one that was killed.
fn is_abandoned(folder: &Path) -> bool {
    paths::is_old(fs::metadata(folder))
        && lock(folder).is_ok()
        && !paths::is_listening(&paths::private_socket(folder))
}

fn lock(folder: &Path) -> io::Result<File> {
    let folder = File::open(folder)?;
    flock(&folder, FlockOperation::NonBlockingLockExclusive)?;
    Ok(folder)
}

/// `ebb supervise`. It fails only if the first daemon does not come up.
pub fn supervise(folder: &Path, serve_flags: &[String]) -> Result<()> {
    // The terminal's signals are meant for the VMM.
    rustix::process::setsid()?;
    let _lock = lock(folder)?;
    let swap_folder = env::var_os(SWAP_FOLDER_VARIABLE).unwrap_or(SWAP_FOLDER.into());
    let swap = tempfile::tempfile_in(&swap_folder).with_context(|| {
        format!("cannot make a swap file in {swap_folder:?}, and {SWAP_FOLDER_VARIABLE} can name another folder")
    })?;
    let space = rustix::fs::fstatvfs(&swap)?;
    let swap_bytes = (space.f_bavail * space.f_frsize / 2).min(MAX_SWAP_BYTES);
    let socket = paths::private_socket(folder);
    // Its own image, which an upgrade may unlink.
    let mut serve = Command::new(format!("/proc/{}/exe", process::id()));
    std::os::unix::process::CommandExt::arg0(&mut serve, "ebb");
    serve
        .arg("serve")
        .arg("--socket")
        .arg(&socket)
        .arg("--state-dir")
        .arg(folder.join("state"));
    serve.arg("--ssd").arg(format!(
        "/proc/{}/fd/{}:{swap_bytes}",
        process::id(),
        swap.as_raw_fd()
    ));
    serve.args(serve_flags).stdin(Stdio::null());

    let mut daemon = serve.spawn()?;
    let mut has_served = false;
    while !has_vmm_ended(&daemon)? {
        // A daemon that was killed leaves its socket, and one that failed to start makes none.
        has_served |= daemon.wait()?.success() || socket.exists();
        if !has_served {
            process::exit(1);
        }
        thread::sleep(RESTART_PAUSE);
        daemon = serve.spawn()?;
    }
    daemon.kill()?;
    daemon.wait()?;
    Ok(fs::remove_dir_all(folder)?)
}

/// Waits until the VMM or the daemon has ended.
fn has_vmm_ended(daemon: &Child) -> Result<bool> {
    let (stdin, daemon) = (
        io::stdin(),
        pidfd_open(Pid::from_child(daemon), PidfdFlags::empty())?,
    );
    let mut ends = [
        PollFd::new(&stdin, PollFlags::HUP),
        PollFd::new(&daemon, PollFlags::IN),
    ];
    retry_on_intr(|| poll(&mut ends, None))?;
    Ok(!ends[0].revents().is_empty())
}
