//! Encrypts a VM's records on disk.
//!
//! AES-XTS keeps a record's length, so a page that does not compress still fits eight sectors. A
//! changed record decrypts to noise, which the checksum in the page map catches.

use std::io;

use aes::Aes128;
use aes::cipher::KeyInit;
use ebb_policy::Page;
use ebb_protocol::plugin::Secret;
use ring::aead::{AES_256_GCM, LessSafeKey, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Salt};
use xts_mode::{Xts128, get_tweak_default};

/// A key for AES-256-GCM that serves one `purpose`, for the owner with this serial number.
pub fn derive_key(secret: &Secret, serial: u64, purpose: &[u8]) -> io::Result<LessSafeKey> {
    let material = Salt::new(HKDF_SHA256, &serial.to_le_bytes()).extract(&secret.0);
    let key = material
        .expand(&[purpose], &AES_256_GCM)
        .map(UnboundKey::from);
    key.map(LessSafeKey::new)
        .map_err(|_| io::Error::other("cannot derive a key"))
}

pub struct Cipher(Xts128<Aes128>);

impl Cipher {
    pub fn new(secret: &Secret) -> Self {
        let (data, tweak) = secret.0.split_at(16);
        Self(Xts128::new(
            Aes128::new(data.into()),
            Aes128::new(tweak.into()),
        ))
    }

    /// Encrypts the whole sectors that hold the record of `page`.
    pub fn encrypt(&self, page: Page, sectors: &mut [u8]) {
        self.0
            .encrypt_sector(sectors, get_tweak_default(page.0.into()));
    }

    pub fn decrypt(&self, page: Page, sectors: &mut [u8]) {
        self.0
            .decrypt_sector(sectors, get_tweak_default(page.0.into()));
    }
}
