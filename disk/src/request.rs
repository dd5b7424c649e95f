//! One virtio-blk request, from its descriptor chain to its status. Nothing in it is trusted.
//!
//! A request is read whole and checked before it changes anything, so one that fails loses nothing.

use std::io::{self, Read, Write};

use ebb_protocol::VmName;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_ID_BYTES, VIRTIO_BLK_S_IOERR, VIRTIO_BLK_S_OK, VIRTIO_BLK_S_UNSUPP,
    VIRTIO_BLK_T_DISCARD, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_GET_ID, VIRTIO_BLK_T_IN,
    VIRTIO_BLK_T_OUT, VIRTIO_BLK_T_WRITE_ZEROES, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP,
};
use virtio_queue::{DescriptorChain, Reader};
use vm_memory::{Address, Bytes, GuestAddress, GuestMemoryMmap, Le32, Le64, Permissions};

use crate::blocks::{Blocks, SECTOR_BYTES};
use crate::content::Content;
use crate::guest::Guest;

/// With a header and a status, a request then fits the smallest queue in common use.
pub const MAX_SEGMENTS: u32 = 126;
pub const MAX_SEGMENT_BYTES: u32 = 128 << 10;
const MAX_TRANSFER_BYTES: usize = (MAX_SEGMENTS * MAX_SEGMENT_BYTES) as usize;

/// The ranges in one discard or write-zeroes request, and the sectors in each.
pub const MAX_RANGES: u32 = 32;
pub const MAX_RANGE_SECTORS: u32 = 2 << 20;
const RANGE_BYTES: usize = 16;

type Chain<'a> = DescriptorChain<&'a GuestMemoryMmap>;

enum Request {
    Read(Blocks),
    Write(Blocks, Vec<u8>),
    /// A discard and a write of zeroes are the same thing here.
    Zero(Vec<Blocks>),
    Flush,
    Identify,
}

enum Failure {
    Invalid,
    Unsupported,
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(_: E) -> Self {
        Self::Invalid
    }
}

/// What requests work on.
pub struct Target<'a> {
    pub name: &'a VmName,
    pub content: &'a Content,
    pub guest: &'a Guest,
}

impl Target<'_> {
    /// Returns how many bytes it wrote to the chain. An error means that it cannot even report a
    /// failure, and so must not complete: the driver would take a stale status for the answer.
    pub fn serve(&self, chain: Chain<'_>) -> io::Result<u32> {
        let status_at = status_address(chain.clone(), &self.guest.memory)
            .ok_or_else(|| io::Error::other("a descriptor chain does not end in a status byte"))?;
        let (status, len) = match self.carry_out(chain) {
            Ok(len) => (VIRTIO_BLK_S_OK, len),
            Err(Failure::Invalid) => (VIRTIO_BLK_S_IOERR, 0),
            Err(Failure::Unsupported) => (VIRTIO_BLK_S_UNSUPP, 0),
        };
        let [status, ..] = status.to_le_bytes();
        let stored = self.guest.memory.write_obj(status, status_at);
        stored.map_err(io::Error::other)?;
        Ok(len + 1)
    }

    fn carry_out(&self, chain: Chain<'_>) -> Result<u32, Failure> {
        let memory = &self.guest.memory;
        let (input, mut output) = (chain.clone().reader(memory)?, chain.writer(memory)?);
        let room = output.available_bytes().saturating_sub(1);
        let request = self.parse(input, room)?;
        if !self.guest.is_whole() {
            return Err(Failure::Invalid);
        }
        match request {
            Request::Read(blocks) => output.write_all(&self.content.read(&blocks))?,
            Request::Write(blocks, data) => self.content.write(&blocks, &data)?,
            Request::Zero(ranges) => ranges
                .iter()
                .try_for_each(|blocks| self.content.discard(blocks))?,
            // A completed write is as safe as it will ever be.
            Request::Flush => {}
            Request::Identify => {
                let mut serial = self.name.as_str().as_bytes().to_vec();
                serial.resize(room.min(VIRTIO_BLK_ID_BYTES as usize), 0);
                output.write_all(&serial)?;
            }
        }
        Ok(u32::try_from(output.bytes_written())?)
    }

    /// `room` is what the chain offers for an answer, beside the status.
    fn parse(&self, mut input: Reader<'_>, room: usize) -> Result<Request, Failure> {
        let kind = u32::from(input.read_obj::<Le32>()?);
        let _priority: Le32 = input.read_obj()?;
        let sector = u64::from(input.read_obj::<Le64>()?);
        let transfer = |len: usize| match len {
            ..=MAX_TRANSFER_BYTES => self.blocks(sector, len as u64),
            _ => Err(Failure::Invalid),
        };
        match (kind, input.available_bytes(), room) {
            (VIRTIO_BLK_T_IN, 0, len) => Ok(Request::Read(transfer(len)?)),
            (VIRTIO_BLK_T_OUT, len, 0) => {
                let (blocks, mut data) = (transfer(len)?, vec![0; len]);
                input.read_exact(&mut data)?;
                Ok(Request::Write(blocks, data))
            }
            (VIRTIO_BLK_T_IN | VIRTIO_BLK_T_OUT, ..) => Err(Failure::Invalid),
            (VIRTIO_BLK_T_DISCARD, ..) => self.parse_ranges(input, 0),
            (VIRTIO_BLK_T_WRITE_ZEROES, ..) => {
                self.parse_ranges(input, VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP)
            }
            (VIRTIO_BLK_T_FLUSH, ..) => Ok(Request::Flush),
            (VIRTIO_BLK_T_GET_ID, ..) => Ok(Request::Identify),
            _ => Err(Failure::Unsupported),
        }
    }

    fn parse_ranges(&self, mut input: Reader<'_>, known_flags: u32) -> Result<Request, Failure> {
        if !(1..=MAX_RANGES as usize * RANGE_BYTES).contains(&input.available_bytes()) {
            return Err(Failure::Invalid);
        }
        let mut ranges = Vec::new();
        while input.available_bytes() > 0 {
            let sector = u64::from(input.read_obj::<Le64>()?);
            let sectors = u32::from(input.read_obj::<Le32>()?);
            if u32::from(input.read_obj::<Le32>()?) & !known_flags != 0 {
                return Err(Failure::Unsupported);
            }
            ranges.push(self.blocks(sector, u64::from(sectors) * SECTOR_BYTES)?);
        }
        Ok(Request::Zero(ranges))
    }

    fn blocks(&self, sector: u64, len_bytes: u64) -> Result<Blocks, Failure> {
        Blocks::new(sector, len_bytes, self.content.size_bytes()).ok_or(Failure::Invalid)
    }
}

/// The chain's last byte, if the device may write it. `virtio-queue` ends a chain that loops or
/// leaves its table without a word, and then the last descriptor still points to a next one.
fn status_address(chain: Chain<'_>, memory: &GuestMemoryMmap) -> Option<GuestAddress> {
    let last = chain.last()?;
    let address = last.addr().checked_add(last.len().checked_sub(1)?.into())?;
    let is_sound = last.is_write_only()
        && !last.has_next()
        && vm_memory::GuestMemory::check_range(memory, address, 1, Permissions::Write);
    is_sound.then_some(address)
}
