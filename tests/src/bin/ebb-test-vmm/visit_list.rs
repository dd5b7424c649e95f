//! The visits that the guest replays, in memory of their own.

use std::fs;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use ebb_images::kvm::{Visit, VisitListHeader};

use crate::memory::{Mapping, PAGE_BYTES, PageSize};

const HEADER_BYTES: usize = size_of::<VisitListHeader>();

pub struct VisitList {
    pub mapping: Mapping,
    visits: Vec<Visit>,
}

impl VisitList {
    /// The file holds each visit as four bytes, least first.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mapped_bytes = (HEADER_BYTES + bytes.len()).next_multiple_of(PAGE_BYTES);
        let mapping = Mapping::private(mapped_bytes, PageSize::Small)?;
        mapping.write(HEADER_BYTES, &bytes);
        let visits = bytes.as_chunks().0.iter().copied();
        let visits = visits.map(u32::from_le_bytes).map(Visit).collect();
        let list = Self { mapping, visits };
        list.header().len.store(list.visits.len() as u64, Relaxed);
        Ok(list)
    }

    /// The visits that the guest has begun so far.
    pub fn done(&self) -> &[Visit] {
        let done = usize::try_from(self.header().done.load(Relaxed));
        &self.visits[..done.unwrap_or(usize::MAX).min(self.visits.len())]
    }

    fn header(&self) -> &VisitListHeader {
        // SAFETY: the header is mapped and aligned, and is all atomics.
        unsafe { &*self.mapping.start_of(&(0..HEADER_BYTES)).cast() }
    }
}
