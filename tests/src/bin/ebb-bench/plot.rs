//! Draws rows as SVG: a bar for each median, and a line from the least sample to the most.

use std::fmt;

use crate::row::{Rounded, Row, Series};

const WIDTH: usize = 980;
const LINE_HEIGHT: usize = 24;
const BARS_LEFT: f64 = 330.0;
const BARS_WIDTH: f64 = 560.0;
const JUDGED_COLOUR: &str = "#2b7bba";
const BASELINE_COLOUR: &str = "#b0b0b0";

/// Each row has a scale of its own, which starts at zero.
pub struct Plot<'a>(pub &'a [Row]);

impl fmt::Display for Plot<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let height_of = |row: &Row| (row.series.len() + 2) * LINE_HEIGHT;
        let height: usize = self.0.iter().map(height_of).sum();
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>"#
        )?;
        let mut top = 0;
        for row in self.0 {
            draw_row(f, row, top)?;
            top += height_of(row);
        }
        writeln!(f, "</svg>")
    }
}

fn draw_row(f: &mut fmt::Formatter, row: &Row, top: usize) -> fmt::Result {
    let title = escape(&format!("{} ({}): {}", row.title, row.unit, row.result()));
    let y = top + LINE_HEIGHT;
    writeln!(
        f,
        r#"<text x="10" y="{y}" font-weight="bold">{title}</text>"#
    )?;
    let mosts = row
        .series
        .iter()
        .map(Series::most)
        .filter(|it| it.is_finite());
    let full_scale = mosts.fold(f64::MIN_POSITIVE, f64::max);
    for (index, series) in row.series.iter().enumerate() {
        let y = y + (index + 1) * LINE_HEIGHT;
        let colour = if index == 0 {
            JUDGED_COLOUR
        } else {
            BASELINE_COLOUR
        };
        let [least, median, most] = [series.least(), series.median(), series.most()]
            .map(|value| (value / full_scale).clamp(0.0, 1.0) * BARS_WIDTH);
        let (label, value) = (escape(&series.label), Rounded(series.median()));
        writeln!(
            f,
            r#"<g transform="translate({BARS_LEFT} {y})">
<text x="-8" text-anchor="end">{label}</text>
<rect y="-13" width="{median:.1}" height="17" fill="{colour}"/>
<path d="M{least:.1} -4.5H{most:.1}" stroke="black"/>
<text x="{most:.1}" dx="6">{value}</text>
</g>"#
        )?;
    }
    Ok(())
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
