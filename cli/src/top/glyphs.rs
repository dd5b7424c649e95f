//! The glyphs that stand for memory. Each has a shape of its own, so none depends on colour.

use ebb_protocol::control::{Heat, VmStatus};
use ratatui::style::Color;
use ratatui::text::{Line, Span};

#[derive(Clone, Copy)]
pub struct Glyph {
    shape: &'static str,
    colour: Color,
    name: &'static str,
}

const fn glyph(shape: &'static str, colour: Color, name: &'static str) -> Glyph {
    Glyph {
        shape,
        colour,
        name,
    }
}

const RESIDENT: Glyph = glyph("█", Color::Green, "resident");
const HOT: Glyph = glyph("█", Color::Red, "hot");
const WARM: Glyph = glyph("▆", Color::Yellow, "warm");
const COLD: Glyph = glyph("▃", Color::Green, "cold");
const POOL: Glyph = glyph("▓", Color::Cyan, "pool");
const SSD: Glyph = glyph("▒", Color::Blue, "ssd");
const HDD: Glyph = glyph("░", Color::Magenta, "hdd");
const REMOTE: Glyph = glyph("▚", Color::LightMagenta, "remote");
const ZERO: Glyph = glyph("_", Color::Gray, "zero");
const UNTOUCHED: Glyph = glyph("·", Color::DarkGray, "untouched");

pub const OF_BARS: [Glyph; 7] = [RESIDENT, POOL, SSD, HDD, REMOTE, ZERO, UNTOUCHED];
pub const OF_HEAT: [Glyph; 3] = [HOT, WARM, COLD];

impl Glyph {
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

pub fn legend(glyphs: &[Glyph]) -> Line<'static> {
    let entry = |glyph: &Glyph| [glyph.times(1), format!(" {}  ", glyph.name).into()];
    glyphs.iter().flat_map(entry).collect()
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
    let glyph = OF_BARS.into_iter().find(|glyph| glyph.name == tier);
    bar(
        &[(glyph.unwrap_or(RESIDENT), used_bytes)],
        capacity_bytes,
        width,
    )
}

/// The parts' ends are rounded, and not their lengths, so that errors do not add up.
fn bar(parts: &[(Glyph, u64)], whole: u64, width: u16) -> Line<'static> {
    let (mut line, mut sum, mut drawn) = (Line::default(), 0, 0);
    for &(glyph, amount) in parts.iter().chain([&(UNTOUCHED, whole.max(1))]) {
        sum += amount;
        let end = (sum * u64::from(width) + whole / 2) / whole.max(1);
        let end = u16::try_from(end).unwrap_or(width).min(width);
        line.push_span(glyph.times((end - drawn).into()));
        drawn = end;
    }
    line
}
