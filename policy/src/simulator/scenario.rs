//! What to simulate: a host, its VMs, and which techniques are off.

use std::collections::BTreeSet;
use std::str::FromStr;
use std::time::Duration;

use ebb_protocol::quote;

use ebb_protocol::IdleTime;

use super::parse::{self, ParseError};
use super::source::{Access, Recipe, Source};
use super::workload::Workload;
use super::{Report, baselines, host, trace};
use crate::budget::Qos;
use crate::cost::Costs;
use crate::{Class, Page};

/// On all lines together.
const MAX_VMS: u64 = 10_000;

/// LRU and the optimum keep every access in memory, so a longer run goes without them.
const MAX_BASELINE_ACCESSES: usize = 100_000_000;

/// Something that can be turned off, to see what it is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Technique {
    /// Learned reuse. Off is the two-list clock.
    Reuse,
    /// The preference for clean victims.
    CleanPreference,
    /// Latency-critical VMs before best-effort ones.
    Priority,
    /// Keeping each VM within its `max-stall`.
    StallControl,
    /// Prefetch along equally spaced addresses.
    Strides,
    /// Prefetch along the order of earlier faults.
    Sequences,
    /// The tails of sequences on hard disk.
    Placement,
    /// Cost-benefit cleaning. Off is greedy.
    CostBenefit,
    /// Merged discards. Off is one for each segment.
    DiscardMerging,
}

impl Technique {
    /// Each technique, and what a scenario calls it.
    pub const NAMES: [(&str, Self); 9] = [
        ("reuse", Self::Reuse),
        ("clean-preference", Self::CleanPreference),
        ("priority", Self::Priority),
        ("stall-control", Self::StallControl),
        ("strides", Self::Strides),
        ("sequences", Self::Sequences),
        ("placement", Self::Placement),
        ("cost-benefit", Self::CostBenefit),
        ("discard-merging", Self::DiscardMerging),
    ];

    /// What a scenario calls it.
    pub fn name(self) -> &'static str {
        let entry = Self::NAMES
            .iter()
            .find(|&&(_, technique)| technique == self);
        entry.expect("every technique has a name").0
    }
}

/// VMs that differ only in their seeds.
#[derive(Clone, Debug)]
pub(super) struct Group {
    pub name: String,
    pub count: u32,
    pub size_pages: u32,
    pub qos: Qos,
    pub reclaim_idle: Option<Duration>,
    pub source: Source,
}

/// A host and its guests. Parse one from text, or make one from a trace.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub(super) seed: u64,
    pub(super) ram_pages: Option<u64>,
    pub(super) pool_pages: u64,
    /// By default, room for every guest twice over.
    pub(super) ssd_pages: Option<u64>,
    pub(super) hdd_pages: u64,
    /// By default, what the modelled SSD measures.
    pub(super) write_cost: Option<f64>,
    pub(super) ssd_latency: Option<Duration>,
    pub(super) costs: Costs,
    /// The mean size of a record, as a share of a page.
    pub(super) compressed_share: f64,
    pub(super) groups: Vec<Group>,
    off: BTreeSet<Technique>,
}

impl Default for Scenario {
    /// A host with the daemon's defaults, and no VM.
    fn default() -> Self {
        Self {
            seed: 0,
            ram_pages: None,
            pool_pages: parse::MAX_PAGES.into(),
            ssd_pages: None,
            hdd_pages: 0,
            write_cost: None,
            ssd_latency: None,
            costs: Costs::default(),
            compressed_share: 0.5,
            groups: Vec::new(),
            off: BTreeSet::new(),
        }
    }
}

macro_rules! built_in {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".txt")))),*]
    };
}

impl Scenario {
    /// The name and text of each scenario that comes with Ebb.
    pub const BUILT_IN: &[(&str, &str)] = built_in![
        "skewed",
        "hotspot",
        "read-mostly",
        "neighbours",
        "bounded",
        "stride",
        "chain",
        "sweep",
        "full-ssd",
        "crowd"
    ];

