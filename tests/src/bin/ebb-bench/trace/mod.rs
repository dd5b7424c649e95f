//! A real program's page trace. `README.md` beside this file says where it came from.

mod record;

use ebb_images::kvm::Visit;

pub use record::record;

/// A visit is stored as its low bytes, least first. That covers 32 GiB.
const VISIT_BYTES: usize = 3;

pub fn redis() -> Vec<Visit> {
    decode(include_bytes!("redis.trace"))
}

fn decode(bytes: &[u8]) -> Vec<Visit> {
    let visit = |&[a, b, c]: &[u8; VISIT_BYTES]| Visit(u32::from_le_bytes([a, b, c, 0]));
    bytes.as_chunks().0.iter().map(visit).collect()
}

fn encode(visits: &[Visit]) -> Vec<u8> {
    let bytes = |visit: &Visit| visit.0.to_le_bytes().into_iter().take(VISIT_BYTES);
    visits.iter().flat_map(bytes).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn visits_survive_the_file() {
        let visits = [Visit::new(0, true), Visit::new((1 << 23) - 1, false)];
        assert_eq!(decode(&encode(&visits)), visits);
    }
}
