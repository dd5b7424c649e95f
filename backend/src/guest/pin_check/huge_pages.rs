//! Asks the kernel whether a block is one huge page.
//!
//! No call says so without `CAP_SYS_ADMIN`. But a pin on any page of a huge page holds all of it, so
//! the check pins one page and sees whether another is free.

use std::fs::File;
use std::io;

use ebb_policy::pager::Verdict;

use super::PinCheck;
use crate::sys::mapping::Mapping;
use crate::sys::numa::Nodes;

/// The pages of a block that are tried. Any one may be pinned by a device.
pub const WITNESSES: [usize; 3] = [1, 256, 511];

impl PinCheck {
    /// Whether it can find a huge page free. Before Linux 6.7, `mbind` stumbles over its second page.
    pub fn sees_huge_pages(&self) -> bool {
        self.passes == 1
    }

    /// Tries to split the block at `offset` in `file`, and returns whether its pages are separate.
    pub fn split(&self, file: &File, offset: u64, nodes: Nodes) -> io::Result<bool> {
        let mut first = Mapping::of_page(file, offset)?;
        first.open(1, &self.userfault, false)?;
        if !first.populate(0..1)? {
            return Ok(false);
        }
        first.try_split(0);
        // It fails if the page has been punched out meanwhile.
        let Ok(_pin) = first.pin(0) else {
            return Ok(false);
        };
        let verdicts = self.check(file, offset, &WITNESSES, nodes)?;
        Ok(verdicts.contains(&Verdict::Free))
    }
}
