//! Reads stored pages for an evictor or an upkeep, which waits for them. The reads are in flight
//! together, and have a deadline.

use std::io;
use std::thread;
use std::time::Duration;

use ebb_policy::{Class, Page};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::{Arrived, Decoded, Decoder, MAX_LOAD_PAGES, Reader, Wanted};
use crate::store::tiers::disk::STALLED_AFTER;
use crate::store::{OwnerTiers, Source};
use crate::sys::clock::now;

const LONGEST_SLEEP: Duration = Duration::from_millis(10);

/// Reads for one owner. It keeps no descriptors or buffers until it is first used.
#[derive(Default)]
pub struct Fetcher(Option<Open>);

struct Open {
    reader: Reader,
    decoder: Decoder,
    decoded: Decoded,
}

impl Fetcher {
    /// Passes each page that can be read, and is verified, to `found`.
    pub fn read_pages(
        &mut self,
        tiers: &OwnerTiers,
        sources: Vec<Source>,
        class: Class,
        mut found: impl FnMut(Page, &[u8]),
    ) {
        self.fetch(tiers, sources, class, |open, arrived| {
            let decoded = &mut open.decoded;
            (open.decoder).decode(&arrived.wanted, &mut arrived.data, decoded);
            (decoded.pages.iter()).for_each(|it| found(it.page, decoded.content(it, 1)));
            decoded.pages.len() + decoded.failed.len()
        });
    }

    /// The same for records as they are stored. No source may have a base.
    pub fn read_records(
        &mut self,
        tiers: &OwnerTiers,
        sources: Vec<Source>,
        mut found: impl FnMut(Page, &[u8]),
    ) {
        self.fetch(tiers, sources, Class::BestEffort, |open, arrived| {
            for wanted in &arrived.wanted {
                // One that cannot be read stays where it is.
                let _ = (open.decoder).with_record(wanted, &mut arrived.data, |_, record| {
                    found(wanted.page, record)
                });
            }
            arrived.wanted.len()
        });
    }

    /// `take` says how many pages a load has finished. If reading fails altogether, as for want of
    /// descriptors, the others are not found.
    fn fetch(
        &mut self,
        tiers: &OwnerTiers,
        sources: Vec<Source>,
        class: Class,
        take: impl FnMut(&mut Open, &mut Arrived) -> usize,
    ) {
        if sources.is_empty() {
            return;
        }
        if let Ok(mut open) = self.0.take().map_or_else(|| Open::new(tiers), Ok) {
            match open.fetch(sources, class, take) {
                Ok(()) => self.0 = Some(open),
                Err(_) => open.abandon(),
            }
        }
    }
}

impl Open {
    fn new(tiers: &OwnerTiers) -> io::Result<Self> {
        let keys = tiers.keys();
        Ok(Self {
            reader: Reader::new(&tiers.shared, &keys)?.in_background(),
            decoder: Decoder::new(tiers, &keys).in_background(),
            decoded: Decoded::new(MAX_LOAD_PAGES),
        })
    }

    fn fetch(
        &mut self,
        sources: Vec<Source>,
        class: Class,
        mut take: impl FnMut(&mut Self, &mut Arrived) -> usize,
    ) -> io::Result<()> {
        let (mut left, mut last_arrival) = (sources.len(), now());
        self.reader
            .prefetch(sources.into_iter().map(Wanted::from).collect());
        while left > 0 {
            match self.reader.advance(class)? {
                Some(mut arrived) => {
                    left -= take(self, &mut arrived);
                    self.reader.recycle(arrived);
                    last_arrival = now();
                }
                None if now() - last_arrival > STALLED_AFTER => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
                None => self.sleep()?,
            }
        }
        Ok(())
    }

    /// Leaves the reads in flight to a thread of their own. Their disks get no more until those have ended.
    fn abandon(mut self) {
        let stalls = Vec::from_iter(self.reader.busy_disks().map(|disk| disk.begin_stall()));
        let wait = move || drop((self, stalls));
        // With no thread to be had, this one waits.
        let _ = thread::Builder::new()
            .name("stalled-read".into())
            .spawn(wait);
    }

    fn sleep(&self) -> io::Result<()> {
        let due = self.reader.next_due().map(|due| due - now());
        let timeout = Timespec::try_from(due.unwrap_or(LONGEST_SLEEP).min(LONGEST_SLEEP)).ok();
        let mut sources = [
            PollFd::new(&self.reader, PollFlags::IN),
            PollFd::new(&**self.reader.wakeup(), PollFlags::IN),
        ];
        retry_on_intr(|| poll(&mut sources, timeout.as_ref()))?;
        if !sources[1].revents().is_empty() {
            self.reader.wakeup().drain();
        }
        Ok(())
    }
}
