//! Lays the screen out. Everything fits 80 columns and 24 lines, and the bars take what is left.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use ebb_protocol::control::{MAX_HEAT_CELLS, Status, TierStatus, VmStatus};
use ebb_protocol::{Advice, VmDetails, VmName, format_bytes};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Text};
use ratatui::widgets::{Row, Table, TableState};

use super::curve;
use super::glyphs::{self, Glyph};
use super::sample::{Focus, Sample};
use crate::client::Report;
use crate::status::{self, tiers_in_use};

/// Rates are taken over at least this long, once there are such samples.
const RATE_SPAN: Duration = Duration::from_millis(1500);
const DAY_SECONDS: f64 = 86_400.0;

const CHOSEN: &str = "> ";
const LEAST_MAP_LINES: u16 = 4;
const MOST_PROBLEM_LINES: usize = 4;

pub struct View {
    latest: Sample,
    /// Older samples, the oldest first.
    earlier: VecDeque<Sample>,
    /// Why the latest sample is not a new one.
    failure: Option<String>,
    chosen: Option<VmName>,
    scroll: TableState,
    map_area: Rect,
}

impl View {
    pub fn new(report: Report) -> Self {
        Self {
            latest: Sample {
                at: Instant::now(),
                report,
                heat: None,
            },
            earlier: VecDeque::new(),
            failure: None,
            chosen: None,
            scroll: TableState::default(),
            map_area: Rect::ZERO,
        }
    }

    pub fn update(&mut self, sample: Result<Sample>) {
        self.failure = sample.as_ref().err().map(ToString::to_string);
        let Ok(sample) = sample else { return };
        self.earlier
            .push_back(std::mem::replace(&mut self.latest, sample));
        let is_old = |sample: &Sample| self.latest.at - sample.at >= RATE_SPAN;
        while self.earlier.get(1).is_some_and(is_old) {
            self.earlier.pop_front();
        }
    }

    pub fn move_choice(&mut self, rows: isize) {
        let vms = &self.latest.report.status.vms;
        let row = self.chosen_row().saturating_add_signed(rows);
        self.chosen = vms.get(row).or(vms.last()).map(|vm| vm.name.clone());
    }

    /// The heat map that would fill the screen as it was last drawn.
    pub fn focus(&self) -> Option<Focus> {
        Some(Focus {
            vm: self.chosen_vm()?.name.clone(),
            cells: self.map_area.area().min(MAX_HEAT_CELLS),
        })
    }

    fn chosen_row(&self) -> usize {
        let mut vms = self.latest.report.status.vms.iter();
        let row = vms.position(|vm| Some(&vm.name) == self.chosen.as_ref());
        row.unwrap_or(0)
    }

    fn chosen_vm(&self) -> Option<&VmStatus> {
        self.latest.report.status.vms.get(self.chosen_row())
    }

    /// How fast a total grows. A new daemon's totals start again, which gives no rate.
    fn per_second(&self, total: impl Fn(&Status) -> Option<u64>) -> Option<u64> {
        let before = self.earlier.front()?;
        let grown =
            total(&self.latest.report.status)?.checked_sub(total(&before.report.status)?)?;
        let rate = (u128::from(grown) * 1000).checked_div((self.latest.at - before.at).as_millis());
        rate?.try_into().ok()
    }

    pub fn draw(&mut self, frame: &mut Frame) {
        let lines = |count: usize| u16::try_from(count + 1).unwrap_or(u16::MAX);
        let tier_lines = lines(tiers_in_use(&self.latest.report.status).count());
        let problems = self.problems(frame.area().width);
        let problem_lines = u16::try_from(problems.height()).unwrap_or(0);
        let savings = self.savings(frame.area().width);
        let savings_lines = u16::try_from(savings.height()).unwrap_or(0);
        let summary = self.summary(frame.area().width);
        let summary_lines = u16::try_from(summary.height()).unwrap_or(0);
        let others =
            5 + summary_lines + savings_lines + problem_lines + tier_lines + LEAST_MAP_LINES;
        let vm_lines = lines(self.latest.report.status.vms.len().max(1))
            .min(frame.area().height.saturating_sub(others).max(2));
        let heights = [
            summary_lines,
            savings_lines,
            problem_lines,
            vm_lines,
            2,
            tier_lines,
            1,
            1,
        ]
        .map(Length);
        let [
            head,
            saved,
            banner,
            vms,
            legend,
            tiers,
            stalls,
            title,
            map,
            keys,
        ] = Layout::vertical(heights.into_iter().chain([Fill(1), Length(1)])).areas(frame.area());
        self.map_area = map;
        frame.render_widget(summary, head);
        frame.render_widget(savings, saved);
        frame.render_widget(problems, banner);
        self.scroll.select(Some(self.chosen_row()));
        frame.render_stateful_widget(self.vm_table(vms.width), vms, &mut self.scroll);
        frame.render_widget(self.legend(), legend);
        frame.render_widget(self.tier_table(tiers.width), tiers);
        frame.render_widget(self.curve(stalls.width), stalls);
        frame.render_widget(self.map_title(), title);
        frame.render_widget(self.map(), map);
        frame.render_widget(glyphs::legend(&glyphs::OF_HEAT), keys);
        frame.render_widget(Line::from("↑↓ choose a VM  q quit").right_aligned(), keys);
    }

