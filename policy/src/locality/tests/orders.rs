//! Seeded orders in which a guest touches its pages.

use std::ops::Range;

use fastrand::Rng;

pub fn shuffled(pages: Range<u32>, rng: &mut Rng) -> Vec<u32> {
    let mut order: Vec<u32> = pages.collect();
    rng.shuffle(&mut order);
    order
}

/// Every page once, in shuffled runs of up to `longest` adjacent pages.
pub fn shuffled_runs(pages: u32, longest: u32, rng: &mut Rng) -> Vec<u32> {
    let (mut runs, mut start) = (Vec::new(), 0);
    while start < pages {
        let end = pages.min(start + rng.u32(1..=longest));
        runs.push(start..end);
        start = end;
    }
    rng.shuffle(&mut runs);
    runs.into_iter().flatten().collect()
}

/// `order` cut into equal parts, which take turns at random.
pub fn interleaved(order: &[u32], streams: usize, rng: &mut Rng) -> Vec<u32> {
    let mut parts: Vec<_> = order
        .chunks(order.len() / streams)
        .map(<[u32]>::iter)
        .collect();
    let mut merged = Vec::new();
    while !parts.is_empty() {
        let turn = rng.usize(..parts.len());
        match parts[turn].next() {
            Some(&page) => merged.push(page),
            None => drop(parts.swap_remove(turn)),
        }
    }
    merged
}

pub fn uniform(pages: u32, touches: u32, rng: &mut Rng) -> Vec<u32> {
    (0..touches).map(|_| rng.u32(..pages)).collect()
}

/// Page `n` is touched in proportion to `1 / (n + 1)`.
pub fn zipf(pages: u32, touches: u32, rng: &mut Rng) -> Vec<u32> {
    let mut total = 0;
    let bounds: Vec<u64> = (1..=u64::from(pages))
        .map(|rank| {
            total += (1 << 40) / rank;
            total
        })
        .collect();
    let mut draw = || {
        let point = rng.u64(..total);
        bounds.partition_point(|&bound| bound <= point)
    };
    (0..touches)
        .map(|_| u32::try_from(draw()).unwrap())
        .collect()
}