    /// One of [`Self::BUILT_IN`].
    pub fn built_in(name: &str) -> Option<Self> {
        parse::choice(name, Self::BUILT_IN).ok()?.parse().ok()
    }

    /// One VM that replays a trace, over an SSD. The limit defaults to half the pages it touches.
    pub fn from_trace(text: &str, limit_pages: Option<u64>) -> Result<Self, ParseError> {
        let accesses = trace::parse(text)?;
        let pages: BTreeSet<u32> = accesses.iter().map(|access| access.page.0).collect();
        let touched_pages = pages.len() as u64;
        let group = Group {
            name: "trace".to_owned(),
            count: 1,
            size_pages: pages.last().map_or(1, |last| last + 1),
            qos: Qos {
                limit_pages: Some(limit_pages.unwrap_or(touched_pages / 2).max(1)),
                ..Qos::default()
            },
            reclaim_idle: None,
            source: Source::Trace(accesses),
        };
        Ok(Self {
            groups: vec![group],
            ..Self::default()
        })
    }

    /// The same scenario, in which the VMs of the first line make these accesses. Each is the time that
    /// the guest computes before it, its page, and whether it writes.
    #[must_use]
    pub fn replaying(mut self, accesses: impl IntoIterator<Item = (Duration, Page, bool)>) -> Self {
        let access = |(pause, page, is_write): (Duration, Page, bool)| Access {
            pause: pause.min(parse::MAX_PAUSE),
            page,
            is_write,
        };
        if let Some(group) = self.groups.first_mut() {
            let accesses = Vec::from_iter(accesses.into_iter().map(access));
            let end = accesses.iter().map(|it| it.page.0.saturating_add(1)).max();
            group.size_pages = group.size_pages.max(end.unwrap_or(0));
            group.source = Source::Trace(accesses);
        }
        self
    }

    /// The same scenario, with `technique` off.
    #[must_use]
    pub fn without(mut self, technique: Technique) -> Self {
        self.off.insert(technique);
        self
    }

    /// Simulates it. A single VM with a limit is also set beside LRU and the offline optimum.
    pub fn run(&self) -> Report {
        let mut report = host::simulate(self);
        if let [group] = &self.groups[..]
            && let (1, Some(limit_pages)) = (group.count, group.qos.limit_pages)
        {
            let accesses = group.source.accesses(group.size_pages, self.seed);
            let pages = Vec::from_iter(accesses.map(|it| it.page).take(MAX_BASELINE_ACCESSES + 1));
            let is_whole = pages.len() <= MAX_BASELINE_ACCESSES;
            report.baselines = is_whole.then(|| baselines::count(&pages, limit_pages));
        }
        report
    }

    pub(super) fn uses(&self, technique: Technique) -> bool {
        !self.off.contains(&technique)
    }

    fn set_host(&mut self, settings: &[&str]) -> Result<(), String> {
        for (key, value) in parse::settings(settings)? {
            match (key.as_str(), value.as_str()) {
                ("seed", value) => self.seed = parse::number(value, 0, u64::MAX)?,
                ("ram", value) => self.ram_pages = Some(parse::pages(value, None)?.into()),
                ("pool", value) => self.pool_pages = parse::pages(value, None)?.into(),
                ("ssd", value) => self.ssd_pages = Some(parse::pages(value, None)?.into()),
                ("hdd", value) => self.hdd_pages = parse::pages(value, None)?.into(),
                ("write-cost", value) => self.write_cost = Some(parse::share(value)?),
                ("ssd-latency", value) => self.ssd_latency = Some(parse::pause(value)?),
                ("compressed", value) => self.compressed_share = parse::share(value)?,
                ("unseen", value) => self.costs.unseen = parse::pause(value)?,
                ("unseen-awake", value) => self.costs.unseen_awake = parse::pause(value)?,
                ("retouch", value) => self.costs.retouch = parse::pause(value)?,
                ("eviction", value) => self.costs.eviction = parse::pause(value)?,
                (key, _) => return Err(format!("a host has no setting `{key}`")),
            }
        }
        Ok(())
    }

