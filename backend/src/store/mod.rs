//! Evicted pages: how they become records, which tier has each, and how they are read back.

pub mod cipher;
pub mod codec;
pub mod dedup;
pub mod delta;
mod error;
mod fingerprint;
mod page_table;
pub mod reader;
pub mod tiers;
mod vm_tiers;

use std::io;

use ebb_policy::{Page, VmId};
use ebb_protocol::plugin::Secret;

use self::cipher::Cipher;
pub use self::error::Error;
use self::fingerprint::Fingerprinter;
pub use self::page_table::PageTable;
use self::tiers::remote::value::ValueCipher;
pub use self::tiers::{Tier, Tiers};
pub use self::vm_tiers::VmTiers;
use crate::format::entry::Place;

/// The VM, or the shared store, that records belong to.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    pub id: VmId,
    /// Tells it from the VMs of every other host.
    pub serial: u64,
}

/// What losing a record would cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Time: a disk has the page too.
    Replica,
    /// The page.
    Primary,
}

/// Names one record of a VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub page: Page,
    pub place: Place,
    pub role: Role,
}

impl Address {
    /// The record that a page's entry names.
    pub fn primary(page: Page, place: Place) -> Self {
        let role = Role::Primary;
        Self { page, place, role }
    }

    pub fn replica(page: Page, place: Place) -> Self {
        let role = Role::Replica;
        Self { page, place, role }
    }
}

/// What it takes to write and read an owner's records. A VM's secret is its front end's, and is never stored.
pub struct Keys {
    pub owner: Owner,
    secret: Secret,
    /// For records on disk, if those are encrypted.
    cipher: Option<Cipher>,
    /// For records in remote RAM.
    values: ValueCipher,
    pub fingerprints: Fingerprinter,
}

impl Keys {
    pub fn new(owner: Owner, secret: &Secret, encrypts_disks: bool) -> io::Result<Self> {
        Ok(Self {
            owner,
            secret: *secret,
            cipher: encrypts_disks.then(|| Cipher::new(secret)),
            values: ValueCipher::new(owner.serial, secret)?,
            fingerprints: Fingerprinter::new()?,
        })
    }

    /// The number of the latest write to remote RAM.
    pub fn last_version(&self) -> u64 {
        self.values.last_version()
    }
}
