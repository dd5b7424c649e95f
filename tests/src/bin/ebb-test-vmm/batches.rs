//! What the VMM does when a real program ends a batch.

use std::time::Duration;

use anyhow::Result;
use ebb_programs::TICK;
use ebb_tests::core_speed;
use ebb_tests::guest::program::TIMES_MARK;

use crate::batch_reclaimer::BatchReclaimer;

/// Times are held back until the guest next speaks, so that no other process wakes for each batch.
pub struct Batches {
    ticks: Vec<u32>,
    reclaimer: Option<BatchReclaimer>,
    full_speed: Option<Duration>,
}

impl Batches {
    pub fn new(reclaimer: Option<BatchReclaimer>, full_speed: Option<Duration>) -> Self {
        Self {
            ticks: Vec::new(),
            reclaimer,
            full_speed,
        }
    }

    pub fn end_one(&mut self, ticks: u32) -> Result<()> {
        self.ticks.push(ticks);
        if let Some(reclaimer) = &mut self.reclaimer {
            reclaimer.after_batch(TICK * ticks)?;
        }
        if let Some(full_speed) = self.full_speed {
            core_speed::wait_for(full_speed);
        }
        Ok(())
    }

    pub fn print(&mut self) {
        if !self.ticks.is_empty() {
            let ticks: Vec<_> = self.ticks.drain(..).map(|it| it.to_string()).collect();
            println!("{TIMES_MARK} {}", ticks.join(" "));
        }
    }
}