    fn summary(&self, width: u16) -> Text<'static> {
        let text = status::summary(&self.latest.report.status, &self.latest.report.details);
        Text::from_iter(
            textwrap::wrap(&text, usize::from(width))
                .into_iter()
                .map(String::from),
        )
        .bold()
    }

    fn chosen_details(&self) -> Option<(&VmStatus, &VmDetails)> {
        self.chosen_vm()
            .zip(self.latest.report.details.get(self.chosen_row()))
    }

    fn curve(&self, width: u16) -> Line<'static> {
        self.chosen_details()
            .map_or_else(Line::default, |(vm, details)| {
                curve::line(
                    &details.curve,
                    vm.max_stall_ratio.unwrap_or(Advice::USUAL_STALL),
                    width,
                )
            })
    }

    fn savings(&self, width: u16) -> Text<'static> {
        let text = status::savings(&self.latest.report.status);
        let lines = text
            .iter()
            .flat_map(|it| textwrap::wrap(it, usize::from(width)));
        Text::from_iter(lines.map(String::from))
    }

    /// The worst problem, or why the daemon does not answer.
    fn problems(&self, width: u16) -> Text<'static> {
        let problems = &self.latest.report.status.problems;
        let text = match (&self.failure, &problems[..]) {
            (Some(failure), _) => failure.clone(),
            (None, []) => return Text::default(),
            (None, [only]) => format!("{}; {}", status::headline(only), only.remedy),
            (None, [worst, others @ ..]) => {
                format!(
                    "{} more in `ebb status`. {}; {}",
                    others.len(),
                    status::headline(worst),
                    worst.remedy
                )
            }
        };
        let lines = textwrap::wrap(&text, usize::from(width))
            .into_iter()
            .take(MOST_PROBLEM_LINES);
        Text::from_iter(lines.map(String::from)).red()
    }

    /// Below it comes why the chosen VM is held or in trouble.
    fn legend(&self) -> Text<'static> {
        let notes = self
            .chosen_vm()
            .into_iter()
            .flat_map(|vm| status::notes(&self.latest.report.status, vm));
        let balloon = self
            .chosen_details()
            .and_then(|(vm, details)| status::balloon(vm, details));
        let notes = notes.chain(balloon).map(|note| Line::from(note).yellow());
        Text::from_iter([glyphs::legend(&glyphs::OF_BARS)].into_iter().chain(notes))
    }

    fn vm_table(&self, width: u16) -> Table<'static> {
        let vms = &self.latest.report.status.vms;
        let longest = vms.iter().map(|vm| Line::from(vm.name.as_str()).width());
        let longest = u16::try_from(longest.max().unwrap_or(0)).unwrap_or(u16::MAX);
        let name_width = longest.max(4).min(width / 6);
        let columns = [
            ("CLASS", 5),
            ("SIZE", 5),
            ("GRANT", 5),
            ("NEED", 5),
            ("HUGE", 4),
            ("FAULTS/S", 8),
            ("P99", 7),
            ("STALL/BOUND", 11),
        ];
        let bar_width = left_over(width, name_width + 2, &columns);
        let row = |(vm, details): (&VmStatus, &VmDetails)| {
            let faults = self.per_second(|status| {
                let same = status.vms.iter().find(|other| other.pid == vm.pid);
                same.map(|vm| vm.counts.faults)
            });
            let figures = [
                vm.class.to_string(),
                brief(vm.size_bytes),
                brief(vm.granted_bytes),
                details.needed_bytes.map_or("-".into(), brief),
                status::huge_share(vm),
                faults.map_or("-".into(), |rate| rate.to_string()),
                status::p99(vm),
                status::stall(vm),
            ];
            row(vm.name.as_str(), glyphs::memory_bar(vm, bar_width), figures).style(colour_of(vm))
        };
        table(("VM", name_width), ("MEMORY", bar_width), columns)
            .rows(vms.iter().zip(&self.latest.report.details).map(row))
            .highlight_symbol(CHOSEN)
    }

    fn tier_table(&self, width: u16) -> Table<'static> {
        let columns = [
            ("USED", 10),
            ("READ/S", 10),
            ("WRITE/S", 10),
            ("FLASH WEAR", 18),
        ];
        let bar_width = left_over(width, 6, &columns);
        let row = |(name, tier): (&str, &TierStatus)| {
            let rate = |total: fn(&TierStatus) -> u64| {
                self.per_second(|status| status.tiers.get(name).map(total))
            };
            let written = rate(|tier| tier.written_bytes);
            let figures = [
                format_bytes(tier.used_bytes),
                rate(|tier| tier.read_bytes).map_or("-".into(), format_bytes),
                written.map_or("-".into(), format_bytes),
                written
                    .filter(|_| name == "ssd")
                    .map_or("-".into(), |rate| wear(tier, rate)),
            ];
            let fill = glyphs::fill_bar(name, tier.used_bytes, tier.capacity_bytes, bar_width);
            let colour = if tier.errors > 0 {
                Color::Red
            } else {
                Color::Reset
            };
            row(name, fill, figures).style(colour)
        };
        table(("TIER", 6), ("FILL", bar_width), columns)
            .rows(tiers_in_use(&self.latest.report.status).map(row))
    }

    fn cells(&self) -> impl ExactSizeIterator<Item = Glyph> {
        let chosen = self.chosen_vm().map(|vm| &vm.name);
        let heat = self.latest.heat.as_ref();
        let heat = heat.filter(|(vm, _)| Some(vm) == chosen);
        let cells = heat.map_or(&[][..], |(_, cells)| cells);
        cells.iter().copied().map(Glyph::of)
    }

    fn map_title(&self) -> Line<'static> {
        let Some(vm) = self.chosen_vm() else {
            return "No VMs; `ebb run` starts one.".into();
        };
        let cell_bytes = vm.size_bytes.checked_div(self.cells().len() as u64);
        let scale = cell_bytes.map(|bytes| format!(", {} a cell", format_bytes(bytes)));
        let title = format!("HEAT MAP of {}{}", vm.name, scale.unwrap_or_default());
        Line::from(title).reversed()
    }

    fn map(&self) -> Text<'static> {
        let cells = Vec::from_iter(self.cells());
        let lines = cells.chunks(self.map_area.width.max(1).into());
        lines
            .map(|line| Line::from_iter(line.iter().map(|glyph| glyph.times(1))))
            .collect()
    }
}

