//! Orders of visits that the host draws up, for the guest to replay.

use std::iter;
use std::ops::{Range, RangeInclusive};

use ebb_images::kvm::Visit;
use fastrand::Rng;

const PAGE_BYTES: u32 = 4096;
const OBJECT_BYTES: RangeInclusive<u32> = 16 << 10..=64 << 10;

fn reads(pages: impl IntoIterator<Item = u32>) -> Vec<Visit> {
    let read = |page| Visit::new(page, false);
    pages.into_iter().map(read).collect()
}

fn shuffled(pages: u32, rng: &mut Rng) -> Vec<u32> {
    let mut all: Vec<_> = (0..pages).collect();
    rng.shuffle(&mut all);
    all
}

/// Passes through a scattered three quarters of the pages. Each differs from the one before in a
/// tenth of its pages, which are dropped, replaced or moved, in equal numbers.
pub fn changing_sequence(pages: u32, passes: usize, seed: u64) -> Vec<Vec<Visit>> {
    let mut rng = Rng::with_seed(seed);
    let mut sequence = shuffled(pages, &mut rng);
    let mut spare = sequence.split_off(sequence.len() / 4 * 3);
    let next_pass = || {
        let pass = reads(sequence.iter().copied());
        change(&mut sequence, &mut spare, &mut rng);
        pass
    };
    iter::repeat_with(next_pass).take(passes).collect()
}

fn change(sequence: &mut Vec<u32>, spare: &mut Vec<u32>, rng: &mut Rng) {
    let (len, each) = (sequence.len(), sequence.len() / 30);
    let mut chosen: Vec<_> = (0..len).collect();
    rng.shuffle(&mut chosen);
    rng.shuffle(spare);
    let mut places: Vec<_> = (0..len).map(Some).collect();
    for (slot, trio) in chosen.as_chunks().0[..each].iter().enumerate() {
        let &[dropped, replaced, moved] = trio;
        places[dropped] = None;
        spare.push(sequence[dropped]);
        std::mem::swap(&mut sequence[replaced], &mut spare[slot]);
        places[moved] = Some(rng.usize(..len));
    }
    let placed = places.into_iter().zip(sequence.iter().copied());
    let mut placed: Vec<_> = placed.filter(|(place, _)| place.is_some()).collect();
    placed.sort_by_key(|(place, _)| *place);
    *sequence = placed.into_iter().map(|(_, page)| page).collect();
}

/// Two passes over objects that lie end to end, each read from its start to its end: all of them,
/// and then half of them in another order. So reading past an object's end is often wasted.
pub fn objects(pages: u32, seed: u64) -> Vec<Vec<Visit>> {
    let mut rng = Rng::with_seed(seed);
    let mut objects = lay_out_objects(pages, &mut rng);
    let count = objects.len();
    let pass = |count| {
        rng.shuffle(&mut objects);
        reads(objects.iter().take(count).cloned().flatten())
    };
    [count, count / 2].map(pass).into()
}

/// Each object's pages. Objects are not aligned, so neighbours nearly always share a page.
fn lay_out_objects(pages: u32, rng: &mut Rng) -> Vec<Range<u32>> {
    let (mut objects, mut start) = (Vec::new(), 0);
    loop {
        let end = start + rng.u32(OBJECT_BYTES);
        if end > pages * PAGE_BYTES {
            return objects;
        }
        objects.push(start / PAGE_BYTES..end.div_ceil(PAGE_BYTES));
        start = end;
    }
}

/// The chance of the `n`th hottest page is in proportion to 1 / `n`, and hot pages are scattered.
/// One visit in ten writes.
pub fn zipf(pages: u32, visits: usize, seed: u64) -> Vec<Visit> {
    let mut rng = Rng::with_seed(seed);
    let by_rank = shuffled(pages, &mut rng);
    let mut total = 0.0;
    let add = |rank| {
        total += 1.0 / f64::from(rank);
        total
    };
    let bounds: Vec<_> = (1..=pages).map(add).collect();
    let draw = || {
        let point = rng.f64() * total;
        let rank = bounds.partition_point(|bound| *bound < point);
        Visit::new(by_rank[rank], rng.u8(..10) == 0)
    };
    iter::repeat_with(draw).take(visits).collect()
}

pub fn uniform_reads(pages: u32, visits: usize, seed: u64) -> Vec<Visit> {
    let mut rng = Rng::with_seed(seed);
    reads(iter::repeat_with(|| rng.u32(..pages)).take(visits))
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};

    use super::*;

    fn pages_of(visits: &[Visit]) -> Vec<u32> {
        visits.iter().map(|visit| visit.page()).collect()
    }

    /// The most pages of `new` that come in the same order in `old`.
    fn kept_in_order(old: &[u32], new: &[u32]) -> usize {
        let places: HashMap<_, _> = old.iter().zip(0..).collect();
        let mut ends: Vec<usize> = Vec::new();
        for &place in new.iter().filter_map(|page| places.get(page)) {
            match ends.partition_point(|end| *end < place) {
                len if len == ends.len() => ends.push(place),
                len => ends[len] = place,
            }
        }
        ends.len()
    }

    #[test]
    fn each_pass_drops_replaces_and_moves_a_tenth_of_the_one_before() {
        for pair in changing_sequence(4000, 5, 1).windows(2) {
            let [old, new] = [&pair[0], &pair[1]].map(|pass| pages_of(pass));
            let [old_set, new_set] = [&old, &new].map(HashSet::<_>::from_iter);
            let each = old.len() / 30;
            assert_eq!(new_set.len(), new.len());
            assert_eq!(new.len(), old.len() - each);
            assert_eq!(new_set.difference(&old_set).count(), each);
            let changed = old.len() - kept_in_order(&old, &new);
            assert!((3 * each - 2..=3 * each).contains(&changed), "{changed}");
        }
    }

    #[test]
    fn objects_tile_the_pages_and_are_not_aligned() {
        let objects = lay_out_objects(4000, &mut Rng::with_seed(1));
        assert!(objects.iter().all(|it| (4..=17).contains(&it.len())));
        assert!(objects.windows(2).all(|it| it[0].end - it[1].start <= 1));
        assert!((3984..=4000).contains(&objects[objects.len() - 1].end));
        let phases: HashSet<_> = objects.iter().map(|it| it.start % 16).collect();
        assert_eq!(phases.len(), 16);
    }

    #[test]
    fn objects_come_back_whole_but_in_a_new_order() {
        let passes = objects(4000, 1);
        let [first, second] = [&passes[0], &passes[1]].map(|pass| pages_of(pass));
        assert!((45..=55).contains(&(100 * second.len() / first.len())));
        let jumps = |pages: &[u32]| {
            let jumps = pages.windows(2).filter(|it| it[1] != it[0] + 1);
            HashSet::<_>::from_iter(jumps.map(|it| (it[0], it[1])))
        };
        assert!((8..=14).contains(&(second.len() / jumps(&second).len())));
        assert!(jumps(&first).intersection(&jumps(&second)).count() < 5);
    }

    #[test]
    fn zipf_favours_a_few_pages_and_writes_a_tenth_of_the_time() {
        let visits = zipf(10_000, 200_000, 1);
        let mut counts = vec![0; 10_000];
        for visit in &visits {
            counts[visit.page() as usize] += 1;
        }
        counts.sort_unstable();
        // The first 100 of 10,000 harmonic terms make up 53% of their sum.
        assert!((102_000..110_000).contains(&counts[9_900..].iter().sum::<u32>()));
        let writes = visits.iter().filter(|visit| visit.is_write()).count();
        assert!((19_000..21_000).contains(&writes), "{writes}");
    }
}
