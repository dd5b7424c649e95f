//! The host's cache of the VMs' disk images, which holds a second copy of what the guests cache.
//!
//! The command looks for itself, with its user's rights, so the daemon opens no file that a VMM chooses.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use ebb_backend::probe;
use ebb_protocol::control::VmStatus;
use ebb_protocol::{Change, VmName};
use rustix::fs::{Access, OFlags, access};

use crate::doctor::is_in_ram;

/// Firmware, kernels and logs are smaller.
const LEAST_IMAGE_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct ImageCache {
    /// The cached bytes of each image, by its device and inode.
    images: BTreeMap<(u64, u64), u64>,
    /// The VMs that have any.
    vms: Vec<VmName>,
}

impl ImageCache {
    /// It leaves out the VMMs that this user may not inspect, and the images that this user may not write.
    pub fn of<'a>(vms: impl IntoIterator<Item = &'a VmStatus>) -> Self {
        let mut cache = Self::default();
        for vm in vms {
            let descriptors = fs::read_dir(format!("/proc/{}/fd", vm.pid))
                .into_iter()
                .flatten()
                .flatten();
            let cached: u64 = descriptors.filter_map(|it| cache.add(&it.path())).sum();
            cache.vms.extend((cached > 0).then(|| vm.name.clone()));
        }
        cache
    }

    pub fn bytes(&self) -> u64 {
        self.images.values().sum()
    }

    pub fn change(self) -> Option<Change> {
        let cause = "the host caches the disk images, and the guests cache the same data again";
        let remedy = "open them with cache=none (cloud-hypervisor: direct=on); that frees this much of the host's cache";
        let bytes = self.bytes();
        (bytes >= LEAST_IMAGE_BYTES)
            .then(|| Change::new("image_cached", self.vms, cause, remedy, bytes))
    }

    /// Returns what is cached of the file behind a descriptor, if that is an image that goes through the cache.
    fn add(&mut self, descriptor: &Path) -> Option<u64> {
        let file = fs::metadata(descriptor).ok()?;
        let is_large = file.is_file() && file.len() >= LEAST_IMAGE_BYTES;
        let is_image = file.file_type().is_block_device() || is_large && !is_in_ram(descriptor);
        if !is_image
            || flags_of(descriptor)?.intersects(OFlags::DIRECT | OFlags::WRONLY)
            || access(descriptor, Access::WRITE_OK).is_err()
        {
            return None;
        }
        let key = (file.dev(), file.ino());
        let known = self.images.get(&key).copied();
        let bytes = known.or_else(|| probe::cached_bytes(&File::open(descriptor).ok()?).ok())?;
        self.images.insert(key, bytes);
        Some(bytes)
    }
}

fn flags_of(descriptor: &Path) -> Option<OFlags> {
    let info = descriptor
        .parent()?
        .with_file_name("fdinfo")
        .join(descriptor.file_name()?);
    let info = fs::read_to_string(info).ok()?;
    let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
    u32::from_str_radix(flags.trim(), 8)
        .ok()
        .map(OFlags::from_bits_retain)
}
