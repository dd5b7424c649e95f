//! A mock VMM and virtio-blk driver, with one queue and one request at a time.
//!
//! It reaches its guest's memory by reading and writing the memfd, so that a test can shrink that.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Result, ensure};
use ebb_tests::MIB;
use ebb_tests::guest::TIMEOUT;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::Frontend;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_S_OK, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

pub const MEMORY_BYTES: u64 = 32 * MIB;
pub const QUEUE_SIZE: u16 = 16;

// Guest addresses, which the mock VMM also gives as its own.
const DESCRIPTORS: u64 = 0x1000;
const AVAILABLE: u64 = 0x2000;
const USED: u64 = 0x3000;
pub const HEADER: u64 = 0x4000;
pub const STATUS: u64 = 0x5000;
pub const DATA: u64 = MIB;

#[derive(Clone, Copy)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub is_writable: bool,
    /// Where it leads, if not to the next one in the list.
    pub jump: Option<u16>,
}

/// A buffer for the device to read.
pub fn input(address: u64, len: u32) -> Descriptor {
    Descriptor {
        address,
        len,
        is_writable: false,
        jump: None,
    }
}

/// A buffer for the device to write.
pub fn output(address: u64, len: u32) -> Descriptor {
    Descriptor {
        is_writable: true,
        ..input(address, len)
    }
}

/// A request's status, or `None` if the disk hung up instead.
pub type Answer = Option<u32>;

pub struct Driver {
    pub memory: File,
    stream: UnixStream,
    kick: EventFd,
    call: EventFd,
    submitted: u16,
}

impl Driver {
    pub fn connect(socket: &Path) -> Result<Self> {
        let driver = Self {
            memory: memfd_create("mock-guest", MemfdFlags::CLOEXEC)?.into(),
            stream: UnixStream::connect(socket)?,
            kick: EventFd::new(EFD_CLOEXEC)?,
            call: EventFd::new(EFD_CLOEXEC)?,
            submitted: 0,
        };
        driver.memory.set_len(MEMORY_BYTES)?;
        let vhost = Frontend::from_stream(driver.stream.try_clone()?, 1);
        vhost.set_owner()?;
        vhost.get_features()?;
        vhost.set_features(1 << VIRTIO_F_VERSION_1)?;
        vhost.set_mem_table(&[VhostUserMemoryRegionInfo {
            guest_phys_addr: 0,
            memory_size: MEMORY_BYTES,
            userspace_addr: 0,
            mmap_offset: 0,
            mmap_handle: driver.memory.as_raw_fd(),
        }])?;
        vhost.set_vring_num(0, QUEUE_SIZE)?;
        let rings = VringConfigData {
            queue_max_size: QUEUE_SIZE,
            queue_size: QUEUE_SIZE,
            desc_table_addr: DESCRIPTORS,
            used_ring_addr: USED,
            avail_ring_addr: AVAILABLE,
            ..VringConfigData::default()
        };
        vhost.set_vring_addr(0, &rings)?;
        vhost.set_vring_call(0, &driver.call)?;
        vhost.set_vring_kick(0, &driver.kick)?;
        // Its answer shows that all of the above has been carried out.
        vhost.get_features()?;
        Ok(driver)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        for (at, part) in (offset..).step_by(1 << 20).zip(data.chunks(1 << 20)) {
            let answer = self.send(VIRTIO_BLK_T_OUT, at / 512, part)?;
            ensure!(answer == Some(VIRTIO_BLK_S_OK), "{answer:?}");
        }
        Ok(())
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut data = vec![0; len];
        for (at, part) in (offset..).step_by(1 << 20).zip(data.chunks_mut(1 << 20)) {
            self.fetch(VIRTIO_BLK_T_IN, at / 512, part)?;
        }
        Ok(data)
    }

    /// A request that carries `data` to the disk.
    pub fn send(&mut self, kind: u32, sector: u64, data: &[u8]) -> Result<Answer> {
        self.memory.write_all_at(data, DATA)?;
        self.request(kind, sector, &[input(DATA, data.len().try_into()?)])
    }

    /// A request that fills `data`, and must succeed.
    pub fn fetch(&mut self, kind: u32, sector: u64, data: &mut [u8]) -> Result<()> {
        self.memory.write_all_at(&vec![0xEE; data.len()], DATA)?;
        let answer = self.request(kind, sector, &[output(DATA, data.len().try_into()?)])?;
        ensure!(answer == Some(VIRTIO_BLK_S_OK), "{answer:?}");
        Ok(self.memory.read_exact_at(data, DATA)?)
    }

    /// A request with a sound header and status around `buffers`.
    pub fn request(&mut self, kind: u32, sector: u64, buffers: &[Descriptor]) -> Result<Answer> {
        let chain = [&[input(HEADER, 16)], buffers, &[output(STATUS, 1)]].concat();
        self.submit(kind, sector, &chain)
    }

    /// Puts a header at [`HEADER`], and submits `chain` as it is.
    pub fn submit(&mut self, kind: u32, sector: u64, chain: &[Descriptor]) -> Result<Answer> {
        let header = [u64::from(kind), sector].map(u64::to_le_bytes).concat();
        self.memory.write_all_at(&header, HEADER)?;
        self.memory.write_all_at(&[0xFF], STATUS)?;
        let mut table = Vec::new();
        for (following, descriptor) in (1..).zip(chain) {
            let following = Some(following).filter(|next| usize::from(*next) < chain.len());
            let next = descriptor.jump.or(following);
            let flags = (u32::from(next.is_some()) * VRING_DESC_F_NEXT)
                | (u32::from(descriptor.is_writable) * VRING_DESC_F_WRITE);
            table.extend(descriptor.address.to_le_bytes());
            table.extend(descriptor.len.to_le_bytes());
            table.extend(u16::try_from(flags)?.to_le_bytes());
            table.extend(next.unwrap_or(0).to_le_bytes());
        }
        self.memory.write_all_at(&table, DESCRIPTORS)?;
        self.announce(1)
    }

    /// Says that there are `count` more requests. Each slot of the ring names descriptor 0.
    pub fn announce(&mut self, count: u16) -> Result<Answer> {
        self.submitted += count;
        // A file write may store its bytes one by one, which the device must not see.
        let index = u8::try_from(self.submitted)?;
        self.memory.write_all_at(&[index], AVAILABLE + 2)?;
        self.kick.write(1)?;
        // SAFETY: the descriptor is open for as long as `self` is borrowed.
        let call = unsafe { BorrowedFd::borrow_raw(self.call.as_raw_fd()) };
        let mut sources = [
            PollFd::new(&call, PollFlags::IN),
            PollFd::new(&self.stream, PollFlags::IN),
        ];
        let ready = poll(&mut sources, Some(&Timespec::try_from(TIMEOUT)?))?;
        ensure!(ready > 0, "the disk does not answer");
        if sources[0].revents().is_empty() {
            return Ok(None);
        }
        self.call.read()?;
        let mut status = [0];
        self.memory.read_exact_at(&mut status, STATUS)?;
        Ok(Some(status[0].into()))
    }
}

/// Incompressible bytes.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// One range of a discard or write-zeroes request.
pub fn range(sector: u64, sectors: u32, flags: u32) -> Vec<u8> {
    let words = [sectors, flags].map(u32::to_le_bytes).concat();
    [&sector.to_le_bytes()[..], &words].concat()
}
