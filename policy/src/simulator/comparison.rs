//! Each technique on and off, on a scenario that calls for it.

use std::fmt::{self, Display, Formatter};

use super::{Report, Scenario, Technique, host};

/// What is measured, in the first group of VMs or on the host.
#[derive(Clone, Copy)]
struct Measure(&'static str, fn(&Report) -> f64);

const SWAP_INS: Measure = Measure("swap-ins", |report| report.groups[0].swap_ins as f64);
const SWAP_OUTS: Measure = Measure("swap-outs", |report| report.groups[0].swap_outs as f64);
const FAULTS: Measure = Measure("faults", |report| report.groups[0].faults as f64);
const P99: Measure = Measure("LC p99, µs", |report| report.groups[0].p99_us() as f64);
const STALL: Measure = Measure("stall, %", |report| 100.0 * report.groups[0].stall_ratio());
const SECONDS: Measure = Measure("run time, s", |report| report.elapsed.as_secs_f64());
const LC_ON_DISK: Measure = Measure("LC share of disk, %", |report| {
    let all: u64 = report.groups.iter().map(|group| group.disk_pages).sum();
    100.0 * report.groups[0].disk_pages as f64 / all.max(1) as f64
});
const SSD_WRITES: Measure = Measure("SSD share of writes, %", |report| {
    100.0 * (1.0 - report.hdd_write_share())
});
const CLEANING: Measure = Measure("cleaned over stored", |report| {
    report.ssd.unwrap_or_default().cleaning_ratio()
});
const DISCARDS: Measure = Measure("discards", |report| {
    let flash = report.ssd.and_then(|ssd| ssd.flash);
    flash.unwrap_or_default().discards as f64
});

const TRIALS: [(Technique, &str, &[Measure]); 10] = [
    (Technique::Reuse, "skewed", &[SWAP_INS]),
    (Technique::Reuse, "hotspot", &[SWAP_INS]),
    (
        Technique::CleanPreference,
        "read-mostly",
        &[SWAP_OUTS, SWAP_INS],
    ),
    (Technique::Priority, "neighbours", &[P99, LC_ON_DISK]),
    (Technique::StallControl, "bounded", &[STALL]),
    (Technique::Strides, "stride", &[FAULTS, SECONDS]),
    (Technique::Sequences, "chain", &[FAULTS, SECONDS]),
    (Technique::Placement, "sweep", &[SSD_WRITES, SECONDS]),
    (Technique::CostBenefit, "full-ssd", &[CLEANING]),
    (Technique::DiscardMerging, "stride", &[DISCARDS, SECONDS]),
];

/// One measure of one scenario, with a technique on and off. Lower is better.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Effect {
    /// What was turned off.
    pub technique: Technique,
    /// The built-in scenario.
    pub scenario: &'static str,
    /// What was measured, and its unit.
    pub measure: &'static str,
    /// With the technique.
    pub on: f64,
    /// Without it.
    pub off: f64,
}

/// What each technique is worth in simulation. It prints as a Markdown table.
#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    /// In the order of [`Technique`].
    pub effects: Vec<Effect>,
}

impl Comparison {
    /// Runs each trial twice, which takes a few seconds.
    pub fn run() -> Self {
        let mut effects = Vec::new();
        for (technique, name, measures) in TRIALS {
            let scenario = Scenario::built_in(name).expect("trials name built-in scenarios");
            let on = host::simulate(&scenario);
            let off = host::simulate(&scenario.without(technique));
            effects.extend(measures.iter().map(|&Measure(measure, value)| Effect {
                technique,
                scenario: name,
                measure,
                on: value(&on),
                off: value(&off),
            }));
        }
        Self { effects }
    }
}

impl Display for Comparison {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let figure = |value: f64| format!("{value:.*}", if value.fract() == 0.0 { 0 } else { 2 });
        let mut row = |[technique, scenario, measure, on, off, change]: [&str; 6]| {
            write!(f, "| {technique:<16} | {scenario:<11} | {measure:<22} ")?;
            writeln!(f, "| {on:>7} | {off:>7} | {change:>6} |")
        };
        row([
            "technique",
            "scenario",
            "simulated measure",
            "on",
            "off",
            "change",
        ])?;
        row(["---", "---", "---", "--:", "--:", "--:"])?;
        for effect in &self.effects {
            let change = if effect.off > 0.0 {
                format!("{:+.0}%", 100.0 * (effect.on / effect.off - 1.0))
            } else {
                String::new()
            };
            let (on, off) = (figure(effect.on), figure(effect.off));
            row([
                effect.technique.name(),
                effect.scenario,
                effect.measure,
                &on,
                &off,
                &change,
            ])?;
        }
        Ok(())
    }
}
