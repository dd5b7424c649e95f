//! Counts from seeded workloads on a model guest.

mod first_touch;
mod guest;
mod objects;
mod orders;
mod placement;
mod prefetch;
mod sequences;

use fastrand::Rng;

use self::guest::Guest;
use super::Techniques;

/// The size of a workload.
const PAGES: u32 = 32_768;
const LIMIT_PAGES: usize = 8192;

fn rng() -> Rng {
    Rng::with_seed(1)
}

/// A guest whose workload is four times its limit, and untouched.
fn new_guest() -> Guest {
    Guest::new(PAGES, LIMIT_PAGES, Techniques::default())
}
