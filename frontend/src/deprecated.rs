//! Old names of public items.
#![expect(missing_docs, reason = "each note names the item to read about")]

use std::os::fd::BorrowedFd;

use crate::{Error, GuestRam, HelperProxy, Mapping, Pins, Region, ResumeState};

#[deprecated(note = "use `HelperProxy`")]
pub type Assistant = HelperProxy;

#[deprecated(note = "use `ResumeState`")]
pub type Standing = ResumeState;

impl GuestRam {
    #[deprecated(note = "use `resume_state`")]
    pub fn standing(&self) -> ResumeState {
        self.resume_state()
    }

    #[deprecated(note = "use `before_fallocate`")]
    pub fn before_punch(&self, file: BorrowedFd<'_>, offset: u64, len: u64) -> Result<(), Error> {
        (self.find_punch(file, offset, len)).map_or(Ok(()), |punch| self.punch(&punch))
    }

    #[deprecated(note = "use `before_fallocate`")]
    pub fn has_punched(&self, file: BorrowedFd<'_>, offset: u64, len: u64) -> bool {
        (self.find_punch(file, offset, len)).is_some_and(|punch| self.is_done(&punch))
    }
}

impl Mapping<'_> {
    #[deprecated(note = "use `to_region`")]
    pub fn beside(&self, others: &[Region]) -> Result<Region, Error> {
        self.to_region(others)
    }
}

impl Pins {
    #[deprecated(note = "the daemon finds pins itself; see `any`")]
    pub fn without_barrier(self) -> Option<String> {
        self.any()
    }
}
