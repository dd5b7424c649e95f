//! Fetches records from remote RAM, on the remote's own threads.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, mpsc};

use super::reads::Load;
use crate::sys::bell::Bell;
use crate::tiers::remote::vault::{ValueId, Vault};
use crate::tiers::remote::{Found, Remote};

pub type Answer = Result<Found, String>;

/// An answer, and its load's ticket.
type Numbered = (u64, Answer);

pub struct Fetches {
    vault: Arc<Vault>,
    /// Rings when an answer has come.
    pub bell: Arc<Bell>,
    pending: HashMap<u64, Load>,
    tickets: u64,
    answers: (mpsc::Sender<Numbered>, mpsc::Receiver<Numbered>),
}

impl Fetches {
    pub fn new(vault: Arc<Vault>) -> io::Result<Self> {
        Ok(Self {
            vault,
            bell: Arc::new(Bell::new()?),
            pending: HashMap::new(),
            tickets: 0,
            answers: mpsc::channel(),
        })
    }

    pub fn in_flight(&self) -> usize {
        self.pending.len()
    }

    pub fn start(&mut self, remote: &Arc<Remote>, load: Load) {
        let mut ids: Vec<ValueId> = load
            .wanted
            .iter()
            .filter_map(|wanted| wanted.remote)
            .collect();
        let (vault, bell, answers) = (
            Arc::clone(&self.vault),
            Arc::clone(&self.bell),
            self.answers.0.clone(),
        );
        self.tickets += 1;
        let ticket = self.tickets;
        remote.submit(load.is_demand, move |remote| {
            // Nobody listens if the session has ended.
            let _ = answers.send((ticket, remote.get(&vault, &mut ids)));
            bell.ring();
        });
        self.pending.insert(ticket, load);
    }

    pub fn next_answer(&mut self) -> Option<(Load, Answer)> {
        let (ticket, answer) = self.answers.1.try_recv().ok()?;
        Some((self.pending.remove(&ticket)?, answer))
    }

    pub fn loads_mut(&mut self) -> impl Iterator<Item = &mut Load> {
        self.pending.values_mut()
    }
}