    fn add_group(&mut self, settings: &[&str]) -> Result<(), String> {
        let classes = [("lc", Class::LatencyCritical), ("be", Class::BestEffort)];
        let mut name = format!("vm{}", self.groups.len() + 1);
        let (mut count, mut size_pages, mut qos) = (1, 0, Qos::default());
        let mut recipe = Recipe {
            workload: Workload::Zipf,
            pause: Duration::from_micros(2),
            written_share: 0.3,
            accesses: None,
        };
        let (mut settings, mut idle_time) = (parse::settings(settings)?, IdleTime(None));
        // Shares refer to the size.
        settings.sort_by_key(|(key, _)| key != "size");
        for (key, value) in settings {
            let is_none = value.eq_ignore_ascii_case("none");
            match (key.as_str(), value.as_str()) {
                ("limit", _) if is_none => qos.limit_pages = None,
                ("max-stall", _) if is_none => qos.max_stall = None,
                ("name", value) => value.clone_into(&mut name),
                ("count", value) => count = parse::number(value, 1, MAX_VMS)?,
                ("size", value) => size_pages = parse::pages(value, None)?,
                ("class", value) => qos.class = parse::choice(value, &classes)?,
                ("limit", value) => {
                    qos.limit_pages = Some(parse::pages(value, Some(size_pages))?.into())
                }
                ("min", value) => qos.min_pages = parse::pages(value, Some(size_pages))?.into(),
                ("weight", value) => qos.weight = parse::number(value, 1, u32::MAX.into())?,
                ("max-stall", value) => qos.max_stall = Some(parse::share(value)?),
                ("reclaim-idle", value) => {
                    idle_time = value.parse().map_err(|error| format!("{error}"))?
                }
                ("workload", value) => recipe.workload = parse::choice(value, &Workload::NAMES)?,
                ("pause", value) => recipe.pause = parse::pause(value)?,
                ("written", value) => recipe.written_share = parse::share(value)?,
                ("accesses", value) => {
                    recipe.accesses = Some(parse::number(value, 1, u32::MAX.into())?);
                }
                (key, _) => return Err(format!("a VM has no setting `{key}`")),
            }
        }
        if size_pages == 0 {
            return Err("a VM needs a size, such as `size=64M`".to_owned());
        }
        self.groups.push(Group {
            name,
            count,
            size_pages,
            qos,
            reclaim_idle: idle_time.0,
            source: Source::Seeded(recipe),
        });
        self.check_size()
    }

    /// The simulator keeps tables for every page of every VM.
    fn check_size(&self) -> Result<(), String> {
        let total = |each: fn(&Group) -> u32| -> u64 {
            let of_group = |group| u64::from(each(group)) * u64::from(group.count);
            self.groups.iter().map(of_group).sum()
        };
        if total(|_| 1) > MAX_VMS {
            Err(format!("the limit is {MAX_VMS} VMs in all"))
        } else if total(|group| group.size_pages) > parse::MAX_PAGES.into() {
            Err("the limit is 1 TiB of guest memory in all".into())
        } else {
            Ok(())
        }
    }
}

impl FromStr for Scenario {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut scenario = Self::default();
        parse::each_line(text, |words| {
            match (parse::keyword(words[0]).as_str(), &words[1..]) {
                ("host", settings) => scenario.set_host(settings),
                ("vm", settings) => scenario.add_group(settings),
                ("off", names) => names.iter().try_for_each(|name| {
                    scenario.off.insert(parse::choice(name, &Technique::NAMES)?);
                    Ok(())
                }),
                _ => Err(format!(
                    "a line starts with `host`, `vm` or `off`, and not with {}",
                    quote(words[0])
                )),
            }
        })?;
        if !scenario.groups.iter().any(|group| group.source.is_finite()) {
            return Err(ParseError::Endless);
        }
        Ok(scenario)
    }
}
