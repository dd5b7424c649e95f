//! What operators do with QEMU, done to a VM that is being paged.

mod giving_back;
mod hotplug;
mod lifecycle;
mod migration;
mod rig;
mod vhost_user;
