//! Hands guest RAM to another process, as a VMM does to a vhost-user device or in a live update.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::{env, io};

use anyhow::{Context, Result, ensure};
use ebb_tests::guest::action::{Answer, MARK};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use crate::memory::Mapping;

/// Has a new process checksum part of `memfd`. The descriptor travels by libc's `sendmsg`.
pub fn checksum_in_peer(memfd: &File, offsets: &Range<usize>) -> Result<u64> {
    let (ours, theirs) = UnixStream::pair()?;
    let request = serde_json::to_vec(offsets)?;
    let sent = ours.send_with_fd(request.as_slice(), memfd.as_raw_fd());
    sent.context("cannot send the memfd")?;

    // A device's process is started apart from the VMM, with nothing preloaded.
    let mut peer = Command::new(env::current_exe()?);
    peer.arg("--peer").env_remove("LD_PRELOAD");
    peer.stdin(OwnedFd::from(theirs)).stderr(Stdio::inherit());
    let output = peer.output()?;
    ensure!(output.status.success(), "the peer ended: {}", output.status);
    Ok(serde_json::from_slice(&output.stdout)?)
}

/// The peer: its stdin is the socket.
pub fn serve() -> Result<()> {
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut request = [0; 128];
    let (len, memfd) = socket.recv_with_fd(&mut request)?;
    let mapping = Mapping::new(&memfd.context("no memfd came")?)?;
    let offsets = serde_json::from_slice(&request[..len])?;
    println!("{}", mapping.checksum(&offsets));
    Ok(())
}

/// Replaces this program with one that has `memfd` as its stdin. Returns only if that fails.
pub fn exec_successor(memfd: &File, offsets: &Range<usize>) -> Result<u64> {
    // The plug-in follows a VMM into its successor, and this one must show what the memfd alone holds.
    let mut successor = Command::new("env");
    successor
        .args(["-u", "LD_PRELOAD"])
        .arg(env::current_exe()?);
    successor.arg("--heir").arg(serde_json::to_string(offsets)?);
    successor.stdin(memfd.try_clone()?);
    Err(successor.exec()).context("cannot run the heir")
}

/// The successor: it answers the action that started it.
pub fn inherit(offsets: &str) -> Result<()> {
    let mapping = Mapping::new(&io::stdin().as_fd().try_clone_to_owned()?.into())?;
    let answer: Answer = Ok(mapping.checksum(&serde_json::from_str(offsets)?));
    println!("{MARK}{}", serde_json::to_string(&answer)?);
    Ok(())
}
