//! Reads from a tier that has threads of its own for that.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, mpsc};

use ebb_policy::{PAGE_BYTES, Page};

use super::{Load, Wanted};
use crate::store::{Error, Keys, Tier};
use crate::sys::wakeup::Wakeup;

/// The records that were found, by the names that their owner knows them as.
pub type Answer = Result<HashMap<Page, Vec<u8>>, Error>;

/// An answer, and its load's ticket.
type Numbered = (u64, Answer);

pub struct ThreadedReads {
    keys: Arc<Keys>,
    /// Is woken when an answer has come.
    pub wakeup: Arc<Wakeup>,
    pending: HashMap<u64, Load>,
    tickets: u64,
    answers: (mpsc::Sender<Numbered>, mpsc::Receiver<Numbered>),
}

impl ThreadedReads {
    pub fn new(keys: Arc<Keys>) -> io::Result<Self> {
        Ok(Self {
            keys,
            wakeup: Arc::new(Wakeup::new()?),
            pending: HashMap::new(),
            tickets: 0,
            answers: mpsc::channel(),
        })
    }

    pub fn in_flight(&self) -> usize {
        self.pending.len()
    }

    /// Returns false, and does nothing, if the tier has no such threads.
    pub fn start(&mut self, tier: &Arc<dyn Tier>, wanted: &[Wanted], is_demand: bool) -> bool {
        let Some(readers) = tier.readers() else {
            return false;
        };
        self.tickets += 1;
        let (ticket, addresses) = (
            self.tickets,
            Vec::from_iter(wanted.iter().flat_map(Wanted::source)),
        );
        let shared_keys = wanted[0].store().map(|store| store.space().keys());
        let (tier, keys) = (
            Arc::clone(tier),
            shared_keys.unwrap_or_else(|| Arc::clone(&self.keys)),
        );
        let (answers, wakeup) = (self.answers.0.clone(), Arc::clone(&self.wakeup));
        readers.spawn(is_demand, move || {
            let mut records = HashMap::new();
            let mut keep = |page, record: &[u8]| drop(records.insert(page, record.to_vec()));
            let outcome = tier.read(&keys, &addresses, &mut [0; PAGE_BYTES], &mut keep);
            // Nobody listens if the session has ended.
            let _ = answers.send((ticket, outcome.map(|()| records)));
            wakeup.wake();
        });
        self.pending
            .insert(ticket, Load::in_ram(wanted.to_vec(), is_demand));
        true
    }

    pub(super) fn next_answer(&mut self) -> Option<(Load, Answer)> {
        let (ticket, answer) = self.answers.1.try_recv().ok()?;
        Some((self.pending.remove(&ticket)?, answer))
    }

    pub(super) fn loads_mut(&mut self) -> impl Iterator<Item = &mut Load> {
        self.pending.values_mut()
    }
}
