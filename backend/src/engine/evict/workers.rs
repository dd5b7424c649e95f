//! Writes a batch of victims back, on several threads if it is large.
//!
//! While the evictor checks one part for pins, the workers compress and write the parts before it. All
//! are done before any victim is chosen or any record moved.

use std::io;
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use ebb_policy::Page;
use parking_lot::Mutex;

use super::write_back::WriteBack;
use crate::engine::Error;
use crate::engine::session::Session;

/// Two keep a disk busy, and the third compresses meanwhile.
const HELPERS: usize = 3;

/// How many victims a worker takes at a time.
const TASK_PAGES: usize = 256;

/// Why some victims had to stay, if any did.
pub type Outcome = io::Result<Option<Error>>;

pub struct Workers<'a> {
    session: &'a Session,
    /// The evictor's own.
    pub own: WriteBack<'a>,
    helpers: Vec<WriteBack<'a>>,
}

impl<'a> Workers<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            session,
            own: WriteBack::new(session),
            helpers: Vec::new(),
        }
    }

    /// Gives the buffers back to the host.
    pub fn shrink(&mut self) {
        self.own = WriteBack::new(self.session);
        self.helpers.clear();
    }

    /// Evicts the victims that `next_part` gives, until it gives `None`. The helpers take part if the
    /// batch `is_shared`.
    pub fn evict(
        &mut self,
        is_shared: bool,
        mut next_part: impl FnMut(&mut WriteBack<'a>) -> io::Result<Option<Vec<Page>>>,
    ) -> Outcome {
        let count = HELPERS * usize::from(is_shared);
        while self.helpers.len() < count {
            self.helpers.push(WriteBack::new(self.session));
        }
        let (sender, tasks) = channel();
        let (tasks, task_pages) = (
            &Mutex::new(tasks),
            if is_shared { TASK_PAGES } else { usize::MAX },
        );
        thread::scope(|scope| {
            // If no thread can be had, the evictor does it all.
            let start = |helper| thread::Builder::new().spawn_scoped(scope, || work(helper, tasks));
            let threads = Vec::from_iter(self.helpers.iter_mut().take(count).flat_map(start));
            while let Some(victims) = next_part(&mut self.own)? {
                for task in victims.chunks(task_pages) {
                    sender.send(task.to_vec()).expect("the receiver is here");
                }
            }
            drop(sender);
            let own = work(&mut self.own, tasks);
            threads.into_iter().fold(own, |outcome, thread| {
                let other = thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                Ok(outcome?.or(other?))
            })
        })
    }
}

fn work(worker: &mut WriteBack<'_>, tasks: &Mutex<Receiver<Vec<Page>>>) -> Outcome {
    let (next, mut error) = (|| tasks.lock().recv(), None);
    while let Ok(victims) = next() {
        error = worker.evict(&victims)?.or(error);
    }
    Ok(error)
}
