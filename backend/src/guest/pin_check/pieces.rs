//! Asks the kernel which pages are pages of their own.
//!
//! A huge page can be cut into pieces of any power of two, each aligned to its size. So every piece
//! holds both pages of a pair, and a pin on one holds the other. A page that is free while its partner
//! is pinned thus proves both of them separate.

use std::fs::File;
use std::io;
use std::ops::Range;

use ebb_policy::PAGE_BYTES;
use ebb_policy::pager::{BLOCK_PAGES, Verdict};

use super::{Asker, EXCLUSIVE, MAX_CALLS, PinCheck};
use crate::sabotage::is_taken_out;
use crate::sys::mapping::Mapping;

/// A piece of this size is first tried in three places, since a search of all its pairs is slow if it fails.
const LARGE_PAGES: usize = 16;

/// How many blocks one call may prove split. Their pins take an eighth of the pipe space that a user may have.
const BATCH_BLOCKS: usize = 8;

/// One proof. Its pages count from `offset` in `file`.
struct Proof<'a> {
    check: &'a PinCheck,
    file: &'a File,
    offset: u64,
    pages: usize,
    asker: Asker<'a>,
}

impl PinCheck {
    /// Tries to split `pieces`, and gives the first page of each pair that is proved separate. The pieces
    /// ascend, count from `offset` in `file`, and are each the most that the kernel may have joined.
    ///
    /// If the check [needs unmapping](Self::needs_unmapping), the VMM must unmap nothing meanwhile.
    pub fn separate_pairs(
        &self,
        file: &File,
        offset: u64,
        pieces: &[Range<usize>],
        asker: Asker,
    ) -> io::Result<Vec<usize>> {
        let Some(last) = pieces.last() else {
            return Ok(Vec::new());
        };
        let proof = Proof {
            check: self,
            file,
            offset,
            pages: last.end,
            asker,
        };
        proof.try_splits(pieces)?;
        let block_of =
            |page: usize| (offset / PAGE_BYTES as u64 + page as u64) / u64::from(BLOCK_PAGES);
        let blocks = Vec::from_iter(pieces.chunk_by(|a, b| block_of(a.start) == block_of(b.start)));
        let mut free = Vec::new();
        for batch in blocks.chunks(BATCH_BLOCKS) {
            match proof.all_at_once(&batch.concat())? {
                Some(odds) => free.extend(odds),
                None => {
                    for pieces in batch {
                        free.extend(proof.search(pieces)?);
                    }
                }
            }
        }
        Ok(free.into_iter().map(|page| page & !1).collect())
    }
}

fn evens_of(pieces: &[Range<usize>]) -> Vec<usize> {
    pieces
        .iter()
        .flat_map(|piece| piece.clone().step_by(2))
        .collect()
}

