//! What VMs that have ended needed. It is lost with the daemon.

use std::collections::VecDeque;

use ebb_policy::cost::Sizing;
use ebb_protocol::VmName;
use parking_lot::Mutex;

use crate::config::Config;
use crate::format::VmRecord;

/// How many VMs of one kind count, and how many are kept in all.
pub const MOST_ALIKE: usize = 8;
const MOST_KEPT: usize = 512;

/// VMs of one user and size are alike if they are under one rule, or under none and of one name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kind {
    uid: u32,
    size_bytes: u64,
    pattern: String,
}

impl Kind {
    pub fn new(uid: u32, name: &VmName, size_bytes: u64, config: &Config) -> Self {
        let pattern = config
            .rules
            .pattern_for(name)
            .unwrap_or(name.as_str())
            .into();
        Self {
            uid,
            size_bytes,
            pattern,
        }
    }

    pub fn of(record: &VmRecord, config: &Config) -> Self {
        Self::new(record.uid, record.ruled_name(), record.size_bytes, config)
    }
}

/// The oldest comes first.
#[derive(Default)]
pub struct History(Mutex<VecDeque<(Kind, Sizing)>>);

impl History {
    pub(super) fn add(&self, kind: Kind, sizing: Sizing) {
        let mut ended = self.0.lock();
        let alike = Vec::from_iter((0..ended.len()).filter(|at| ended[*at].0 == kind));
        if alike.len() >= MOST_ALIKE {
            ended.remove(alike[0]);
        } else if ended.len() >= MOST_KEPT {
            ended.pop_front();
        }
        ended.push_back((kind, sizing));
    }

    pub(super) fn all(&self) -> Vec<(Kind, Sizing)> {
        self.0.lock().iter().cloned().collect()
    }
}
