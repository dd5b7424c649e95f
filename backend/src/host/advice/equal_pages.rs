//! Estimates how many pages some VMs have in common, from a random sample of each.
//!
//! A content that two VMs hold is in both samples with the product of their rates, so each pair that is
//! found stands for the inverse of that.

use std::collections::HashMap;

use crate::engine::vm::Vm;

/// How many pages are looked at in all, and at least in each VM.
const SAMPLED_PAGES: (usize, usize) = (65_536, 2048);

/// Fewer pairs than this may be chance.
const LEAST_PAIRS: u64 = 8;

/// The pages that one group would store no more. It is exact if all VMs have the same ones in common, and
/// otherwise too few.
#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates"
)]
pub fn count<'a>(vms: impl ExactSizeIterator<Item = &'a Vm>) -> u64 {
    let vm_count = vms.len();
    // For each content, how many samples had it, and the sum of their inverse rates.
    let mut seen = HashMap::<_, (u64, f64)>::new();
    let (mut pairs, mut all_pairs) = (0, 0.0);
    for vm in vms {
        let (contents, weight) =
            vm.sample_contents((SAMPLED_PAGES.0 / vm_count).max(SAMPLED_PAGES.1));
        for content in contents {
            let (samples, weights) = seen.entry(content).or_default();
            pairs += *samples;
            all_pairs += *weights * weight;
            (*samples, *weights) = (*samples + 1, *weights + weight);
        }
    }
    match pairs >= LEAST_PAIRS {
        true => (2.0 * all_pairs / vm_count as f64) as u64,
        false => 0,
    }
}
