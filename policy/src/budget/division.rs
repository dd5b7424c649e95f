//! The order in which claims are met.

use super::claim::Claim;
use super::shares::Shares;
use crate::Class;

const CLASSES: [Class; 2] = [Class::LatencyCritical, Class::BestEffort];

/// RAM changes hands only if it is worth this many times as much to the VM that would get it.
const HOLDER_ADVANTAGE: f64 = 1.5;

/// A slope is steep if doubling the VM's RAM at that rate would save this share of its time. Only such
/// slopes push a latency-critical VM's cold pages out of its pool.
const STEEP_GAIN: f64 = 0.02;

/// Up to `pages`, each page is worth `gain` to the claim at `index`.
struct Step {
    index: usize,
    pages: u64,
    gain: f64,
}

/// Each VM's resident pages and pool together. `held` is what each has now.
pub fn divide_ram(capacity: u64, claims: &[Claim], held: &[u64]) -> Vec<u64> {
    let mut shares = Shares::new(capacity, claims, |claim| claim.least);
    for class in CLASSES {
        shares.raise_class(
            class,
            |_, claim| if claim.has_bound { claim.need } else { 0 },
        );
        // VMs that run divide among themselves, by weight, what they may take before those that rest.
        let running_need = |claim: &Claim| match claim.class == class && claim.urgent > 0 {
            true => claim.need,
            false => 0,
        };
        shares.raise_within(
            |_, it| running_need(it).min(it.urgent),
            |_, it| running_need(it),
        );
        shares.raise_class(class, |_, claim| claim.need);
        shares.raise_class(class, |_, claim| claim.demand.min(claim.need + claim.ahead));
    }
    let is_steep = |step: &Step| step.gain * claims[step.index].demand as f64 >= STEEP_GAIN;
    let (steep, gentle): (Vec<_>, Vec<_>) =
        steepest_first(claims, held).into_iter().partition(is_steep);
    steep
        .iter()
        .for_each(|step| shares.raise_one(step.index, step.pages));
    shares.raise_class(Class::LatencyCritical, |_, claim| claim.compressed);
    gentle
        .iter()
        .for_each(|step| shares.raise_one(step.index, step.pages));
    // Nobody is known to gain by the rest.
    shares.raise(|_, claim| claim.warm);
    for class in CLASSES {
        shares.raise_class(class, |_, claim| claim.demand);
    }
    // What is left is room to grow, and goes first to those that may use it.
    let with_pool = |claim: &Claim| claim.ceiling.saturating_add(claim.most_pool);
    shares.raise_if_all_fit(|_, claim| if claim.has_limit { claim.ceiling } else { 0 });
    shares.raise_with_half(|_, claim| {
        if claim.is_growing {
            with_pool(claim)
        } else {
            0
        }
    });
    shares.raise(|_, claim| with_pool(claim));
    shares.into_pages()
}

/// The claims' slopes, up to their demands.
fn steepest_first(claims: &[Claim], held: &[u64]) -> Vec<Step> {
    let mut steps = Vec::new();
    let total_weight: f64 = claims.iter().map(|claim| f64::from(claim.weight)).sum();
    for (index, (claim, &held)) in claims.iter().zip(held).enumerate() {
        let weight = f64::from(claim.weight) * claims.len() as f64 / total_weight;
        let mut step = |pages, gain| steps.push(Step { index, pages, gain });
        let mut start = 0;
        for slope in &claim.slopes {
            let (end, gain) = (slope.pages.min(claim.demand), slope.gain * weight);
            if start < held {
                step(end.min(held), gain * HOLDER_ADVANTAGE);
            }
            if end > held {
                step(end, gain);
            }
            start = end;
        }
    }
    steps.sort_unstable_by(|a, b| b.gain.total_cmp(&a.gain));
    steps
}

/// Each VM's pool, if all together may have `capacity`. Pools that exist come before those that may.
pub fn divide_pool(capacity: u64, claims: &[Claim], wanted: &[u64]) -> Vec<u64> {
    let headroom = capacity / 16 / claims.len().max(1) as u64;
    let mut shares = Shares::new(capacity, claims, |_| 0);
    for class in CLASSES {
        shares.raise_class(class, |at, claim| {
            wanted[at].min(claim.pool * 5 / 4 + headroom)
        });
    }
    for class in CLASSES {
        shares.raise_class(class, |at, _| wanted[at]);
    }
    shares.into_pages()
}
