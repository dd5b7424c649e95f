//! The round trip by which a front end says that it has carried out all earlier orders, and is ready
//! for eviction.
//!
//! A VM is asked when it attaches, since an agent is not ready until its filter is in place. After
//! that only the unprivileged pin check asks.

use std::io;
use std::thread;
use std::time::Duration;

use ebb_protocol::plugin::Order;

use crate::engine::holds::Hold;
use crate::engine::session::Session;
use crate::sys::clock::now;

const MAX_OBSTACLE_CHARS: usize = 512;

/// A VMM that takes longer is stopped, or stuck.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Barrier {
    last_id: u64,
    is_pending: bool,
    has_passed: bool,
}

impl Barrier {
    pub fn is_pending(&self) -> bool {
        self.is_pending
    }

    /// From now on, the answer to an earlier one counts for nothing.
    pub fn order(&mut self, session: &Session) -> io::Result<()> {
        (self.last_id, self.is_pending, self.has_passed) = (self.last_id + 1, true, false);
        session.channel.send(&Order::Barrier { id: self.last_id })
    }

    /// Whether the last one has passed. An obstacle in its answer holds the VM.
    pub fn has_passed(&mut self, session: &Session) -> bool {
        let answer = session.barrier.lock().take();
        if let Some((_, obstacle)) = answer.filter(|(id, _)| *id == self.last_id && self.is_pending)
        {
            (self.is_pending, self.has_passed) = (false, obstacle.is_none());
            let cause = obstacle.map(|text| text.chars().take(MAX_OBSTACLE_CHARS).collect());
            session.set_hold(Hold::FrontEnd, cause);
        }
        self.has_passed
    }

    /// Orders one, and returns whether it passed in time.
    pub fn wait(&mut self, session: &Session) -> io::Result<bool> {
        self.order(session)?;
        let deadline = now() + TIMEOUT;
        while !self.has_passed(session) && self.is_pending && now() < deadline {
            thread::park_timeout(deadline - now());
        }
        Ok(self.has_passed)
    }
}
