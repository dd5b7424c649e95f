//! The names and the encryption of one VM's values in remote RAM.
//!
//! A value is a field of one of the VM's hashes, `ebb:SERIAL:ROLE:SHARD`. Its name and its nonce are its
//! page and its version, and a version is used once. So no value is ever overwritten, and an old one,
//! or another page's, does not decrypt.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use ebb_policy::Page;
use ebb_policy::store::{RemoteId, Version};
use ebb_protocol::plugin::Secret;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce};

use crate::format::map_file::MAX_PAGES;
use crate::store::cipher::derive_key;
use crate::store::{Address, Role};
use crate::sys::random;

/// A VM's values are spread over this many hashes, and so over a cluster's nodes.
pub const SHARDS: u64 = 64;

/// Names one value of a VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ValueId {
    pub version: Version,
    pub role: Role,
    pub page: Page,
}

impl ValueId {
    pub fn of(Address { page, place, role }: Address) -> Option<Self> {
        place.version().map(|version| Self {
            version,
            role,
            page,
        })
    }

    pub fn field(self) -> [u8; NONCE_LEN] {
        let mut field = [0; NONCE_LEN];
        field[..4].copy_from_slice(&self.page.0.to_le_bytes());
        field[4..].copy_from_slice(&self.version.number().to_le_bytes());
        field
    }

    /// `None` for a name that no value has.
    pub fn from_field(field: &[u8], remote: RemoteId, role: Role) -> Option<Self> {
        let (page, number) = field.split_first_chunk()?;
        let id = Self {
            version: Version::new(remote, u64::from_le_bytes(number.try_into().ok()?)),
            role,
            page: Page(u32::from_le_bytes(*page)),
        };
        (id.field() == field && id.page.0 < MAX_PAGES).then_some(id)
    }

    pub fn key(self, serial: u64) -> String {
        key(serial, self.role, self.version.number() % SHARDS)
    }
}

pub(super) fn key(serial: u64, role: Role, shard: u64) -> String {
    let role = if role == Role::Replica {
        "copy"
    } else {
        "only"
    };
    format!("ebb:{serial:016x}:{role}:{shard}")
}

/// Every key that the VM with this serial number may have in one role.
pub fn keys(serial: u64, role: Role) -> impl Iterator<Item = String> {
    (0..SHARDS).map(move |shard| key(serial, role, shard))
}

pub struct ValueCipher {
    key: LessSafeKey,
    /// Starts anywhere, so that no session repeats an earlier one's versions.
    first_version: u64,
    last_version: AtomicU64,
}

impl ValueCipher {
    pub fn new(serial: u64, secret: &Secret) -> io::Result<Self> {
        let first_version = u64::from_ne_bytes(random()?) >> 1;
        Ok(Self {
            first_version,
            key: derive_key(secret, serial, b"ebb remote 1")?,
            last_version: AtomicU64::new(first_version),
        })
    }

    pub fn last_version(&self) -> u64 {
        self.last_version.load(Ordering::Relaxed)
    }

    /// Whether the version is one of this session's.
    pub fn has_issued(&self, version: Version) -> bool {
        let last = self.last_version();
        version.age(last) < last - self.first_version
    }

    pub fn next_version(&self, remote: RemoteId) -> Version {
        Version::new(
            remote,
            self.last_version.fetch_add(1, Ordering::Relaxed) + 1,
        )
    }

    pub fn seal(&self, id: ValueId, record: &[u8]) -> Vec<u8> {
        let mut value = Vec::with_capacity(record.len() + AES_256_GCM.tag_len());
        value.extend(record);
        let nonce = Nonce::assume_unique_for_key(id.field());
        let sealed = self
            .key
            .seal_in_place_append_tag(nonce, Aad::empty(), &mut value);
        sealed.expect("a record is far below the cipher's limit");
        value
    }

    /// The record, if `value` is the very one that was sealed under `id`.
    pub fn open(&self, id: ValueId, mut value: Vec<u8>) -> Option<Vec<u8>> {
        let nonce = Nonce::assume_unique_for_key(id.field());
        let len = self
            .key
            .open_in_place(nonce, Aad::empty(), &mut value)
            .ok()?
            .len();
        value.truncate(len);
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(page: u32, version: u64) -> ValueId {
        ValueId {
            version: Version::new(RemoteId(0), version),
            role: Role::Replica,
            page: Page(page),
        }
    }

    #[test]
    fn only_the_very_value_opens() {
        let cipher = ValueCipher::new(1, &Secret([7; 32])).unwrap();
        let value = cipher.seal(id(5, 9), b"a record");
        assert_eq!(cipher.open(id(5, 9), value.clone()).unwrap(), b"a record");
        assert_eq!(
            cipher.open(id(5, 10), value.clone()),
            None,
            "a stale version"
        );
        assert_eq!(cipher.open(id(6, 9), value.clone()), None, "another page");
        assert_eq!(
            ValueCipher::new(1, &Secret([8; 32]))
                .unwrap()
                .open(id(5, 9), value.clone()),
            None
        );
        for at in 0..value.len() {
            let mut changed = value.clone();
            changed[at] ^= 1;
            assert_eq!(cipher.open(id(5, 9), changed), None, "byte {at}");
        }
    }

    #[test]
    fn a_session_knows_its_own_versions_from_an_earlier_ones() {
        let [earlier, own] = [(); 2].map(|()| ValueCipher::new(1, &Secret([7; 32])).unwrap());
        let old = earlier.next_version(RemoteId(0));
        let new = [(); 3].map(|()| own.next_version(RemoteId(0)));
        assert!(!own.has_issued(old) && new.into_iter().all(|it| own.has_issued(it)));
    }

    #[test]
    fn names_keep_the_first_format() {
        assert_eq!(id(5, 0x141).key(0xAB), "ebb:00000000000000ab:copy:1");
        assert_eq!(
            id(5, 0x141).field(),
            [5, 0, 0, 0, 0x41, 1, 0, 0, 0, 0, 0, 0]
        );
    }
}
