//! Lets `fuzz/` reach the daemon's private parsers. Each function returns whether one accepted its input.

use ebb_policy::store::{Codec, RemoteId};

use crate::format::entry::{decode, encode};
use crate::store::Role;
use crate::store::codec::Coder;
use crate::store::tiers::disk::swap_file::is_header;
use crate::store::tiers::remote::value::ValueId;

/// What the daemon reads back from its files and its remotes.
pub fn formats(input: &[u8]) -> bool {
    let entry = input.split_first_chunk().and_then(|(word, rest)| {
        decode(
            u64::from_le_bytes(*word),
            u32::from_le_bytes(*rest.first_chunk()?),
        )
    });
    let again = entry
        .map(encode)
        .and_then(|(word, half)| decode(word, half));
    assert_eq!(again, entry);
    let is_record = Coder::default().decode(Codec::Lz4, input, &mut [0; ebb_policy::PAGE_BYTES]);
    entry.is_some()
        | is_record
        | is_header(input)
        | ValueId::from_field(input, RemoteId(0), Role::Primary).is_some()
}
