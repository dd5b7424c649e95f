//! Old names of public items.
#![expect(missing_docs, reason = "each note names the item to read about")]

use std::time::Duration;

use crate::guest::{KvmGuest, LinuxGuest, TIMEOUT};

#[deprecated(note = "use `TIMEOUT`")]
pub const PATIENCE: Duration = TIMEOUT;

impl KvmGuest {
    #[deprecated(note = "use `set_timeout`")]
    pub fn set_patience(&mut self, timeout: Duration) {
        self.set_timeout(timeout);
    }
}

impl LinuxGuest {
    #[deprecated(note = "use `set_timeout`")]
    pub fn set_patience(&mut self, timeout: Duration) {
        self.set_timeout(timeout);
    }
}
