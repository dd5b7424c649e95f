//! Speaks cloud-hypervisor's HTTP API.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ebb_protocol::ancillary::peer_pid;
use rustix::fs::{Mode, OFlags, open};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::target::Target;

/// The agent may have more rights than the VMM, which must not be able to fill its memory.
const MAX_ANSWER_BYTES: u64 = 4 << 20;

/// Asks the VMM at `socket`, a path as it sees it. This waits for as long as the VMM is busy.
pub fn get<T: DeserializeOwned>(target: &Target, socket: &Path, endpoint: &str) -> Result<T> {
    let answer = exchange(
        target,
        socket,
        &format!("GET /api/v1/{endpoint} HTTP/1.1\r\n\r\n"),
    )?;
    let answer = answer.with_context(|| format!("it refused {endpoint}"))?;
    // The server keeps the connection open, so the body ends where its one object does.
    Ok(T::deserialize(&mut serde_json::Deserializer::from_reader(
        answer,
    ))?)
}

/// Has it change something, likewise.
pub fn put(target: &Target, socket: &Path, endpoint: &str, body: &Value) -> Result<()> {
    let body = body.to_string();
    let head = format!(
        "PUT /api/v1/{endpoint} HTTP/1.1\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    let answer = exchange(target, socket, &(head + &body))?;
    answer
        .map(drop)
        .with_context(|| format!("it refused {endpoint}"))
}

/// Returns the body of the answer, unless that is a refusal.
fn exchange(target: &Target, socket: &Path, request: &str) -> Result<Option<impl Read + use<>>> {
    let mut stream = connect(target, socket)?;
    stream.write_all(request.as_bytes())?;
    let mut answer = BufReader::new(stream.take(MAX_ANSWER_BYTES));
    let mut head = answer.by_ref().lines();
    let status = head.next().transpose()?.unwrap_or_default();
    while head
        .next()
        .transpose()?
        .is_some_and(|line| !line.is_empty())
    {}
    Ok(status.starts_with("HTTP/1.1 20").then_some(answer))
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

/// The answer to `vm.info`.
#[derive(Deserialize)]
pub struct VmInfo {
    pub config: VmConfig,
    /// What is plugged, less the balloon.
    memory_actual_size: u64,
}

#[derive(Deserialize)]
pub struct VmConfig {
    memory: Memory,
    pub balloon: Option<BalloonConfig>,
}

#[derive(Deserialize)]
pub struct BalloonConfig {
    /// What the guest is asked to have it hold.
    size: u64,
    pub deflate_on_oom: bool,
    pub free_page_reporting: bool,
}

/// All the VM's memory, or one zone.
#[derive(Deserialize)]
struct Memory {
    size: u64,
    hotplug_method: Option<String>,
    /// What the guest is asked to plug.
    hotplugged_size: Option<u64>,
    zones: Option<Vec<Memory>>,
}

impl VmInfo {
    pub fn has_virtio_mem(&self) -> bool {
        self.config.memory.hotplug_method.as_deref() == Some("VirtioMem")
    }

    /// What the balloon holds. Beside virtio-mem that cannot be told, and what it is asked to hold stands in.
    pub fn balloon_bytes(&self) -> u64 {
        match self
            .config
            .balloon
            .as_ref()
            .filter(|_| self.has_virtio_mem())
        {
            Some(balloon) => balloon.size,
            None => (self.config.memory.requested_bytes()).saturating_sub(self.memory_actual_size),
        }
    }

    /// The API does not give the balloon's size, so what the guest is asked to have stands in as a floor.
    pub fn plugged_bytes(&self) -> u64 {
        self.memory_actual_size
            .max(self.config.memory.requested_bytes())
    }
}

impl Memory {
    fn requested_bytes(&self) -> u64 {
        let zones = self.zones.iter().flatten().map(Self::requested_bytes);
        zones
            .chain(self.hotplugged_size)
            .fold(self.size, u64::saturating_add)
    }
}
