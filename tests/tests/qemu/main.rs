//! What operators do with QEMU, done to a VM that is being paged.

mod command_lines;
mod disks;
mod fixture;
mod giving_back;
mod hotplug;
mod lifecycle;
mod migration;
mod plugged_size;
mod released;
mod vhost_user;
