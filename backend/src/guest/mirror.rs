//! A helper process's view of a VM's memory.
//!
//! Pages come in through the VMM. A mirror is protected wherever the VMM's view is, so a write through
//! either is noticed, and its own faults are served like the VMM's.

use std::io;

use ebb_policy::{Page, PageRange};
use ebb_protocol::plugin::Channel;

use super::region::Window;
use crate::sys::process::Process;
use crate::sys::userfault::{Request, Userfault, VmmAddress};

pub struct Mirror {
    pub process: Process,
    pub userfault: Userfault,
    pub windows: Vec<Window>,
    /// Closes with the mirror, which tells the helper's assistant to report again.
    pub _channel: Channel,
}

impl Mirror {
    pub fn page_at(&self, address: VmmAddress) -> Option<Page> {
        self.windows
            .iter()
            .find_map(|window| window.page_at(address))
    }

    /// Makes a request for each mapped part of `pages`. A helper that has ended needs none.
    pub fn apply(&self, pages: PageRange, request: Request) -> io::Result<()> {
        for window in &self.windows {
            match window.apply(pages, &self.userfault, request) {
                Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }
}
