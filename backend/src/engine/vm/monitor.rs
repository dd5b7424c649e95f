//! What a VM's threads tell the operator and the watchdog. No paging decision depends on it.

use std::fmt::Write;
use std::mem;

use ebb_policy::pager::{Access, Fault};
use ebb_policy::{Class, Page, Tier, Time};

use super::latency::{Histograms, Latencies};
use crate::engine::Error;
use crate::store;

/// A trace that nobody collects stops growing here.
const MAX_TRACE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Monitor {
    latencies: Latencies,
    /// Events since `ebb trace` last looked.
    trace: Option<String>,
    /// Why victims cannot be stored, and why a page cannot be read.
    write_error: Option<Error>,
    read_error: Option<store::Error>,
    /// The fault on a stored page that has waited longest. Retries count from its first try.
    oldest_wait: Option<Fault>,
    /// When bringing every page back, which the VMM is waiting for, last got further.
    vmm_waits_since: Option<Time>,
    /// Set by the watchdog when it wakes threads whose faults were lost.
    logs_next_fault: bool,
}

impl Monitor {
    /// Forgets what an earlier session left.
    pub fn reset(&mut self) {
        (self.write_error, self.read_error) = (None, None);
        (self.oldest_wait, self.vmm_waits_since) = (None, None);
    }

    /// Returns whether the fault should be logged.
    pub fn handle_fault(&mut self, fault: Fault) -> bool {
        self.trace([fault.page], fault.access != Access::Read, fault.read_at);
        mem::take(&mut self.logs_next_fault)
    }

    pub fn log_next_fault(&mut self) {
        self.logs_next_fault = true;
    }

    pub fn begin_wait(&mut self, fault: Fault) {
        self.oldest_wait.get_or_insert(fault);
    }

    pub fn finish_wait(&mut self, fault: &Fault, class: Class, tier: Tier, now: Time) {
        self.latencies.record(class, tier, fault.read_at, now);
    }

    pub fn set_oldest_wait(&mut self, fault: Option<Fault>) {
        self.oldest_wait = fault;
    }

    pub fn oldest_wait(&self) -> Option<Fault> {
        self.oldest_wait
    }

    pub fn set_vmm_wait(&mut self, since: Option<Time>) {
        self.vmm_waits_since = since;
    }

    pub fn vmm_waits_since(&self) -> Option<Time> {
        self.vmm_waits_since
    }

    /// Returns the one before.
    pub fn set_write_error(&mut self, error: Option<Error>) -> Option<Error> {
        mem::replace(&mut self.write_error, error)
    }

    pub fn write_error(&self) -> Option<Error> {
        self.write_error.clone()
    }

    pub fn set_read_error(&mut self, error: Option<store::Error>) {
        self.read_error = error;
    }

    pub fn read_error(&self) -> Option<Error> {
        self.read_error.clone().map(Error::Store)
    }

    pub fn report_latencies(&mut self, totals: &mut Histograms) {
        self.latencies.report(totals);
    }

    pub fn recent_p99_ns(&mut self, now: Time) -> Option<u64> {
        self.latencies.recent_p99_ns(now)
    }

    /// Returns false if a trace is under way already.
    pub fn begin_trace(&mut self) -> bool {
        self.trace.is_none() && self.trace.replace(String::new()).is_none()
    }

    pub fn take_trace(&mut self) -> String {
        self.trace.as_mut().map(mem::take).unwrap_or_default()
    }

    pub fn end_trace(&mut self) {
        self.trace = None;
    }

    pub fn trace(&mut self, pages: impl IntoIterator<Item = Page>, is_write: bool, now: Time) {
        if let Some(trace) = self.trace.as_mut().filter(|it| it.len() < MAX_TRACE_BYTES) {
            let access = if is_write { 'w' } else { 'r' };
            for page in pages {
                // Writing to a string cannot fail.
                let _ = writeln!(trace, "{} {access} {}", now.0, page.0);
            }
        }
    }
}
