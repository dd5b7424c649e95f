//! The threads of a tier that is too slow to be read on a fault thread.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rayon_core::{ThreadPool, ThreadPoolBuilder};

type Job = Box<dyn FnOnce() + Send>;

/// A thread pool that takes urgent jobs first.
pub struct Readers {
    pool: ThreadPool,
    jobs: Arc<Mutex<VecDeque<Job>>>,
}

impl Readers {
    pub fn new(name: &'static str, count: usize) -> io::Result<Self> {
        let builder = ThreadPoolBuilder::new().thread_name(move |_| name.into());
        Ok(Self {
            pool: builder
                .num_threads(count)
                .build()
                .map_err(io::Error::other)?,
            jobs: Arc::default(),
        })
    }

    pub fn spawn(&self, is_urgent: bool, job: impl FnOnce() + Send + 'static) {
        match is_urgent {
            true => self.jobs.lock().push_front(Box::new(job)),
            false => self.jobs.lock().push_back(Box::new(job)),
        }
        let jobs = Arc::clone(&self.jobs);
        self.pool.spawn(move || {
            let first = jobs.lock().pop_front();
            first.expect("there is a job for each turn")();
        });
    }
}
