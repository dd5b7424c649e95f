//! A plug-in spelled out in literal bytes, with the test's own process as its VMM.
//!
//! It shares no message type with the daemon, so it goes on speaking protocol 1 whatever the product
//! becomes, and it can say things that a real plug-in never would.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;
use std::{ptr, thread};

use crate::guest::{TIMEOUT, wait_for};
use anyhow::{Context, Result, ensure};
use ebb_protocol::ancillary;
use ebb_protocol::plugin::Channel;
use ebb_protocol::userfault::Userfault;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::net::{self, RecvFlags, SendFlags, sockopt};

/// Bytes in a page.
pub const PAGE: u64 = 4096;

/// vhost-user's `SET_DEVICE_STATE_FD`.
const HAND_OVER: u32 = 42;
/// vhost-user's `ADD_MEM_REG`.
const ADD_REGION: u32 = 37;
/// vhost-user's `REM_MEM_REG`.
pub const REMOVE_REGION: u32 = 38;

/// The flags of a request, without and with `NEED_REPLY` set.
const PLAIN: u32 = 0x1;
const NEED_REPLY: u32 = 0x9;

/// The first message on the channel, for a VM named `raw` whose key is the bytes 0 to 31.
pub fn attach_message(resume: bool) -> String {
    let secret: Vec<u8> = (0..32).collect();
    format!(
        r#"{{"attach":{{"protocol":1,"resume":{resume},"name":"raw","name_is_guess":false,
        "qos":{{"class":null,"limit":null,"min":null,"weight":null,"max_stall":null}},
        "expected_bytes":0,"shared":null,"secret":{secret:?}}}}}"#
    )
}

/// A memfd of this size.
pub fn memfd(bytes: u64) -> Result<File> {
    let file = File::from(memfd_create("raw", MemfdFlags::CLOEXEC)?);
    file.set_len(bytes)?;
    Ok(file)
}

/// A memfd, mapped for as long as the process lives and registered with a userfaultfd.
pub struct RawMemory {
    /// The memfd.
    pub file: File,
    /// Where it is mapped.
    pub address: u64,
    /// Its size.
    pub bytes: u64,
    /// Its userfaultfd.
    pub userfault: Userfault,
}

impl RawMemory {
    /// Makes one that is all holes.
    pub fn new(bytes: u64) -> Result<Self> {
        let (file, userfault, len) = (memfd(bytes)?, Userfault::new()?, usize::try_from(bytes)?);
        // SAFETY: the mapping is new, and the advice changes none of its data.
        let address = unsafe {
            let start = mm::mmap(
                ptr::null_mut(),
                len,
                ProtFlags::READ | ProtFlags::WRITE,
                MapFlags::SHARED,
                &file,
                0,
            )?;
            mm::madvise(start, len, Advice::LinuxDontFork)?;
            start.expose_provenance() as u64
        };
        userfault.register(address, bytes)?;
        Ok(Self {
            file,
            address,
            bytes,
            userfault,
        })
    }

    /// Reads a page through the mapping, as a guest would. The memfd must still have its size.
    pub fn page(&self, page: u64) -> Result<Vec<u8>> {
        ensure!(page < self.bytes / PAGE, "there is no page {page}");
        let (address, (sender, content)) = (self.address + page * PAGE, mpsc::channel());
        thread::spawn(move || {
            // SAFETY: the page lies in a mapping that is never removed.
            sender.send(unsafe { (address as *const [u8; 4096]).read_volatile() }.to_vec())
        });
        content.recv_timeout(TIMEOUT).context("a fault hangs")
    }
}

/// One connection to the daemon.
pub struct RawClient {
    /// The vhost-user socket.
    pub stream: UnixStream,
    channel: Channel,
    far_end: Option<OwnedFd>,
}

impl RawClient {
    /// Connects and agrees on features.
    pub fn connect(socket: &Path) -> Result<Self> {
        let stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let (channel, far_end) = Channel::pair()?;
        sockopt::set_socket_timeout(&channel, sockopt::Timeout::Recv, Some(TIMEOUT))?;
        let client = Self {
            stream,
            channel,
            far_end: Some(far_end),
        };
        // SET_OWNER, then GET_ and SET_FEATURES, then GET_ and SET_PROTOCOL_FEATURES.
        client.post(3, PLAIN, &[], None)?;
        for (get, set, wanted) in [(1, 2, 0x4000_0000), (15, 16, 0x8_8008)] {
            ensure!(
                client.request(get, &[], None)? & wanted == wanted,
                "a feature is gone"
            );
            client.post(set, PLAIN, &[wanted], None)?;
        }
        Ok(client)
    }

