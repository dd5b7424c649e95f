//! Draws rows as SVG: a bar for each median, and a line from the least sample to the most.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::row::{Rounded, Row, Series};

pub const FONT: (&str, u32) = ("sans-serif", 16);
pub const JUDGED_COLOUR: RGBColor = RGBColor(0x2b, 0x7b, 0xba);
const BASELINE_COLOUR: RGBColor = RGBColor(0xb0, 0xb0, 0xb0);
const WIDTH: u32 = 980;
const LINE_HEIGHT: u32 = 24;
const LABELS_WIDTH: i32 = 330;

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The text of a picture that `draw` draws.
pub fn svg(size: (u32, u32), draw: impl FnOnce(Area<'_>) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
    area.fill(&WHITE)?;
    draw(area)?;
    Ok(text)
}

/// Each row has a scale of its own, which starts at zero.
pub fn plot(rows: &[Row]) -> Result<String> {
    let height_of = |row: &Row| row.series.iter().fold(2, |lines, _| lines + 1) * LINE_HEIGHT;
    svg((WIDTH, rows.iter().map(height_of).sum()), |mut rest| {
        rows.iter().try_for_each(|row| {
            let area;
            (area, rest) = rest.split_vertically(height_of(row));
            draw_row(&area, row)
        })
    })
}

fn draw_row(area: &Area<'_>, row: &Row) -> Result<()> {
    let mosts = row
        .series
        .iter()
        .map(Series::most)
        .filter(|it| it.is_finite());
    let full_scale = mosts.fold(f64::MIN_POSITIVE, f64::max);
    let mut chart = ChartBuilder::on(area)
        .caption(
            format!("{} ({}): {}", row.title, row.unit, row.result()),
            FONT,
        )
        .margin(10)
        .margin_left(LABELS_WIDTH)
        .build_cartesian_2d(0.0..1.15, row.series.len() as f64..0.0)?;
    for (y, series) in (0..).map(f64::from).zip(&row.series) {
        let colour = if y == 0.0 {
            JUDGED_COLOUR
        } else {
            BASELINE_COLOUR
        };
        let [least, median, most] = [series.least(), series.median(), series.most()]
            .map(|it| (it / full_scale).clamp(0.0, 1.0));
        let text = |text: String, x, offset| {
            EmptyElement::at((x, y + 0.25)) + Text::new(text, (offset, 0), FONT)
        };
        chart.draw_series([Rectangle::new(
            [(0.0, y + 0.15), (median, y + 0.85)],
            colour.filled(),
        )])?;
        chart.draw_series(LineSeries::new([(least, y + 0.5), (most, y + 0.5)], BLACK))?;
        let value = Rounded(series.median()).to_string();
        chart.draw_series([
            text(series.label.clone(), 0.0, 10 - LABELS_WIDTH),
            text(value, most, 6),
        ])?;
    }
    Ok(())
}
