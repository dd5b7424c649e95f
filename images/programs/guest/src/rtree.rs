//! An R*-tree of places, from the crate `rstar`.

use alloc::boxed::Box;

use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::order::scramble;
use crate::store::Store;
use crate::text::Texts;

/// A search returns this many places, the nearest first.
const NEIGHBOURS: usize = 3;
/// Each place lies somewhere in a square of its own, with sides of this length.
const CELL: u32 = 256;

type Point = [f64; 2];

struct Details {
    id: u32,
    description: Box<[u8]>,
}

pub struct Places {
    tree: RTree<GeomWithData<Point, Details>>,
    texts: Texts,
}

impl Places {
    pub fn new(texts: Texts) -> Self {
        let tree = RTree::new();
        Self { tree, texts }
    }
}

/// The squares follow a Z curve, so a range of ids is a region of the map. Each version moves a place.
fn position(id: u32, version: u8) -> Point {
    let even_bits = |bits: u32| (0..16).fold(0, |sum, bit| sum | (bits >> (2 * bit) & 1) << bit);
    let [x, y, ..] = scramble(u64::from(id) << 8 | u64::from(version)).to_le_bytes();
    [(id, x), (id >> 1, y)]
        .map(|(bits, within)| f64::from(even_bits(bits) * CELL + u32::from(within)))
}

impl Store for Places {
    fn insert(&mut self, id: u32) {
        let description = self.texts.of(id, 0).into();
        let details = Details { id, description };
        self.tree
            .insert(GeomWithData::new(position(id, 0), details));
    }

    fn read(&mut self, id: u32, versions: &[u8]) -> bool {
        let here = position(id, versions[id as usize]);
        let mut nearby = self.tree.nearest_neighbor_iter(&here).take(NEIGHBOURS);
        let is_described = nearby.next().is_some_and(|nearest| {
            let Details {
                id: found,
                description,
            } = &nearest.data;
            *nearest.geom() == here
                && *found == id
                && self.texts.matches(id, versions[id as usize], description)
        });
        let in_place = nearby.filter(|place| {
            let version = versions.get(place.data.id as usize);
            version.is_some_and(|&version| *place.geom() == position(place.data.id, version))
        });
        is_described && in_place.count() == NEIGHBOURS - 1
    }

    fn update(&mut self, id: u32, version: u8) -> bool {
        let Some(place) = self.tree.remove_at_point(&position(id, version)) else {
            return false;
        };
        let (mut details, next) = (place.data, version.wrapping_add(1));
        details.description.copy_from_slice(self.texts.of(id, next));
        self.tree
            .insert(GeomWithData::new(position(id, next), details));
        true
    }
}
