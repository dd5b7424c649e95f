//! What the stored copies of resident pages hold.
//!
//! Pages come in writable, so nothing reports the guest's writes. A copy is still good if the page has
//! the same fingerprint when it leaves as when it came.

use std::collections::{BTreeMap, HashMap};

use super::BLOCK_PAGES;
use crate::Page;

/// A hash of a page's content, under a key that no guest knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub [u8; 16]);

/// A table for each block, so that memory follows the resident pages and no fault waits for a large
/// table to grow.
#[derive(Debug, Default)]
pub struct Fingerprints(BTreeMap<u32, HashMap<Page, Fingerprint, foldhash::fast::FixedState>>);

fn block_of(page: Page) -> u32 {
    page.0 / BLOCK_PAGES
}

impl Fingerprints {
    pub fn get(&self, page: Page) -> Option<Fingerprint> {
        self.0.get(&block_of(page))?.get(&page).copied()
    }

    pub fn insert(&mut self, page: Page, fingerprint: Fingerprint) {
        let table = self.0.entry(block_of(page)).or_default();
        table.insert(page, fingerprint);
    }

    pub fn remove(&mut self, page: Page) {
        let Some(table) = self.0.get_mut(&block_of(page)) else {
            return;
        };
        table.remove(&page);
        if table.is_empty() {
            self.0.remove(&block_of(page));
        } else if table.len() < table.capacity() / 4 {
            table.shrink_to_fit();
        }
    }

    pub fn pages(&self) -> impl Iterator<Item = Page> {
        self.0.values().flat_map(HashMap::keys).copied()
    }
}
