//! Decodes large prefetches on a second thread, while the fault thread installs the ones before.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use ebb_policy::PageRange;

use super::{Arrived, Data, Decoded, Decoder, MAX_DEMAND_PAGES, MAX_LOAD_PAGES};
use crate::sys::abort_on_panic;
use crate::sys::wakeup::Wakeup;

/// If the thread is further behind than this, the fault thread decodes too.
const MAX_JOBS: usize = 4;

type Job = (Arrived, Decoded);

/// The thread ends when this is dropped.
pub struct DecodeThread {
    jobs: mpsc::Sender<Job>,
    results: mpsc::Receiver<Job>,
    /// For each job that is under way, what has been discarded since it began.
    cancelled: VecDeque<Vec<PageRange>>,
    spare: Vec<Decoded>,
}

impl DecodeThread {
    /// Whether a load is worth the hand-over. A record in the pool may be freed while the thread reads
    /// it, and a discard would miss the later parts of a scattered load.
    pub fn suits(arrived: &Arrived) -> bool {
        arrived.wanted.len() > MAX_DEMAND_PAGES
            && arrived.later.is_empty()
            && matches!(arrived.data, Data::Direct { .. })
    }

    /// `wakeup` is woken for each result.
    pub fn start(mut decoder: Decoder, wakeup: Arc<Wakeup>) -> io::Result<Self> {
        let ((jobs, inbox), (outbox, results)) = (mpsc::channel::<Job>(), mpsc::channel());
        let work = move || {
            for (mut arrived, mut decoded) in inbox {
                decoder.decode(&arrived.wanted, &mut arrived.data, &mut decoded);
                decoder.take_fingerprints(&mut decoded);
                // Nobody listens if the session has ended.
                let _ = outbox.send((arrived, decoded));
                wakeup.wake();
            }
        };
        let thread = thread::Builder::new().name("decode".into());
        thread.spawn(|| abort_on_panic(work))?;
        Ok(Self {
            jobs,
            results,
            cancelled: VecDeque::new(),
            spare: Vec::new(),
        })
    }

    pub fn is_idle(&self) -> bool {
        self.cancelled.is_empty()
    }

    /// Gives the load back if the thread has enough to do.
    pub fn offer(&mut self, arrived: Arrived) -> Option<Arrived> {
        if self.cancelled.len() == MAX_JOBS {
            return Some(arrived);
        }
        let decoded = self.spare.pop();
        let decoded = decoded.unwrap_or_else(|| Decoded::new(MAX_LOAD_PAGES));
        if let Err(mpsc::SendError((arrived, _))) = self.jobs.send((arrived, decoded)) {
            return Some(arrived);
        }
        self.cancelled.push_back(Vec::new());
        None
    }

    /// The next load that is ready. Its pages' buffer should go to [`Self::recycle`].
    pub fn next_result(&mut self) -> Option<Job> {
        let (arrived, mut decoded) = self.results.try_recv().ok()?;
        let cancelled = self.cancelled.pop_front()?;
        decoded.retain(|page| !cancelled.iter().any(|pages| pages.contains(page)));
        Some((arrived, decoded))
    }

    pub fn recycle(&mut self, decoded: Decoded) {
        self.spare.push(decoded);
    }

    /// Makes sure that no result has any of these pages.
    pub fn cancel(&mut self, pages: PageRange) {
        self.cancelled.iter_mut().for_each(|job| job.push(pages));
    }
}
