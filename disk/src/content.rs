//! The disk's bytes: a mapped memfd that the daemon pages.

use std::fs::File;
use std::io;
use std::sync::Arc;

use ebb_frontend::{AddressSpace, Frontend, Profile, Region};
use ebb_protocol::plugin::Span;
use ebb_protocol::userfault::Userfault;
use rustix::fs::{MemfdFlags, memfd_create};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory, VolatileSlice};

use crate::blocks::{BLOCK_LEN, Blocks};
use crate::vmm::{DiskVmm, Usage};
use crate::{Error, sys};

pub struct Content {
    mapping: MmapRegion,
    frontend: Frontend,
    usage: Arc<Usage>,
}

impl Content {
    pub fn attach(profile: Profile, vmm: DiskVmm) -> Result<Self, Error> {
        let len = profile.expected_bytes;
        let (file, mapping) = map_new_memfd(len)?;
        let region = Region {
            span: Span { start: 0, len },
            address: mapping.as_ptr() as u64,
            file,
            file_offset: 0,
        };
        let space = AddressSpace {
            userfault: Userfault::new()?,
            pagemap: File::open("/proc/self/pagemap")?,
        };
        Ok(Self {
            mapping,
            usage: Arc::clone(&vmm.usage),
            frontend: Frontend::attach(profile, space, vec![region], vmm)?,
        })
    }

    pub fn size_bytes(&self) -> u64 {
        self.mapping.size() as u64
    }

    /// Blocks that hold nothing are zero, and are not touched, since that would give them a page.
    pub fn read(&self, blocks: &Blocks) -> Vec<u8> {
        let written = self.usage.written();
        let mut data = vec![0; blocks.len_bytes()];
        for (block, bytes) in blocks.numbers().zip(data.chunks_mut(BLOCK_LEN)) {
            if written.contains(block) {
                self.block(block).copy_to(bytes);
            }
        }
        data
    }

    /// Discards the old blocks first, or the copy would fault each of them in from its tier.
    /// Nothing can fail after that.
    pub fn write(&self, blocks: &Blocks, data: &[u8]) -> Result<(), ebb_frontend::Error> {
        let mut written = self.usage.written();
        if blocks.numbers().any(|block| written.contains(block)) {
            self.frontend.discard(blocks.span())?;
        }
        for (block, bytes) in blocks.numbers().zip(data.chunks(BLOCK_LEN)) {
            self.block(block).copy_from(bytes);
        }
        written.set(blocks, true);
        Ok(())
    }

    /// Makes the blocks zero, and frees what they took in RAM and in the tiers.
    pub fn discard(&self, blocks: &Blocks) -> Result<(), ebb_frontend::Error> {
        let mut written = self.usage.written();
        if blocks.len_bytes() > 0 {
            self.frontend.discard(blocks.span())?;
        }
        written.set(blocks, false);
        Ok(())
    }

    fn block(&self, number: usize) -> VolatileSlice<'_> {
        let block = self.mapping.get_slice(number * BLOCK_LEN, BLOCK_LEN);
        block.expect("`Blocks` lie within the disk")
    }
}

fn map_new_memfd(len: u64) -> io::Result<(Arc<File>, MmapRegion)> {
    let file = Arc::new(File::from(memfd_create("ebb-disk", MemfdFlags::CLOEXEC)?));
    file.set_len(len)?;
    let len = usize::try_from(len).map_err(io::Error::other)?;
    let whole = FileOffset::from_arc(Arc::clone(&file), 0);
    let mapping = MmapRegion::from_file(whole, len).map_err(io::Error::other)?;
    sys::keep_off_huge_pages(&mapping)?;
    Ok((file, mapping))
}
