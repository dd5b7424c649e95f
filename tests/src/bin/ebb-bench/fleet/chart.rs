//! Draws both sides' curves as SVG.

use std::fmt;

use super::Curve;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = HEIGHT - 55.0;
const COLOURS: [&str; 2] = ["#2b7bba", "#d9730d"];

/// Both axes are linear, and start at zero.
pub struct Chart<'a> {
    pub subtitle: String,
    pub curves: [&'a Curve; 2],
    /// The rate of waits at which the sides' RAM is compared.
    pub compared_rate: f64,
}

/// An axis that ends on a round number.
#[derive(Clone, Copy)]
struct Axis {
    tick: f64,
    end: f64,
    pixels: [f64; 2],
}

impl Axis {
    fn covering(values: impl Iterator<Item = f64>, pixels: [f64; 2]) -> Self {
        let most = values.fold(10.0, f64::max);
        let power = 10_f64.powf(most.log10().floor() - 1.0);
        let mut ticks = [2.0, 5.0, 10.0].into_iter().map(|digit| digit * power);
        let tick = ticks
            .find(|tick| most / tick <= 8.0)
            .unwrap_or(20.0 * power);
        let end = (most / tick).ceil() * tick;
        Self { tick, end, pixels }
    }

    fn place(self, value: f64) -> f64 {
        self.pixels[0] + value / self.end * (self.pixels[1] - self.pixels[0])
    }

    fn ticks(self) -> impl Iterator<Item = (f64, f64)> {
        let values = (0..).map(move |index| f64::from(index) * self.tick);
        let values = values.take_while(move |value| *value <= self.end);
        values.map(move |value| (value, self.place(value)))
    }
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let points = || self.curves.iter().flat_map(|curve| &curve.points);
        let rates = points().map(|point| point.wait_rate);
        let ram = Axis::covering(points().map(|point| point.ram_mib), [LEFT, RIGHT]);
        let waits = Axis::covering(rates.chain([self.compared_rate]), [BOTTOM, TOP]);
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="{LEFT}" y="26" font-size="16" font-weight="bold">Waits for the disk against host RAM (emulated host)</text>
<text x="{LEFT}" y="47" fill="#555">{}</text>"##,
            self.subtitle
        )?;
        draw_axes(f, ram, waits)?;
        let y = waits.place(self.compared_rate);
        writeln!(
            f,
            r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#555" stroke-dasharray="4 4"/>
<text x="{LEFT}" y="{y:.1}" dx="6" dy="-5" fill="#555">RAM is compared here</text>"##
        )?;
        let mut legend_y = TOP;
        for (curve, colour) in self.curves.into_iter().zip(COLOURS) {
            legend_y += 22.0;
            writeln!(f, r#"<g fill="{colour}">"#)?;
            draw_curve(f, curve, colour, [ram, waits])?;
            let needed_mib = curve.ram_needed_mib(self.compared_rate);
            writeln!(
                f,
                r#"<text x="{RIGHT}" y="{legend_y}" dx="-8" text-anchor="end" font-weight="bold">{}: {needed_mib:.0} MiB</text>"#,
                curve.label
            )?;
            if let Some((ram_mib, cause)) = curve.end {
                legend_y += 17.0;
                writeln!(
                    f,
                    r#"<text x="{RIGHT}" y="{legend_y}" dx="-8" text-anchor="end">at {ram_mib} MiB {cause}</text>"#
                )?;
            }
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg>")
    }
}

fn draw_axes(f: &mut fmt::Formatter, ram: Axis, waits: Axis) -> fmt::Result {
    for (value, x) in ram.ticks() {
        writeln!(
            f,
            r#"<path d="M{x:.1} {BOTTOM}v5" stroke="black"/><text x="{x:.1}" y="{BOTTOM}" dy="20" text-anchor="middle">{value}</text>"#
        )?;
    }
    for (value, y) in waits.ticks() {
        writeln!(
            f,
            r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#e4e4e4"/><text x="{LEFT}" y="{y:.1}" dx="-8" dy="4" text-anchor="end">{value}</text>"##
        )?;
    }
    writeln!(
        f,
        r#"<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="black"/>
<text x="{}" y="{HEIGHT}" dy="-12" text-anchor="middle">Host RAM for the whole fleet, pool and metadata included (MiB)</text>
<text transform="translate(20 {}) rotate(-90)" text-anchor="middle">Waits for the disk in 1,000 requests</text>"#,
        LEFT.midpoint(RIGHT),
        TOP.midpoint(BOTTOM)
    )
}

fn draw_curve(f: &mut fmt::Formatter, curve: &Curve, colour: &str, axes: [Axis; 2]) -> fmt::Result {
    let mut line = String::new();
    for point in &curve.points {
        let (x, y) = (axes[0].place(point.ram_mib), axes[1].place(point.wait_rate));
        line += &format!("{x:.1},{y:.1} ");
        writeln!(f, r#"<circle cx="{x:.1}" cy="{y:.1}" r="4"/>"#)?;
    }
    writeln!(
        f,
        r#"<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="2.5"/>"#
    )
}
