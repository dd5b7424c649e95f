//! Draws both sides' curves as SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::Curve;
use crate::plot::{FONT, JUDGED_COLOUR, svg};

const COLOURS: [RGBColor; 2] = [JUDGED_COLOUR, RGBColor(0xd9, 0x73, 0x0d)];

/// Both axes start at zero. The sides' RAM is compared at `compared_rate` of lost time.
pub fn chart(subtitle: &str, curves: [&Curve; 2], compared_rate: f64) -> Result<String> {
    let points = || curves.iter().flat_map(|curve| &curve.points);
    let most_ram = 1.05 * points().map(|it| it.ram_mib).fold(1.0, f64::max);
    let most_lost = 1.05
        * points()
            .map(|it| it.lost_millis)
            .fold(compared_rate, f64::max);
    svg((760, 440), |area| {
        let area = area.titled(
            "Lost time against host RAM (emulated host, priced from counts)",
            (FONT.0, 20),
        )?;
        let mut chart = ChartBuilder::on(&area)
            .caption(subtitle, FONT)
            .margin(15)
            .set_left_and_bottom_label_area_size(55)
            .build_cartesian_2d(0.0..most_ram, 0.0..most_lost)?;
        (chart.configure_mesh().max_light_lines(0).label_style(FONT))
            .x_desc("Host RAM for the whole fleet, pool and metadata included (MiB)")
            .y_desc("Milliseconds lost in 1,000 requests")
            .draw()?;
        let compared = [(0.0, compared_rate), (most_ram, compared_rate)];
        chart.draw_series(DashedLineSeries::new(compared, 4, 4, BLACK.into()))?;
        chart.draw_series([Text::new(" RAM is compared here", compared[0], FONT)])?;
        for (curve, colour) in curves.into_iter().zip(COLOURS) {
            let line = curve.points.iter().map(|it| (it.ram_mib, it.lost_millis));
            let end = curve
                .end
                .map(|(ram_mib, cause)| format!("; at {ram_mib} MiB {cause}"));
            let needed_mib = curve.ram_needed_mib(compared_rate);
            (chart.draw_series(
                LineSeries::new(line, colour.filled().stroke_width(2)).point_size(4),
            )?)
            .label(format!(
                "{}: {needed_mib:.0} MiB{}",
                curve.label,
                end.unwrap_or_default()
            ))
            .legend(move |at| Circle::new(at, 4, colour.filled()));
        }
        let corner = SeriesLabelPosition::UpperRight;
        Ok(chart
            .configure_series_labels()
            .position(corner)
            .label_font(FONT)
            .draw()?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::Point;

    #[test]
    fn the_legend_gives_the_ram_that_each_side_needs() {
        let mut curve = Curve::new("a <side>", 1000);
        curve.points.extend(
            [(600.0, 4.0), (400.0, 24.0)].map(|(ram_mib, lost_millis)| Point {
                ram_mib,
                lost_millis,
                ..Point::default()
            }),
        );
        let text = chart("A fleet", [&curve, &Curve::new("other", 900)], 14.0).unwrap();
        assert!(
            text.contains("a &lt;side&gt;: 500 MiB") && text.contains("other: 900 MiB"),
            "{text}"
        );
    }
}
