//! The guest's memory, once it is safe to touch.
//!
//! `vhost-user-backend` publishes a new memory table before it tells the device. A touch in between
//! would fill a paged VM's holes with zeros, so requests reach memory only through a [`Guest`].

use std::io;
use std::sync::Arc;

use ebb_protocol::helper::Mapping;
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, MmapRegion};

use crate::blocks::BLOCK_BYTES;
use crate::helper::Helper;
use crate::sys;
use crate::truncation::Guarded;

#[derive(Clone)]
pub struct Guest {
    pub memory: GuestMemoryMmap,
    regions: Vec<Arc<Registered>>,
}

impl Guest {
    pub fn without_memory() -> Self {
        Self {
            memory: GuestMemoryMmap::new(),
            regions: Vec::new(),
        }
    }

    /// The same guest with another memory table, which may keep some of the mappings.
    pub fn with_memory(&self, memory: GuestMemoryMmap, helper: &Arc<Helper>) -> io::Result<Self> {
        let register = |mapping: Arc<MmapRegion>| {
            let mut known = self.regions.iter();
            match known.find(|region| Arc::ptr_eq(&region.guarded.mapping, &mapping)) {
                Some(region) => Ok(Arc::clone(region)),
                None => Registered::new(mapping, helper).map(Arc::new),
            }
        };
        let regions = memory.iter().map(|region| register(region.get_mmap()));
        let regions = regions.collect::<io::Result<_>>()?;
        Ok(Self { memory, regions })
    }

    /// Whether all that has been read from the memory so far really was the guest's.
    pub fn is_whole(&self) -> bool {
        self.regions.iter().all(|region| !region.guarded.is_lost())
    }
}

/// A mapping that the daemon knows of, if it pages that memory. It lasts until the daemon is told.
struct Registered {
    guarded: Arc<Guarded>,
    pager: Option<Arc<Helper>>,
}

impl Registered {
    fn new(mapping: Arc<MmapRegion>, helper: &Arc<Helper>) -> io::Result<Self> {
        let backing = mapping.file_offset().ok_or(io::ErrorKind::InvalidInput)?;
        let place = Mapping {
            address: mapping.as_ptr() as u64,
            len: (mapping.size() as u64).next_multiple_of(BLOCK_BYTES),
            file_offset: backing.start(),
        };
        let is_paged = helper.add(place, backing.file())?;
        let registered = Self {
            guarded: Guarded::new(mapping),
            pager: is_paged.then(|| Arc::clone(helper)),
        };
        if is_paged {
            sys::keep_off_huge_pages(&registered.guarded.mapping)?;
        }
        Ok(registered)
    }
}

impl Drop for Registered {
    fn drop(&mut self) {
        if let Some(helper) = &self.pager {
            helper.remove(self.guarded.mapping.as_ptr() as u64);
        }
    }
}
