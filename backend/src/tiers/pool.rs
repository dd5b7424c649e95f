//! One VM's part of the compressed pool: a sparse file on tmpfs, laid out by the policy's packer.
//!
//! It is read and written with system calls and never mapped, so that a full file system is an error
//! and not a signal.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use ebb_policy::packing::Slot;
use parking_lot::RwLock;

use super::Tiers;
use crate::error::Error;
use crate::state::VmDir;
use crate::sys::holes;

pub struct Pool {
    file: RwLock<File>,
    tiers: Arc<Tiers>,
}

impl Pool {
    pub fn new(file: File, tiers: Arc<Tiers>) -> Self {
        Self {
            file: RwLock::new(file),
            tiers,
        }
    }

    /// Copies the file back into `dir`, if it has been deleted or moved. Returns whether it had.
    pub fn mend(&self, dir: &VmDir) -> Result<bool, Error> {
        if !dir.has_lost_pool(&self.file.read()) {
            return Ok(false);
        }
        let mut file = self.file.write();
        *file = dir.put_back_pool(&file)?;
        Ok(true)
    }

    /// Reads a record into the start of `buffer`, and returns that part.
    pub fn read<'a>(&self, slot: Slot, buffer: &'a mut [u8]) -> io::Result<&'a mut [u8]> {
        let record = &mut buffer[..slot.len.into()];
        self.file.read().read_exact_at(record, slot.offset)?;
        self.tiers.pool_traffic.read_bytes.add(slot.len.into());
        Ok(record)
    }

    pub fn write(&self, slot: Slot, record: &[u8]) -> io::Result<()> {
        self.file.read().write_all_at(record, slot.offset)?;
        self.tiers.pool_traffic.written_bytes.add(slot.len.into());
        Ok(())
    }

    /// Gives empty frames back to the host.
    pub fn release(&self, frames: Range<u64>) -> io::Result<()> {
        self.tiers
            .pool_traffic
            .discarded_bytes
            .add(frames.end - frames.start);
        holes::punch(&self.file.read(), frames)
    }

    /// Gives back what an earlier daemon had freed or half written: all but the frames of `live`.
    pub fn release_all_but(&self, mut live: Vec<Slot>) -> io::Result<()> {
        const FRAME: u64 = ebb_policy::PAGE_BYTES as u64;
        live.sort_unstable_by_key(|slot| slot.offset);
        let mut free_from = 0;
        for slot in live {
            let frame = slot.offset / FRAME * FRAME;
            if free_from < frame {
                holes::punch(&self.file.read(), free_from..frame)?;
            }
            free_from = (slot.offset + u64::from(slot.len)).next_multiple_of(FRAME);
        }
        self.file.read().set_len(free_from)
    }
}
