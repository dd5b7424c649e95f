//! What the VMM does when a real program ends a batch.

use anyhow::Result;
use ebb_programs::TICK;
use ebb_tests::guest::program::TIMES_MARK;

use crate::batch_reclaimer::BatchReclaimer;

/// Times are held back until the guest next speaks, so that no other process wakes for each batch.
pub struct Batches {
    ticks: Vec<u32>,
    reclaimer: Option<BatchReclaimer>,
}

impl Batches {
    pub fn new(reclaimer: Option<BatchReclaimer>) -> Self {
        let ticks = Vec::new();
        Self { ticks, reclaimer }
    }

    pub fn end_one(&mut self, ticks: u32) -> Result<()> {
        self.ticks.push(ticks);
        let reclaimer = self.reclaimer.as_mut();
        reclaimer.map_or(Ok(()), |it| it.after_batch(TICK * ticks))
    }

    pub fn print(&mut self) {
        if !self.ticks.is_empty() {
            let ticks: Vec<_> = self.ticks.drain(..).map(|it| it.to_string()).collect();
            println!("{TIMES_MARK} {}", ticks.join(" "));
        }
    }
}
