//! The flags that choose among the cells of real programs.

use std::time::Duration;

use clap::ValueEnum;

use super::case::{Case, Pattern};
use super::side::{Class, Side};
use crate::kernel_settings::PageSize;

/// The fixed pools that are tried, in eighths of the RAM.
const POOL_EIGHTHS: [u64; 4] = [0, 1, 2, 4];

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "For real programs")]
pub struct Options {
    /// Run only these workloads [default: all]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    workload: Vec<Pattern>,
    /// Run only these sides beside the program alone: `kernel`, `kernel-4k`, `be`, `lc`, or a class
    /// with a fixed pool in MiB, as in `be:16` [default: the first four]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    side: Vec<Side>,
    /// Also run `be` with no pool, and with an eighth, a quarter and half of the RAM as its pool
    #[arg(long)]
    fixed_pools: bool,
    /// How long each of Ebb's cells runs, or each turn of `turns` [default: by the workload]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seconds: Option<u64>,
    /// Also have the simulator predict the time under Ebb
    #[arg(long)]
    pub predict: bool,
    /// Print a line for about every second of every cell
    #[arg(long, short)]
    pub verbose: bool,
}

impl Options {
    pub fn patterns(&self) -> &[Pattern] {
        match &self.workload[..] {
            [] => Pattern::value_variants(),
            chosen => chosen,
        }
    }

    pub fn time(&self) -> Option<Duration> {
        self.seconds.map(Duration::from_secs)
    }

    /// The sides of a case, the program alone aside.
    pub fn sides(&self, case: Case, kernel_pages: Option<PageSize>) -> Vec<Side> {
        let mut sides = self.side.clone();
        if sides.is_empty() {
            let sizes = kernel_pages.map_or(vec![PageSize::Huge, PageSize::Small], |it| vec![it]);
            sides.extend(sizes.into_iter().map(Side::Kernel));
            sides.extend(Class::ALL.map(Side::Ebb));
        }
        sides.retain(|&side| side != Side::Alone);
        if case.has_hard_disk {
            sides.retain(|side| !matches!(side, Side::Kernel(_)));
        }
        if self.fixed_pools {
            let pool = |eighths| Side::FixedPool(Class::BestEffort, case.ram_mib * eighths / 8);
            sides.extend(POOL_EIGHTHS.map(pool));
        }
        sides
    }

    /// The classes that are to run with default settings.
    pub fn classes(&self) -> Vec<Class> {
        let is_chosen =
            |class: &Class| self.side.is_empty() || self.side.contains(&Side::Ebb(*class));
        Class::ALL.into_iter().filter(is_chosen).collect()
    }
}
