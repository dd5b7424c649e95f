//! Makes the transactions, and remembers what each record should hold.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use crate::command::{self, Job};
use crate::heap;
use crate::order::{Order, Random, scramble};
use crate::protocol::{SCAN_BATCHES, SCAN_PERIOD, TRANSACTIONS, VISITS, Workload};
use crate::store::Store;

/// One transaction in this many updates the last record that it read.
const UPDATE_ODDS: u64 = 5;
/// One visit of the hot workload in this many goes anywhere.
const STRAY_ODDS: u64 = 1000;
/// No program's records are smaller on average.
const LEAST_RECORD_BYTES: usize = 512;

pub struct Client {
    store: Box<dyn Store>,
    /// Kept apart from the records, so that a stale record is noticed.
    versions: Vec<u8>,
    random: Random,
    zipf: Order,
    hot_third: u64,
    scan_batches: u64,
    errors: u64,
    digest: u64,
}

impl Client {
    /// Inserts records until the heap takes `bytes`.
    pub fn load(mut store: Box<dyn Store>, bytes: usize, seed: u64) -> Self {
        let mut versions = Vec::with_capacity(bytes / LEAST_RECORD_BYTES);
        for id in (0..).take_while(|_| heap::peak_bytes() < bytes) {
            store.insert(id);
            versions.push(0);
        }
        store.finish_loading();
        let zipf = Job::new(command::Workload::Zipf);
        Self {
            store,
            random: Random::new(!seed),
            zipf: Order::new(&zipf, versions.len() as u64, seed),
            versions,
            hot_third: 0,
            scan_batches: 0,
            errors: 0,
            digest: 0,
        }
    }

    pub fn errors(&self) -> u64 {
        self.errors
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn move_hot_set(&mut self) {
        self.hot_third = (self.hot_third + 1) % 3;
    }

    pub fn check_all(&mut self) {
        self.scan(0..self.records());
    }

    pub fn run_batch(&mut self, workload: Workload) {
        for _ in 0..TRANSACTIONS {
            self.transact(workload);
        }
        if workload == Workload::Scan {
            let step = self.scan_batches % SCAN_PERIOD;
            self.scan_batches += 1;
            if step < SCAN_BATCHES {
                let edge = |step| self.records() * step / SCAN_BATCHES;
                self.scan(edge(step)..edge(step + 1));
            }
        }
    }

    fn records(&self) -> u64 {
        self.versions.len() as u64
    }

    fn transact(&mut self, workload: Workload) {
        self.expect(|store, _| store.begin());
        let mut last = 0;
        for _ in 0..VISITS {
            let record = self.choose(workload);
            last = self.read(record);
        }
        if self.random.below(UPDATE_ODDS) == 0 {
            let version = self.versions[last as usize];
            self.expect(|store, _| store.update(last, version));
            self.versions[last as usize] = version.wrapping_add(1);
        }
        self.expect(|store, _| store.commit());
    }

    fn choose(&mut self, workload: Workload) -> u64 {
        let records = self.records();
        if workload == Workload::Zipf {
            self.zipf.next_page()
        } else if self.random.below(STRAY_ODDS) == 0 {
            self.random.below(records)
        } else {
            self.hot_third * (records / 3) + self.random.below(records / 3)
        }
    }

    fn scan(&mut self, records: Range<u64>) {
        self.expect(|store, _| store.begin());
        for record in records {
            self.read(record);
        }
        self.expect(|store, _| store.commit());
    }

    /// Returns the record's id.
    fn read(&mut self, record: u64) -> u32 {
        let id = record.try_into().expect("ids have 32 bits");
        self.digest = scramble(self.digest ^ record);
        self.expect(|store, versions| store.read(id, versions));
        id
    }

    fn expect(&mut self, step: impl FnOnce(&mut dyn Store, &[u8]) -> bool) {
        if !step(&mut *self.store, &self.versions) {
            self.errors += 1;
        }
    }
}
