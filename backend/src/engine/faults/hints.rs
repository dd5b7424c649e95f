//! Starts a load on an early hint, before its fault has arrived.

use std::io;

use ebb_policy::Page;
use ebb_policy::frames::FrameMap;
use ebb_policy::pager::{Access, Fault};

use super::FaultThread;
use crate::sabotage::is_taken_out;
use crate::sys::clock::now;
use crate::sys::tracepoint::Recording;

#[derive(Default)]
pub struct Hints {
    /// One for each vCPU.
    pub recordings: Vec<Recording>,
    pub frames: FrameMap,
}

impl Hints {
    fn next_page(&mut self) -> Option<Page> {
        let mut frames = self.recordings.iter_mut().flatten();
        frames.find_map(|frame| self.frames.handle_hint(frame))
    }

    /// Those that came while the thread slept are no longer early, and only teach the layout.
    pub fn skip(&mut self) {
        while self.next_page().is_some() {}
    }
}

impl FaultThread<'_> {
    /// Returns whether a load has begun.
    pub(super) fn follow_hints(&mut self) -> io::Result<bool> {
        let mut has_begun = false;
        while let Some(page) = self.hints.next_page() {
            let page = Page(page.0 ^ u32::from(is_taken_out!("true-hints")));
            // Retries have their pauses.
            if self.installer.has_failures() {
                continue;
            }
            let (mut pager, read_at) = (self.session.vm.pager(), now());
            if let Some(load) = pager.handle_hint(page, read_at) {
                let fault = Fault {
                    page,
                    access: Access::Write,
                    read_at,
                };
                self.load(fault, true, &load, pager)?;
                self.session.vm.monitor().trace([page], true, read_at);
                has_begun = true;
            }
        }
        Ok(has_begun)
    }
}
