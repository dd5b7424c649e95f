//! The KVM guest: a small PVH ELF that runs self-checking memory workloads in ring 3.
//!
//! It takes [`Command`]s on its serial port or kernel command line, and gives a [`Reply`] to each.

mod command;
#[cfg(test)]
mod content;
mod device;
#[cfg(test)]
mod order;
mod reply;
mod syntax;
#[cfg(test)]
mod tests;
mod visit;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

pub use command::{
    CHASE_READS, Command, Content, Depth, Job, MAX_CPUS, PATCH_BYTES, REPEATED_PAGES, Workload,
};
pub use device::DeviceCommand;
pub use reply::{Damage, Extent, Refusal, Reply, Report};
pub use syntax::SyntaxError;
pub use visit::{VISIT_LIST_ADDRESS, Visit, VisitListHeader};

use crate::qemu::{self, Accel};

/// The guest's image.
pub const ELF: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/guest.elf"));

/// Where the build left the image. Tests can use this; an installed program needs [`write_elf`].
pub const BUILT_ELF: &str = concat!(env!("OUT_DIR"), "/guest.elf");

/// The size of the arena's pages.
pub const PAGE_BYTES: u64 = 4096;

/// Writes the image into `dir`, and returns its path.
pub fn write_elf(dir: &Path) -> io::Result<PathBuf> {
    let path = dir.join("kvm-guest.elf");
    std::fs::write(&path, ELF)?;
    Ok(path)
}

/// The kernel command line that runs `commands` at boot.
pub fn script(commands: &[Command]) -> String {
    let lines: Vec<_> = commands.iter().map(Command::to_string).collect();
    lines.join("; ")
}

/// QEMU's `-device` that gives this guest the drive with the id `disk`.
pub const DISK_DEVICE: &str = "virtio-blk-pci,drive=disk,addr=4,disable-modern=on";

/// QEMU's arguments for this guest, with its serial port on stdio. The caller adds the memory.
pub fn qemu_args(elf: &Path, accel: Accel, cpus: usize) -> Vec<OsString> {
    let mut args = qemu::args(elf, accel, cpus);
    // Where ring 0 is emulated, the default firmware takes seconds.
    args.extend(["-bios", "qboot.rom"].map(OsString::from));
    args
}
