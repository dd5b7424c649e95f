//! The library that `ebb run` loads into a VMM.
//!
//! It puts QEMU's RAM in memfds, hands each one to the daemon as the VMM maps it, and warns the daemon
//! of whatever the VMM does that paging must know of. It holds no policy and stores nothing.

// In a test program the hooks would stand in front of the test harness.
#![cfg_attr(test, allow(dead_code, reason = "the hooks are left out"))]

mod balloon;
mod environment;
mod error;
mod guest_ram;
mod helper;
#[cfg(not(test))]
mod hooks;
mod hotplug;
mod huge_pages;
mod plugged;
mod qemu;
mod settings;
mod this_process;
