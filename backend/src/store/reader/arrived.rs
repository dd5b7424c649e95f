//! A load that has been read, in the parts in which it is installed.

use std::mem;

use super::Wanted;
use super::load::Load;
use super::threaded::Answer;
use crate::store::Error;
use crate::sys::buffer::Buffer;

/// Each run of adjacent pages takes a system call, and a new fault may have to wait for this many.
const MAX_RUNS_AT_ONCE: usize = 4;

/// A load that is ready to be installed.
pub struct Arrived {
    /// In ascending order.
    pub wanted: Vec<Wanted>,
    pub data: Data,
    /// Replicas that have turned out to be gone. Their pages are now being read from disk.
    pub missed: Vec<Wanted>,
    /// The pages of a scattered prefetch that come at a later turn.
    pub(super) later: Vec<Wanted>,
}

/// What a [`Decoder`] takes the pages from.
pub enum Data {
    /// The pages are same-filled, or in a tier that is read on the spot.
    Local,
    /// The first `len` bytes of the buffer hold a disk's log from `start` on.
    Direct {
        buffer: Buffer,
        start: u64,
        len: usize,
    },
    Failed(Error),
    Threaded(Answer),
}

impl Arrived {
    pub(super) fn new(mut load: Load, data: Data) -> Self {
        load.wanted.sort_unstable_by_key(|wanted| wanted.page);
        let mut arrived = Self {
            wanted: load.wanted,
            data,
            missed: Vec::new(),
            later: Vec::new(),
        };
        if !load.is_demand {
            arrived.put_off_excess();
        }
        arrived
    }

    fn put_off_excess(&mut self) {
        let runs = self.wanted.chunk_by(|a, b| b.page.0 - a.page.0 <= 1);
        let count = runs.take(MAX_RUNS_AT_ONCE).map(<[Wanted]>::len).sum();
        self.later = self.wanted.split_off(count);
    }

    /// The next part of the same load.
    pub(super) fn next_part(mut self) -> Self {
        self.wanted = mem::take(&mut self.later);
        self.put_off_excess();
        self
    }
}