/// In at most five characters, as a size is typed: `512M` or `1.5G`.
fn brief(bytes: u64) -> String {
    let text = format_bytes(bytes);
    let (number, unit) = text.split_once(' ').unwrap_or((&text, ""));
    let number = number.get(..4).unwrap_or(number).trim_end_matches('.');
    String::from_iter(number.chars().chain(unit.chars().take(1)))
}

/// A heading and a width.
type Column = (&'static str, u16);

/// The width that remains for the bar, with one space between columns.
fn left_over(width: u16, name_width: u16, figures: &[Column]) -> u16 {
    let figures: u16 = figures.iter().map(|(_, width)| width + 1).sum();
    width.saturating_sub(name_width + 1 + figures)
}

fn table<const N: usize>(name: Column, bar: Column, figures: [Column; N]) -> Table<'static> {
    let widths = [name, bar].into_iter().chain(figures);
    let headings = row(name.0, bar.0.into(), figures.map(|(text, _)| text.into()));
    Table::default()
        .widths(widths.map(|(_, width)| width))
        .header(headings.reversed())
}

fn row<const N: usize>(name: &str, bar: Line<'static>, figures: [String; N]) -> Row<'static> {
    let figures = figures.map(|figure| Line::from(figure).right_aligned());
    Row::new([name.to_owned().into(), bar].into_iter().chain(figures))
}

fn colour_of(vm: &VmStatus) -> Style {
    let is_over = vm.max_stall_ratio.is_some_and(|most| vm.stall_ratio > most);
    if is_over || vm.trouble.is_some() {
        Style::new().red()
    } else if vm.reason.is_some() {
        Style::new().yellow()
    } else {
        Style::new()
    }
}

/// How often a day this rate would fill the tier, and by how much cleaning has multiplied writes.
fn wear(tier: &TierStatus, bytes_a_second: u64) -> String {
    let fills = bytes_a_second as f64 * DAY_SECONDS / tier.capacity_bytes.max(1) as f64;
    let own_bytes = tier.written_bytes.saturating_sub(tier.cleaned_bytes);
    let amplification = 1.0 + tier.cleaned_bytes as f64 / own_bytes.max(1) as f64;
    let decimals = usize::from(fills < 100.0);
    format!("{fills:.decimals$} DWPD ×{amplification:.2}")
}
