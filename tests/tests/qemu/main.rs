//! What operators do with QEMU, done to a VM that is being paged.

mod command_lines;
mod disks;
mod giving_back;
mod hotplug;
mod lifecycle;
mod migration;
mod released;
mod rig;
mod vhost_user;
