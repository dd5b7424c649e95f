//! Seeded orders in which a guest touches its pages.

use std::ops::{Range, RangeInclusive};

use fastrand::Rng;

pub fn shuffled(pages: Range<u32>, rng: &mut Rng) -> Vec<u32> {
    let mut order: Vec<u32> = pages.collect();
    rng.shuffle(&mut order);
    order
}

/// Every page once, in shuffled runs of up to `longest` adjacent pages.
pub fn shuffled_runs(pages: u32, longest: u32, rng: &mut Rng) -> Vec<u32> {
    let mut runs = objects(pages, 1..=longest, rng);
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

/// Cuts `pages` into adjacent objects, whose sizes are drawn from `sizes`.
pub fn objects(pages: u32, sizes: RangeInclusive<u32>, rng: &mut Rng) -> Vec<Range<u32>> {
    let (mut objects, mut start) = (Vec::new(), 0);
    while start < pages {
        let end = pages.min(start + rng.u32(sizes.clone()));
        objects.push(start..end);
        start = end;
    }
    objects
}

/// Reads `count` objects from start to end, each drawn at random.
pub fn random_reads(objects: &[Range<u32>], count: usize, rng: &mut Rng) -> Vec<u32> {
    (0..count)
        .flat_map(|_| objects[rng.usize(..objects.len())].clone())
        .collect()
}

/// Changes a tenth of `order`, in equal parts by dropping pages, by replacing them with pages from
/// `spare`, and by moving them. Also gives the number of pages that are in a new place.
pub fn changed(order: &[u32], spare: &mut Vec<u32>, rng: &mut Rng) -> (Vec<u32>, usize) {
    let (mut next, mut moved, mut replaced) = (Vec::new(), Vec::new(), 0);
    for &page in order {
        match rng.u32(..30) {
            0 => {}
            1 => {
                next.extend(spare.pop());
                replaced += 1;
            }
            2 => moved.push(page),
            _ => next.push(page),
        }
    }
    for &page in &moved {
        next.insert(rng.usize(..=next.len()), page);
    }
    (next, replaced + moved.len())
}

/// `order`, shuffled within each stretch of `places`.
pub fn locally_shuffled(order: &[u32], places: usize, rng: &mut Rng) -> Vec<u32> {
    let mut order = order.to_vec();
    order.chunks_mut(places).for_each(|part| rng.shuffle(part));
    order
}
