//! Who may do what.

use ebb_protocol::{Class, Qos, Size};

use super::Config;

/// The process at the other end of a connection, as the kernel vouches for it.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub uid: u32,
    /// Zero if it is in a PID namespace that the daemon cannot see.
    pub pid: u32,
}

impl Peer {
    /// Stands for the daemon itself.
    pub const ROOT: Self = Self { uid: 0, pid: 0 };

    /// Root, or the daemon's own user.
    pub fn is_operator(self) -> bool {
        self.uid == 0 || self.uid == rustix::process::geteuid().as_raw()
    }

    pub fn may_control(self, owner_uid: u32) -> bool {
        self.is_operator() || self.uid == owner_uid
    }

    pub fn has_priority(self, config: &Config) -> bool {
        let listed = config.priority_users.as_ref();
        self.is_operator() || listed.is_none_or(|users| users.contains(&self.uid))
    }

    /// Settings that take memory from other users' VMs need priority.
    pub fn may_claim(self, qos: &Qos, config: &Config) -> bool {
        let is_modest =
            qos.class != Some(Class::Lc) && qos.min.is_none_or(|min| min == Size::Bytes(0));
        is_modest || self.has_priority(config)
    }
}
