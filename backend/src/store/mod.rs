//! The bytes of records, and the tiers that hold them. `ebb_policy::store` decides what goes where.

pub mod cipher;
pub mod codec;
pub mod dedup;
pub mod delta;
mod ended;
mod error;
mod fingerprint;
mod owner_tiers;
pub mod reader;
mod slots;
pub mod tiers;

use std::io;

use ebb_policy::VmId;
pub use ebb_policy::store::{Address, Role};
use ebb_protocol::plugin::Secret;

use self::cipher::Cipher;
pub use self::ended::EndedOwners;
pub use self::error::Error;
use self::fingerprint::Fingerprinter;
pub use self::owner_tiers::{OwnerTiers, Records, SharedStore, Source, describe};
pub use self::slots::Slots;
use self::tiers::remote::value::ValueCipher;
pub use self::tiers::{Tier, Tiers};

/// The VM, or the shared store, that records belong to.
#[derive(Clone, Copy, Debug)]
pub struct OwnerId {
    pub id: VmId,
    /// Tells it from the VMs of every other host.
    pub serial: u64,
}

/// What it takes to write and read an owner's records. A VM's secret is its front end's, and is never stored.
pub struct Keys {
    pub owner: OwnerId,
    secret: Secret,
    /// For records on disk, if those are encrypted.
    cipher: Option<Cipher>,
    /// For records in remote RAM.
    values: ValueCipher,
    pub fingerprints: Fingerprinter,
}

impl Keys {
    pub fn new(owner: OwnerId, secret: &Secret, encrypts_disks: bool) -> io::Result<Self> {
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
