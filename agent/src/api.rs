//! Reads from cloud-hypervisor's HTTP API.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Result, ensure};
use ebb_protocol::ancillary::peer_pid;
use rustix::fs::{Mode, OFlags, open};
use serde::de::DeserializeOwned;

use crate::target::Target;

/// The agent may have more rights than the VMM, which must not be able to fill its memory.
const MAX_ANSWER_BYTES: u64 = 4 << 20;

/// Asks the VMM at `socket`, a path as it sees it. This waits for as long as the VMM is busy.
pub fn get<T: DeserializeOwned>(target: &Target, socket: &Path, endpoint: &str) -> Result<T> {
    let mut stream = connect(target, socket)?;
    stream.write_all(format!("GET /api/v1/{endpoint} HTTP/1.1\r\n\r\n").as_bytes())?;
    let mut answer = BufReader::new(stream.take(MAX_ANSWER_BYTES));
    let mut head = answer.by_ref().lines();
    let status = head.next().transpose()?.unwrap_or_default();
    ensure!(status.starts_with("HTTP/1.1 200"), "it refused {endpoint}");
    while head
        .next()
        .transpose()?
        .is_some_and(|line| !line.is_empty())
    {}
    // The server keeps the connection open, so the body ends where its one object does.
    Ok(T::deserialize(&mut serde_json::Deserializer::from_reader(
        answer,
    ))?)
}

fn connect(target: &Target, socket: &Path) -> Result<UnixStream> {
    let path = match socket.strip_prefix("/") {
        Ok(below_root) => target.path("root").join(below_root),
        Err(_) => target.path("cwd").join(socket),
    };
    // That path may be too long for a socket's address.
    let file = open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let stream = UnixStream::connect(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let is_own = peer_pid(stream.as_fd()) == Some(target.pid);
    ensure!(is_own, "another process listens there");
    Ok(stream)
}
