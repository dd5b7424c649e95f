//! Reads whole stored pages for the evictor, which waits for them. Their reads are in flight together.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ebb_policy::{Class, Page};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use super::{Decoded, Decoder, MAX_LOAD_PAGES, Reader, Wanted};
use crate::store::{Keys, VmTiers};
use crate::sys::clock::now;

const LONGEST_SLEEP: Duration = Duration::from_millis(10);

pub struct Fetcher {
    reader: Reader,
    decoder: Decoder,
    decoded: Decoded,
}

impl Fetcher {
    pub fn new(tiers: &VmTiers, keys: &Arc<Keys>) -> io::Result<Self> {
        Ok(Self {
            reader: Reader::new(&tiers.shared, keys)?,
            decoder: Decoder::new(tiers, keys),
            decoded: Decoded::new(MAX_LOAD_PAGES),
        })
    }

    /// Passes each page that can be read, and is verified, to `found`.
    pub fn fetch(
        &mut self,
        wanted: Vec<Wanted>,
        class: Class,
        mut found: impl FnMut(Page, &[u8]),
    ) -> io::Result<()> {
        let mut left = wanted.len();
        self.reader.prefetch(wanted);
        while left > 0 {
            let Some(mut arrived) = self.reader.advance(class)? else {
                self.sleep()?;
                continue;
            };
            let decoded = &mut self.decoded;
            self.decoder
                .decode(&arrived.wanted, &mut arrived.data, decoded);
            left -= decoded.pages.len() + decoded.failed.len();
            (decoded.pages.iter()).for_each(|it| found(it.page, decoded.content(it, 1)));
            self.reader.recycle(arrived);
        }
        Ok(())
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
