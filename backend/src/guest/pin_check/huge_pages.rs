//! Asks the kernel whether a block is one huge page.
//!
//! No call says so without `CAP_SYS_ADMIN`. But a pin on any page of a huge page holds all of it, so
//! the check pins one page and sees whether another is free.

use std::fs::File;
use std::io;

use ebb_policy::PAGE_BYTES;
use ebb_policy::pager::Verdict;

use super::{Asker, PinCheck};
use crate::sys::mapping::Mapping;

/// The pages of a block that are tried. Any one may be pinned by a device.
const WITNESSES: [usize; 3] = [1, 256, 511];

impl PinCheck {
    /// Whether it can find a huge page free. Before Linux 6.7, `mbind` stumbles over its second page.
    pub fn sees_huge_pages(&self) -> bool {
        self.passes == 1
    }

    /// Tries to split the block at `offset` in `file`, and returns whether it is not one huge page.
    ///
    /// If the check [needs unmapping](Self::needs_unmapping), the VMM must unmap nothing meanwhile.
    pub fn split(&self, file: &File, offset: u64, asker: Asker) -> io::Result<bool> {
        let Some(first) = self.map_page(file, offset)? else {
            return Ok(false);
        };
        first.try_split(0);
        let Ok(_pin) = first.pin(0) else {
            return Ok(false);
        };
        let verdicts = self.check(file, offset, &WITNESSES, asker)?;
        let Some(free) = verdicts.iter().position(|it| *it == Verdict::Free) else {
            return Ok(false);
        };
        self.is_looked_at(file, offset + (WITNESSES[free] * PAGE_BYTES) as u64, asker)
    }

    /// Without privilege, `mbind` skips a huge page of which another process maps any part, and its
    /// pages then only seem free. A page that is skipped seems free even when it is pinned.
    pub(super) fn is_looked_at(&self, file: &File, offset: u64, asker: Asker) -> io::Result<bool> {
        let Some(Ok(_pin)) = self.map_page(file, offset)?.map(|it| it.pin(0)) else {
            return Ok(false);
        };
        Ok(self.check(file, offset, &[0], asker)? == [Verdict::Pinned])
    }

    /// `None` for a hole. The page may become one at any time.
    fn map_page(&self, file: &File, offset: u64) -> io::Result<Option<Mapping>> {
        let mut mapping = Mapping::of_page(file, offset)?;
        mapping.open(1, &self.userfault, false)?;
        Ok(mapping.populate(0..1)?.then_some(mapping))
    }
}