    /// Connects, and hands over the three descriptors and all of `memory`.
    pub fn with_memory(socket: &Path, memory: &RawMemory) -> Result<Self> {
        let mut client = Self::connect(socket)?;
        let pagemap = File::open("/proc/self/pagemap")?;
        let far_end = client.far_end.take().context("the channel is gone")?;
        for fd in [memory.userfault.as_fd(), pagemap.as_fd(), far_end.as_fd()] {
            ensure!(client.hand_over(fd)?, "a descriptor was refused");
        }
        let is_taken =
            client.add_region([0, memory.bytes, memory.address, 0], memory.file.as_fd())?;
        ensure!(is_taken, "the memory was refused");
        Ok(client)
    }

    /// Attaches `memory` as a new VM.
    pub fn attached(socket: &Path, memory: &RawMemory) -> Result<Self> {
        let client = Self::with_memory(socket, memory)?;
        let answer = client.call(&attach_message(false))?;
        ensure!(answer == r#""done""#, "the daemon answered {answer}");
        Ok(client)
    }

    /// Attaches `memory` again, as soon as the daemon has seen the last connection end.
    pub fn resumed(socket: &Path, memory: &RawMemory) -> Result<Self> {
        wait_for("the daemon takes the VM back", || {
            let client = Self::with_memory(socket, memory)?;
            Ok((client.call(&attach_message(true))? == r#""done""#).then_some(client))
        })
    }

    /// Returns whether the daemon took the descriptor.
    pub fn hand_over(&self, fd: BorrowedFd<'_>) -> Result<bool> {
        Ok(self.request(HAND_OVER, &[1], Some(fd))? & 0xff == 0)
    }

    /// Returns whether the daemon took the region with this start, size, address and file offset.
    pub fn add_region(&self, region: [u64; 4], file: BorrowedFd<'_>) -> Result<bool> {
        Ok(self.request(ADD_REGION, &[&[0], &region[..]].concat(), Some(file))? == 0)
    }

    /// Sends a vhost-user request, and returns its reply.
    pub fn request(&self, kind: u32, body: &[u64], fd: Option<BorrowedFd<'_>>) -> Result<u64> {
        self.post(kind, NEED_REPLY, body, fd)?;
        let (mut header, mut reply) = ([0; 12], [0; 8]);
        (&self.stream).read_exact(&mut header)?;
        (&self.stream).read_exact(&mut reply)?;
        Ok(u64::from_le_bytes(reply))
    }

    fn post(&self, kind: u32, flags: u32, body: &[u64], fd: Option<BorrowedFd<'_>>) -> Result<()> {
        let header = [kind, flags, u32::try_from(size_of_val(body))?].map(u32::to_le_bytes);
        let mut bytes = header.concat();
        bytes.extend(body.iter().flat_map(|word| word.to_le_bytes()));
        Ok(ancillary::send(&self.stream, &bytes, fd.as_slice())?)
    }

    /// Sends a packet on the channel. It fails if the channel is full.
    pub fn send(&self, packet: impl AsRef<[u8]>) -> Result<()> {
        net::send(
            &self.channel,
            packet.as_ref(),
            SendFlags::NOSIGNAL | SendFlags::DONTWAIT,
        )?;
        Ok(())
    }

    /// The next packet, which is empty once the daemon has hung up.
    pub fn receive(&self) -> Result<String> {
        let mut packet = vec![0; 16 << 10];
        let (len, _) = match net::recv(&self.channel, &mut packet[..], RecvFlags::empty()) {
            Err(rustix::io::Errno::CONNRESET) => (0, 0),
            outcome => outcome?,
        };
        Ok(String::from_utf8_lossy(&packet[..len]).into())
    }

    /// Sends a packet, and returns the [`Self::answer`].
    pub fn call(&self, packet: &str) -> Result<String> {
        self.send(packet)?;
        self.answer()
    }

    /// The next packet that is no barrier and no order to unmap.
    pub fn answer(&self) -> Result<String> {
        loop {
            let answer = self.receive()?;
            if !answer.starts_with(r#"{"barrier":"#) && !answer.starts_with(r#"{"unmap":"#) {
                return Ok(answer);
            }
        }
    }
}
