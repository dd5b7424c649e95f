//! Removes a swap file that the daemon has made, if it does not come into use after all.

use std::fs;
use std::path::PathBuf;

use super::disk::swap_file::SwapFile;

/// Removes the file when it is dropped, unless it is kept.
#[must_use]
pub struct NewFile(Option<PathBuf>);

impl NewFile {
    /// It does nothing for a device, or for a file that was there before it was opened.
    pub fn of(file: &SwapFile) -> Self {
        let was_made = file.is_fresh && file.found_file_bytes().is_none();
        let path = was_made.then(|| fs::canonicalize(&file.path).ok());
        Self(path.flatten().filter(|path| path.is_file()))
    }

    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for NewFile {
    fn drop(&mut self) {
        // The failure that led here is the one to report.
        let _ = self.0.as_ref().map(fs::remove_file);
    }
}
