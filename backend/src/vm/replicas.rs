//! Which of a VM's stored pages have a second copy in remote RAM. Losing this costs only time, so it
//! is not kept across a restart.

use std::mem;

use ebb_policy::{Page, PageTable};

use crate::state::place::Version;
use crate::tiers::remote::vault::{Role, ValueId};

#[derive(Default)]
pub struct Replicas {
    versions: PageTable<Option<Version>>,
    condemned: Vec<ValueId>,
}

impl Replicas {
    pub fn get(&self, page: Page) -> Option<ValueId> {
        self.versions[page].map(|version| ValueId {
            version,
            role: Role::Copy,
            page,
        })
    }

    /// The page's former copy, if it had one, is condemned.
    pub(super) fn set(&mut self, page: Page, version: Option<Version>) {
        if self.versions[page] != version {
            self.condemn(self.get(page));
            self.versions[page] = version;
        }
    }

    /// Notes values for the evictor to delete. A remote that is down takes no new values, so these are
    /// never more than it held.
    pub fn condemn(&mut self, ids: impl IntoIterator<Item = ValueId>) {
        self.condemned.extend(ids);
    }

    pub fn take_condemned(&mut self) -> Vec<ValueId> {
        mem::take(&mut self.condemned)
    }
}