impl Proof<'_> {
    /// The usual case, in one call: every pair is separate, and no device holds a page. Gives a free
    /// page of each pair that is proved so, or `None` if the case is another.
    fn all_at_once(&self, pieces: &[Range<usize>]) -> io::Result<Option<Vec<usize>>> {
        if is_taken_out!("batched-proof") {
            return Ok(None);
        }
        let evens = evens_of(pieces);
        let odds = self.free_partners(&evens, 1)?;
        let are_all_free = odds.len() == evens.len();
        are_all_free
            .then(|| self.without_skipped(pieces, odds))
            .transpose()
    }

    /// The same for one block, in any case.
    fn search(&self, pieces: &[Range<usize>]) -> io::Result<Vec<usize>> {
        let pieces = self.without_joined(pieces)?;
        let evens = evens_of(&pieces);
        let mut free = self.free_partners(&evens, MAX_CALLS)?;
        // A device may hold either page of a pair.
        let odds = evens.iter().map(|page| page + 1);
        let odds = Vec::from_iter(odds.filter(|page| free.binary_search(page).is_err()));
        free.extend(self.free_partners(&odds, MAX_CALLS)?);
        free.sort_unstable();
        self.without_skipped(&pieces, free)
    }

    fn map(&self) -> io::Result<Mapping> {
        let mut mapping = Mapping::of_page(self.file, self.offset)?;
        mapping.open(self.pages, &self.check.userfault, false)?;
        Ok(mapping)
    }

    fn try_splits(&self, pieces: &[Range<usize>]) -> io::Result<()> {
        let mapping = self.map()?;
        for first in pieces.iter().map(|piece| piece.start) {
            if mapping.populate(first..first + 1)? {
                mapping.try_split(first);
            }
        }
        Ok(())
    }

    /// Pins what it can of `held`, and judges the `witnesses` of those pages meanwhile.
    fn judge<const N: usize>(
        &self,
        held: &[usize],
        max_calls: usize,
        witnesses: impl Fn(usize) -> [usize; N],
    ) -> io::Result<Vec<(usize, Verdict)>> {
        if held.is_empty() {
            return Ok(Vec::new());
        }
        // The pins outlast the mapping. A lack of pipes proves nothing, and is no reason to start over.
        let (held, _pipes) = self.map()?.pin_all(held).unwrap_or_default();
        let pages = Vec::from_iter(held.into_iter().flat_map(witnesses));
        let verdicts =
            (self.check).check_within(max_calls, self.file, self.offset, &pages, self.asker)?;
        Ok(pages.into_iter().zip(verdicts).collect())
    }

    /// Leaves out the large pieces that a pin on their first page seems to hold entirely.
    fn without_joined(&self, pieces: &[Range<usize>]) -> io::Result<Vec<Range<usize>>> {
        let large = pieces.iter().filter(|piece| piece.len() >= LARGE_PAGES);
        let firsts = Vec::from_iter(large.map(|piece| piece.start));
        let verdicts = self.judge(&firsts, MAX_CALLS, |first| {
            let piece = &pieces[pieces.partition_point(|piece| piece.start < first)];
            [first + 1, first + piece.len() / 2, piece.end - 1]
        })?;
        let is_joined = |piece: &Range<usize>| {
            let mut own = verdicts.iter().filter(|(page, _)| piece.contains(page));
            piece.len() >= LARGE_PAGES && own.all(|(_, verdict)| *verdict == Verdict::Pinned)
        };
        Ok(pieces.iter().filter(|it| !is_joined(it)).cloned().collect())
    }

    fn free_partners(&self, held: &[usize], max_calls: usize) -> io::Result<Vec<usize>> {
        let verdicts = self.judge(held, max_calls, |page| [page ^ 1])?.into_iter();
        let free = verdicts.filter(|(_, verdict)| *verdict == Verdict::Free);
        Ok(free.map(|(page, _)| page).collect())
    }

    /// Those of `free` that the kernel has really tried. It skips no piece that nobody else maps. In any
    /// other, one page that it does look at shows that the two halves are apart.
    fn without_skipped(&self, pieces: &[Range<usize>], free: Vec<usize>) -> io::Result<Vec<usize>> {
        if !self.check.needs_unmapping() || free.is_empty() {
            return Ok(free);
        }
        let (shared, mut pieces) = (self.shared_pages(pieces)?, pieces.to_vec());
        let (mut tried, mut looked_at) = (Vec::new(), None);
        while let Some(piece) = pieces.pop() {
            let position = |page| free.partition_point(|other| *other < page);
            let own = &free[position(piece.start)..position(piece.end)];
            let Some(&witness) = own.first() else {
                continue;
            };
            let next_shared = shared.get(shared.partition_point(|page| *page < piece.start));
            if next_shared.is_none_or(|page| *page >= piece.end) {
                tried.extend(own);
                continue;
            }
            let offset = self.offset + (witness * PAGE_BYTES) as u64;
            if looked_at == Some(witness)
                || self.check.is_looked_at(self.file, offset, self.asker)?
            {
                looked_at = Some(witness);
                let middle = piece.start.midpoint(piece.end);
                match piece.len() {
                    2 => tried.push(witness),
                    _ => pieces.extend([middle..piece.end, piece.start..middle]),
                }
            }
        }
        Ok(tried)
    }

    /// The pages of `pieces`, in order, of which it is not known that no other process maps them.
    fn shared_pages(&self, pieces: &[Range<usize>]) -> io::Result<Vec<usize>> {
        let mapping = self.map()?;
        for piece in pieces {
            mapping.populate(piece.clone())?;
        }
        let pages = Vec::from_iter(pieces.iter().cloned().flatten());
        let entries = (self.check).entries(&mapping, &pages)?;
        let shared = pages
            .into_iter()
            .zip(entries)
            .filter(|(_, it)| it & EXCLUSIVE == 0);
        Ok(shared.map(|(page, _)| page).collect())
    }
}
