//! The part of QEMU's command line that both guests share.

use std::ffi::OsString;
use std::path::Path;

/// The QEMU that runs the guests, from the Debian package `qemu-system-x86`.
pub const QEMU: &str = "qemu-system-x86_64";

/// How QEMU runs the guest's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accel {
    /// On the processor.
    Kvm,
    /// Emulated.
    Tcg,
}

/// A PC with only a serial port, on stdio, that ends when the guest resets.
pub(crate) fn args(kernel: &Path, accel: Accel, cpus: usize) -> Vec<OsString> {
    let accel = match accel {
        Accel::Kvm => "-accel kvm -cpu host",
        Accel::Tcg => "-accel tcg",
    };
    let machine = "-nodefaults -no-user-config -no-reboot -display none -serial stdio";
    let words = format!("{accel} {machine} -smp {cpus} -kernel");
    let words = words.split(' ').map(OsString::from);
    words.chain([kernel.into()]).collect()
}
