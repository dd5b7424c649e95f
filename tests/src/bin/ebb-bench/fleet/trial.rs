//! Takes the fleet down the steps of RAM, under one pager.

use std::mem;
use std::time::Instant;

use anyhow::Result;

use super::host::Host;
use super::{Curve, Fleet, Point, Side, Software};
use crate::bench::Bench;
use crate::nested::{NestedGuest, Traffic};

struct Trial {
    fleet: Fleet,
    side: Side,
    host: Host,
    guests: Vec<NestedGuest>,
    start: Instant,
}

impl Fleet {
    /// A lack of RAM ends the curve. Anything else that goes wrong is an error.
    pub fn run(self, bench: &Bench, software: &Software, side: Side) -> Result<Curve> {
        let mut trial = Trial {
            start: Instant::now(),
            fleet: self,
            side,
            host: Host::boot(self, software, side)?,
            guests: Vec::new(),
        };
        let mut curve = Curve::new(side.label(), trial.start_guests(bench)?);
        trial.converge_ksm()?;
        for &ram_mib in self.steps_mib {
            bench.check_interrupt()?;
            match trial.step(ram_mib) {
                Ok(point) => curve.points.push(point),
                Err(error) => {
                    trial.say(&format!("{ram_mib} MiB: {error:#}"));
                    let cause = trial.host.shortage_behind(&error).ok_or(error)?;
                    curve.end = Some((ram_mib, cause));
                    break;
                }
            }
        }
        Ok(curve)
    }
}

impl Trial {
    /// Returns the RAM that the fleet takes while there is plenty.
    fn start_guests(&mut self, bench: &Bench) -> Result<u64> {
        for number in 0..self.fleet.guests {
            bench.check_interrupt()?;
            self.guests.push(self.host.start_guest(number)?);
            self.say(&format!("guest {number} has loaded its data"));
        }
        self.serve_round()?;
        let (used_mib, ram_mib) = (self.host.used_mib()?, self.host.ram_mib());
        self.say(&format!("the fleet takes {used_mib} of {ram_mib} MiB"));
        Ok(used_mib)
    }

    /// Until a whole scan adds less than a hundredth to what is merged.
    fn converge_ksm(&mut self) -> Result<()> {
        let mut merged_pages = self.merge_pages()?;
        while merged_pages > 0 {
            let before = mem::replace(&mut merged_pages, self.scan()?);
            if merged_pages < before + before / 100 {
                break;
            }
        }
        Ok(())
    }

    /// KSM merges a page on the scan after the one that first sees it. Ebb needs nothing.
    fn merge_pages(&mut self) -> Result<u64> {
        match self.side {
            Side::Ebb => Ok(0),
            Side::Kernel => self.scan().and_then(|_| self.scan()),
        }
    }

    fn scan(&mut self) -> Result<u64> {
        let pages = self.host.scan_with_ksm()?;
        self.say(&format!("after a scan, KSM saves {pages} pages"));
        Ok(pages)
    }

    fn step(&mut self, ram_mib: u64) -> Result<Point> {
        self.host.shrink_to(ram_mib)?;
        let ram = self.host.describe_ram()?;
        self.say(&format!("shrunk to {ram_mib} MiB; {ram}"));
        let start = Instant::now();
        while start.elapsed() < self.fleet.settling {
            self.serve_round()?;
        }
        // Pages that came back from swap are no longer shared.
        self.merge_pages()?;
        self.say("settled");

        let before = Traffic::read(&mut self.host.shell)?;
        let reads_before = self.host.guest_reads()?;
        self.serve_round()?;
        let guest_reads = self.host.guest_reads()? - reads_before;
        let total = Traffic::read(&mut self.host.shell)?;
        let (round, ram) = (total - before, self.host.describe_ram()?);
        let requests = self.fleet.requests_a_round();
        self.say(&format!(
            "{ram_mib} MiB: {requests} requests, {} waits for the disk, {} faults from the pool, \
             {guest_reads} reads by guests, {:.1} MiB written, {:.1} since the start; {ram}",
            round.disk_waits,
            round.pool_faults,
            round.written_mib(),
            total.written_mib()
        ));
        let rate = |count: u64| 1000.0 * count as f64 / requests as f64;
        let rates = [round.pool_faults, round.disk_waits, guest_reads].map(rate);
        Ok(Point {
            ram_mib: ram_mib as f64,
            lost_millis: self.side.prices().millis(rates),
            pool_fault_rate: rates[0],
            wait_rate: rates[1],
            guest_read_rate: rates[2],
            written_mib: total.written_mib(),
        })
    }

    /// All guests work at once.
    fn serve_round(&mut self) -> Result<()> {
        let shell = &mut self.host.shell;
        for (number, guest) in self.guests.iter().enumerate() {
            guest.type_line(shell, &self.fleet.requests_of(number).to_string())?;
        }
        let mut guests = self.guests.iter();
        guests.try_for_each(|guest| guest.expect(shell, "served"))
    }

    fn say(&self, news: &str) {
        let seconds = self.start.elapsed().as_secs();
        eprintln!("fleet, {}, {seconds} s: {news}", self.side.label());
    }
}
