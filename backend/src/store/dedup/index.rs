//! The content sums of a group's private records.

use std::collections::BTreeSet;

use ebb_protocol::DedupGroup;
use parking_lot::Mutex;

use crate::store::codec::ContentSum;

/// It does not say where a record is, which keeps it to about ten bytes for each. A VM finds its own
/// by going through its page map.
#[derive(Default)]
pub struct Index {
    /// `None` for one VM's own.
    pub group: Option<DedupGroup>,
    sums: Mutex<BTreeSet<ContentSum>>,
}

impl Index {
    pub(super) fn of(group: Option<DedupGroup>) -> Self {
        Self {
            group,
            sums: Mutex::default(),
        }
    }

    pub fn contains(&self, sum: ContentSum) -> bool {
        self.sums.lock().contains(&sum)
    }

    /// Returns false if another record has this sum.
    pub(super) fn insert(&self, sum: ContentSum) -> bool {
        self.sums.lock().insert(sum)
    }

    pub(super) fn remove(&self, sum: ContentSum) {
        self.sums.lock().remove(&sum);
    }
}
