//! What the tiers in the settings must be like, as far as that shows without opening them.

use std::collections::BTreeSet;

use ebb_policy::store::{DiskId, RemoteId};
use ebb_protocol::format_bytes;

use super::disk::swap_file::SwapFile;
use crate::config::Config;
use crate::error::Error;

/// Finds the first tier that a start would refuse for its size, its place in the list or a repeat.
pub fn check(config: &Config) -> Result<(), Error> {
    let mut paths = BTreeSet::new();
    for disk in &config.disks {
        let reason = if !SwapFile::SIZES.contains(&disk.size_bytes) {
            let [least, most] = [SwapFile::SIZES.start, SwapFile::SIZES.end].map(format_bytes);
            format!("a swap file's size is from {least} to {most}")
        } else if !paths.insert(&disk.path) {
            "it is given twice".into()
        } else if paths.len() > DiskId::COUNT.into() {
            format!("the limit is {} swap files", DiskId::COUNT)
        } else {
            continue;
        };
        return Err(Error::refused(&disk.path, reason));
    }
    let mut addresses = BTreeSet::new();
    for url in &config.remotes {
        let reason = if !addresses.insert(url.to_string()) {
            format!("the remote {url} is given twice")
        } else if addresses.len() > RemoteId::COUNT.into() {
            format!("the limit is {} remotes", RemoteId::COUNT)
        } else {
            continue;
        };
        return Err(Error::Host(reason));
    }
    Ok(())
}
