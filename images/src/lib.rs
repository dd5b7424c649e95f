//! Builds the guests that Ebb is tested and demonstrated on.

pub mod console;
pub mod debian;
mod host;
pub mod kvm;
pub mod linux;
mod qemu;

pub use host::find_program;
pub use qemu::{Accel, QEMU};
