//! Keeps a shared store's secret across a restart, without writing it down.
//!
//! Each member has it in its record, encrypted under its own secret. So whichever member connects
//! first unlocks the store, and the store cannot be read once they have all ended.

use std::io;

use ebb_protocol::plugin::Secret;
use ring::aead::{Aad, LessSafeKey, NONCE_LEN, Nonce};

use crate::store::Keys;
use crate::store::cipher::derive_key;

/// Each key only ever encrypts one secret.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

impl Keys {
    fn wrapping_key(&self, serial: u64) -> io::Result<LessSafeKey> {
        derive_key(&self.secret, serial, b"ebb share 1")
    }

    /// Encrypts the secret of a store, whose keys are `other`.
    pub fn wrap(&self, other: &Self) -> io::Result<Vec<u8>> {
        let mut wrapped = other.secret.0.to_vec();
        self.wrapping_key(other.owner.serial)?
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut wrapped)
            .map_err(|_| io::Error::other("cannot encrypt a key"))?;
        Ok(wrapped)
    }

    /// Fails for any other VM's keys, so that a wrong secret never becomes the store's.
    pub fn unwrap(&self, serial: u64, mut wrapped: Vec<u8>) -> io::Result<Secret> {
        let opened =
            (self.wrapping_key(serial)?).open_in_place(nonce(), Aad::empty(), &mut wrapped);
        let secret = opened.ok().and_then(|bytes| bytes.try_into().ok());
        (secret.map(Secret))
            .ok_or_else(|| io::Error::other("its secret does not open its shared pages"))
    }
}

#[cfg(test)]
mod tests {
    use ebb_policy::VmId;

    use super::*;
    use crate::store::OwnerId;

    fn keys(serial: u64, byte: u8) -> Keys {
        Keys::new(
            OwnerId {
                id: VmId(0),
                serial,
            },
            &Secret([byte; 32]),
            true,
        )
        .unwrap()
    }

    #[test]
    fn only_the_member_that_wrapped_a_secret_gets_it_back() {
        let wrapped = keys(1, 7).wrap(&keys(9, 42)).unwrap();
        assert!(!wrapped.windows(4).any(|bytes| bytes == [42; 4]));
        assert_eq!(keys(1, 7).unwrap(9, wrapped.clone()).unwrap().0, [42; 32]);
        assert!(keys(1, 8).unwrap(9, wrapped.clone()).is_err());
        assert!(keys(1, 7).unwrap(10, wrapped).is_err());
    }
}
