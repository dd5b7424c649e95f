//! The passes that a guest makes in a trial. The last is timed, and the others come before it.

use std::collections::HashSet;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::{Job, Visit};
use tempfile::NamedTempFile;

pub struct Plan {
    pub rehearsals: Vec<Job>,
    pub timed: Job,
    /// How many different pages the timed pass visits.
    pub timed_pages: u64,
    visit_list: Option<NamedTempFile>,
}

impl Plan {
    /// `job` must visit each of `pages` once.
    pub fn repeating(job: Job, pages: u64, rehearsals: usize) -> Self {
        Self {
            rehearsals: vec![job; rehearsals],
            timed: job,
            timed_pages: pages,
            visit_list: None,
        }
    }

    /// `job` must be a replay.
    pub fn replaying(job: Job, passes: &[Vec<Visit>]) -> Result<Self> {
        let (timed, rehearsals) = passes.split_last().context("there is no pass")?;
        let job_of = |pass: &Vec<Visit>| job.ops(pass.len() as u64);
        let pages: HashSet<_> = timed.iter().map(|visit| visit.page()).collect();
        let file = NamedTempFile::with_prefix("ebb-visits-")?;
        let bytes = passes.iter().flatten().flat_map(|it| it.0.to_le_bytes());
        fs::write(&file, bytes.collect::<Vec<_>>())?;
        Ok(Self {
            rehearsals: rehearsals.iter().map(job_of).collect(),
            timed: job_of(timed),
            timed_pages: pages.len() as u64,
            visit_list: Some(file),
        })
    }

    /// Gives `ebb-test-vmm` what the guest needs to follow this plan.
    pub fn equip(&self, mut vmm: Command) -> Command {
        if let Some(file) = &self.visit_list {
            vmm.arg("--visits").arg(file.path());
        }
        vmm
    }
}
