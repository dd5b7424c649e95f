//! Old names of public items.
#![expect(missing_docs, reason = "each note names the item to read about")]

use std::os::fd::OwnedFd;

use crate::Options;

#[deprecated(note = "use `Options`")]
pub type Wishes = Options;

#[deprecated(note = "use `start_before_exec`")]
pub fn accompany(options: Options) -> anyhow::Result<[OwnedFd; 2]> {
    crate::start_before_exec(options)
}
