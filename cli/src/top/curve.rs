//! Draws what the chosen VM would lose with each amount of RAM, in one line.

use ebb_protocol::{CurvePoint, format_bytes};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};

/// Each bar stands for a stall above that beside it.
const BARS: [(char, f64); 8] = [
    ('█', 0.5),
    ('▇', 0.3),
    ('▆', 0.2),
    ('▅', 0.1),
    ('▄', 0.05),
    ('▃', 0.02),
    ('▂', 0.01),
    ('▁', f64::MIN),
];

/// From no RAM to where all of its pages fit. Stalls above `bound` are red.
pub fn line(curve: &[CurvePoint], bound: f64, width: u16) -> Line<'static> {
    let Some(last) = curve.last() else {
        return "Its stall at each size is not known yet.".into();
    };
    let (start, end) = (
        "STALL BY RAM  0 ",
        format!(" {}", format_bytes(last.ram_bytes)),
    );
    let cells = u64::from(width).saturating_sub((start.len() + end.len()) as u64);
    let bar = |cell: u64| {
        let bytes = last.ram_bytes * (cell + 1) / cells;
        let point = curve
            .iter()
            .rfind(|it| it.ram_bytes <= bytes)
            .unwrap_or(&curve[0]);
        let (bar, _) = BARS
            .into_iter()
            .find(|(_, least)| point.stall_ratio > *least)
            .unwrap_or(BARS[0]);
        match point.stall_ratio > bound {
            true => Span::from(bar.to_string()).red(),
            false => Span::from(bar.to_string()).green(),
        }
    };
    Line::from_iter(
        [start.into()]
            .into_iter()
            .chain((0..cells).map(bar))
            .chain([end.into()]),
    )
}
