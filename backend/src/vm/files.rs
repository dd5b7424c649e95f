//! Keeps a VM's folder whole. A file that is deleted lives on only until the daemon ends, so it is
//! copied back.

use super::Vm;
use crate::error::Error;

impl Vm {
    /// Returns whether the page map or the pool had gone. The record comes last, as in a new folder.
    pub fn mend_files(&self) -> Result<bool, Error> {
        let has_files = self.has_files.lock();
        if !*has_files {
            return Ok(false);
        }
        let had_lost_pool = self.pool.mend(&self.dir)?;
        let had_lost_map = self.books.lock().ledger.mend_map(&self.dir)?;
        self.dir.mend_record(|| self.edit_record(|_| {}))?;
        Ok(had_lost_pool || had_lost_map)
    }

    /// Removes the folder for good.
    pub fn remove_files(&self) -> Result<(), Error> {
        *self.has_files.lock() = false;
        self.dir.remove()
    }
}
