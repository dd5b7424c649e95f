//! The marks that stand for memory. Each has a shape of its own, so none depends on colour.

use ebb_protocol::control::{Heat, VmStatus};
use ratatui::style::Color;
use ratatui::text::{Line, Span};

#[derive(Clone, Copy)]
pub struct Mark {
    shape: &'static str,
    colour: Color,
    name: &'static str,
}

const fn mark(shape: &'static str, colour: Color, name: &'static str) -> Mark {
    Mark {
        shape,
        colour,
        name,
    }
}

const RESIDENT: Mark = mark("█", Color::Green, "resident");
const HOT: Mark = mark("█", Color::Red, "hot");
const WARM: Mark = mark("▆", Color::Yellow, "warm");
const COLD: Mark = mark("▃", Color::Green, "cold");
const POOL: Mark = mark("▓", Color::Cyan, "pool");
const SSD: Mark = mark("▒", Color::Blue, "ssd");
const HDD: Mark = mark("░", Color::Magenta, "hdd");
const REMOTE: Mark = mark("▚", Color::LightMagenta, "remote");
const ZERO: Mark = mark("_", Color::Gray, "zero");
const UNTOUCHED: Mark = mark("·", Color::DarkGray, "untouched");

pub const OF_BARS: [Mark; 7] = [RESIDENT, POOL, SSD, HDD, REMOTE, ZERO, UNTOUCHED];
pub const OF_HEAT: [Mark; 3] = [HOT, WARM, COLD];

impl Mark {
    pub fn of(heat: Heat) -> Self {
        match heat {
            Heat::Hot => HOT,
            Heat::Warm => WARM,
            Heat::Cold => COLD,
            Heat::Zero => ZERO,
            Heat::Pool => POOL,
            Heat::Ssd => SSD,
            Heat::Hdd => HDD,
            Heat::Remote => REMOTE,
            Heat::Untouched => UNTOUCHED,
        }
    }

    pub fn times(self, cells: usize) -> Span<'static> {
        Span::styled(self.shape.repeat(cells), self.colour)
    }
}

pub fn legend(marks: &[Mark]) -> Line<'static> {
    let entry = |mark: &Mark| [mark.times(1), format!(" {}  ", mark.name).into()];
    marks.iter().flat_map(entry).collect()
}

pub fn memory_bar(vm: &VmStatus, width: u16) -> Line<'static> {
    let stored = vm.stored_bytes;
    let parts = [
        (RESIDENT, vm.resident_bytes),
        (POOL, stored.pool),
        (SSD, stored.ssd),
        (HDD, stored.hdd),
        (REMOTE, stored.remote),
        (ZERO, stored.zero),
    ];
    bar(&parts, vm.size_bytes, width)
}

pub fn fill_bar(tier: &str, used_bytes: u64, capacity_bytes: u64, width: u16) -> Line<'static> {
    let mark = OF_BARS.into_iter().find(|mark| mark.name == tier);
    bar(
        &[(mark.unwrap_or(RESIDENT), used_bytes)],
        capacity_bytes,
        width,
    )
}

/// The parts' ends are rounded, and not their lengths, so that errors do not add up.
fn bar(parts: &[(Mark, u64)], whole: u64, width: u16) -> Line<'static> {
    let (mut line, mut sum, mut drawn) = (Line::default(), 0, 0);
    for &(mark, amount) in parts.iter().chain([&(UNTOUCHED, whole.max(1))]) {
        sum += amount;
        let end = (sum * u64::from(width) + whole / 2) / whole.max(1);
        let end = u16::try_from(end).unwrap_or(width).min(width);
        line.push_span(mark.times((end - drawn).into()));
        drawn = end;
    }
    line
}
