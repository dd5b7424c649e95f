//! Finds the kernel's best setting for a row, among those that a VMM may choose for itself.

use std::fmt;
use std::process::Command;

use anyhow::Result;

use crate::bench::Bench;
use crate::fixture::Shape;
use crate::row::Series;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum PageSize {
    Huge,
    Small,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    Normal,
    Random,
    Sequential,
}

/// How the guest's private RAM is mapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    pub page_size: PageSize,
    pub advice: Advice,
}

impl Setting {
    pub fn vmm(self, shape: Shape) -> Command {
        let mut vmm = shape.private_vmm();
        vmm.arg(format!("--page-size={:?}", self.page_size).to_lowercase());
        vmm.arg(format!("--advice={:?}", self.advice).to_lowercase());
        vmm
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.page_size {
            PageSize::Huge => "kernel, huge pages",
            PageSize::Small => "kernel, 4 KiB pages",
        })?;
        f.write_str(match self.advice {
            Advice::Normal => "",
            Advice::Random => ", MADV_RANDOM",
            Advice::Sequential => ", MADV_SEQUENTIAL",
        })
    }
}

#[derive(Clone, Copy)]
pub enum Contender<Side> {
    Kernel(Setting),
    Other(Side),
}

/// The kernel's trials, for each setting that is still in the running.
pub struct KernelTrials<T>(Vec<(Setting, Vec<T>)>);

impl<T> KernelTrials<T> {
    /// A series for each setting, the least first.
    pub fn ranked(&self, series: impl Fn(String, &[T]) -> Series) -> Vec<Series> {
        let of_setting =
            |(setting, trials): &(Setting, Vec<T>)| series(setting.to_string(), trials);
        let mut ranked: Vec<_> = self.0.iter().map(of_setting).collect();
        ranked.sort_by(|a, b| a.median().total_cmp(&b.median()));
        ranked
    }

    fn keep_best_of_each_page_size(&mut self, cost: fn(&T) -> f64) {
        let key = |entry: &(Setting, Vec<T>)| (entry.0.page_size as u8, cost(&entry.1[0]));
        self.0.sort_by(|a, b| {
            let ((a_size, a_cost), (b_size, b_cost)) = (key(a), key(b));
            a_size.cmp(&b_size).then(a_cost.total_cmp(&b_cost))
        });
        self.0.dedup_by_key(|entry| entry.0.page_size);
    }
}

impl Bench {
    /// As [`Bench::interleave`], with the kernel as further sides.
    ///
    /// The first repetition tries both page sizes with no advice and with each of `advice`. The
    /// others keep, for each page size, the advice with the least `cost`.
    pub fn against_kernel<Side: Copy, T, const N: usize>(
        &self,
        sides: [Side; N],
        advice: &[Advice],
        cost: fn(&T) -> f64,
        mut trial: impl FnMut(Contender<Side>, u64) -> Result<T>,
    ) -> Result<([Vec<T>; N], KernelTrials<T>)> {
        let mut others = sides.map(|_| Vec::new());
        let settings = self.kernel_settings(advice).into_iter();
        let mut kernel = KernelTrials(settings.map(|setting| (setting, Vec::new())).collect());
        for (first, seed) in (1..=self.repetitions).enumerate() {
            let of_kernel = kernel.0.iter_mut();
            let of_kernel = of_kernel.map(|(setting, all)| (Contender::Kernel(*setting), all));
            let of_others = sides.map(Contender::Other).into_iter().zip(&mut others);
            let mut turns: Vec<_> = of_others.chain(of_kernel).collect();
            let first = first % turns.len();
            turns.rotate_left(first);
            for (contender, results) in turns {
                self.check_interrupt()?;
                results.push(trial(contender, seed)?);
            }
            kernel.keep_best_of_each_page_size(cost);
        }
        Ok((others, kernel))
    }

    fn kernel_settings(&self, advice: &[Advice]) -> Vec<Setting> {
        let plain = |page_size| Setting {
            page_size,
            advice: Advice::Normal,
        };
        if let Some(page_size) = self.kernel_pages {
            return vec![plain(page_size)];
        }
        let mut settings = Vec::new();
        for page_size in [PageSize::Huge, PageSize::Small] {
            settings.push(plain(page_size));
            settings.extend(advice.iter().map(|&advice| Setting { page_size, advice }));
        }
        settings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_setting_comes_first_and_poor_advice_is_tried_once() -> Result<()> {
        let bench = Bench {
            repetitions: 3,
            is_quick: true,
            ..Bench::default()
        };
        let mut trials = 0;
        let trial = |contender, _| {
            trials += 1;
            Ok(match contender {
                Contender::Kernel(Setting { page_size, advice }) => match (page_size, advice) {
                    (PageSize::Small, Advice::Random) => 1.0,
                    (PageSize::Huge, Advice::Normal) => 2.0,
                    _ => 3.0,
                },
                Contender::Other(()) => 0.0,
            })
        };
        let ([ebb], kernel) = bench.against_kernel([()], &[Advice::Random], |it| *it, trial)?;
        let ranked = kernel.ranked(Series::plain);
        let labels: Vec<_> = ranked.iter().map(|series| &series.label).collect();
        let best = "kernel, 4 KiB pages, MADV_RANDOM";
        assert_eq!(labels, [best, "kernel, huge pages"]);
        assert_eq!((ebb.len(), trials), (3, 5 + 3 + 3));
        Ok(())
    }
}
