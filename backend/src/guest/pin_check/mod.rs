//! Asks the kernel which pages of a memfd are pinned.
//!
//! A device writes to a pinned page with no fault, so write protection does not stop it, and its data
//! would be lost with a page that was punched out. The kernel cannot migrate a page that anyone holds
//! a reference to. So the check maps the pages, has `mbind` migrate them, and sees whether that fails.

mod calls;
mod huge_pages;
mod pieces;
mod proof;

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use ebb_policy::PAGE_BYTES;
use ebb_policy::pager::{MAX_RETRY_PAGES, Verdict};
use ebb_protocol::userfault::Userfault;
use linux_raw_sys::mempolicy::{MPOL_MF_MOVE, MPOL_MF_MOVE_ALL, MPOL_MF_STRICT};

pub use self::calls::{Calls, until_plenty};
pub use self::proof::{NOT_PRIVILEGED, PRIVILEGE_REMEDY, Unsupported, status};
use crate::sys::mapping::Mapping;
use crate::sys::numa::{Nodes, Policy};

/// Each call interrupts every CPU, so a search for pinned pages stops after this many. That is enough
/// to find exactly the pinned ones among the pages of a retry.
const MAX_CALLS: usize = 2 * MAX_RETRY_PAGES;

/// A pagemap entry's bits for a page that is mapped, and for one that is mapped nowhere else.
pub const MAPPED: u64 = 1 << 63;
const EXCLUSIVE: u64 = 1 << 56;

/// The check, once it has been proved on this host.
pub struct PinCheck {
    /// With `CAP_SYS_NICE`, a page that others map can be migrated. Without, it is skipped in silence.
    is_privileged: bool,
    /// Before Linux 6.7, `mbind` also skips a page that the kernel itself is trying to migrate just
    /// then. That lasts microseconds, so such a kernel is asked twice.
    passes: usize,
    userfault: Userfault,
    pagemap: File,
}

/// The VM for which a check is made.
#[derive(Clone, Copy)]
pub struct Asker<'a> {
    /// Where the pages that move go, unless their file has a policy of its own.
    pub nodes: Nodes,
    pub calls: &'a Calls,
}

/// This host's check. The first call proves it against a page that is pinned on purpose.
pub fn get() -> Result<&'static PinCheck, &'static Unsupported> {
    static CHECK: LazyLock<Result<PinCheck, Unsupported>> = LazyLock::new(proof::prove);
    CHECK.as_ref()
}

impl PinCheck {
    /// Whether the caller must first have the pages unmapped everywhere, and then see to it that
    /// nobody unmaps them again during the check.
    pub fn needs_unmapping(&self) -> bool {
        !self.is_privileged
    }

    /// Gives a verdict on each of `pages`, which ascend and count from `offset` in `file`.
    pub fn check(
        &self,
        file: &File,
        offset: u64,
        pages: &[usize],
        asker: Asker,
    ) -> io::Result<Vec<Verdict>> {
        self.check_within(MAX_CALLS, file, offset, pages, asker)
    }

    /// The pages that `max_calls` do not show to be free count as pinned.
    fn check_within(
        &self,
        max_calls: usize,
        file: &File,
        offset: u64,
        pages: &[usize],
        asker: Asker,
    ) -> io::Result<Vec<Verdict>> {
        let Some(last) = pages.last() else {
            return Ok(Vec::new());
        };
        // `mbind` overwrites the file's own policy wherever the mapping's is another. So the mapping
        // gets the policy while it has one page, and that page gets its own back.
        let mut mapping = Mapping::of_page(file, offset)?;
        let own = Policy::at(mapping.address_of(0))?;
        Policy::LOCAL.bind(mapping.address_of(0), PAGE_BYTES, 0)?;
        let nodes = Nodes::first_of([own.nodes, asker.nodes]);
        let judge = |mapping| self.judge(mapping, pages, max_calls, asker.calls);
        let verdicts = mapping
            .open(last + 1, &self.userfault, false)
            .and_then(|()| nodes.run_on(|| judge(&mapping)));
        own.bind(mapping.address_of(0), PAGE_BYTES, 0)?;
        verdicts
    }

    fn judge(
        &self,
        mapping: &Mapping,
        pages: &[usize],
        max_calls: usize,
        calls: &Calls,
    ) -> io::Result<Vec<Verdict>> {
        for run in runs(pages) {
            if !mapping.populate(run.clone())? {
                run.into_iter()
                    .try_for_each(|page| mapping.populate(page..page + 1).map(drop))?;
            }
        }
        let mut verdicts = self.search(mapping, pages, max_calls, calls)?;
        // Nothing maps a page here again, so one that is mapped now was mapped throughout.
        let needed = MAPPED | if self.is_privileged { 0 } else { EXCLUSIVE };
        for (verdict, entry) in verdicts.iter_mut().zip(self.entries(mapping, pages)?) {
            if entry & needed != needed {
                *verdict = Verdict::Unknown;
            }
        }
        Ok(verdicts)
    }

    /// A failure says only that some page of a range is pinned, so such a range is halved.
    fn search(
        &self,
        mapping: &Mapping,
        pages: &[usize],
        max_calls: usize,
        calls: &Calls,
    ) -> io::Result<Vec<Verdict>> {
        let mut verdicts = vec![Verdict::Pinned; pages.len()];
        let mut groups: VecDeque<Range<usize>> = VecDeque::new();
        groups.push_back(0..pages.len());
        for _ in 0..max_calls {
            let Some(group) = groups.pop_front() else {
                break;
            };
            if self.migrate(mapping, pages[group.start]..pages[group.end - 1] + 1, calls)? {
                verdicts[group].fill(Verdict::Free);
            } else if group.len() > 1 {
                let middle = group.start.midpoint(group.end);
                groups.extend([group.start..middle, middle..group.end]);
            }
        }
        Ok(verdicts)
    }

    /// Returns whether every page that the kernel tried has moved.
    fn migrate(&self, mapping: &Mapping, pages: Range<usize>, calls: &Calls) -> io::Result<bool> {
        let (start, len) = (mapping.address_of(pages.start), pages.len() * PAGE_BYTES);
        let which = match self.is_privileged {
            true => MPOL_MF_MOVE_ALL,
            false => MPOL_MF_MOVE,
        };
        // The policy names no node, so every page counts as misplaced, even on a host with one node.
        let pass = |_| {
            calls.await_turn();
            Policy::LOCAL.bind(start, len, which | MPOL_MF_STRICT)
        };
        match (0..self.passes).try_for_each(pass) {
            Ok(()) => Ok(true),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn entries(&self, mapping: &Mapping, pages: &[usize]) -> io::Result<Vec<u64>> {
        let mut entries = Vec::with_capacity(pages.len());
        for run in runs(pages) {
            let (done, index) = (entries.len(), mapping.address_of(run.start) / PAGE_BYTES);
            entries.resize(done + run.len(), 0_u64);
            let bytes = bytemuck::cast_slice_mut(&mut entries[done..]);
            self.pagemap
                .read_exact_at(bytes, (index * size_of::<u64>()) as u64)?;
        }
        Ok(entries)
    }
}

fn runs(pages: &[usize]) -> impl Iterator<Item = Range<usize>> {
    let runs = pages.chunk_by(|a, b| a + 1 == *b);
    runs.map(|run| run[0]..run[0] + run.len())
}
