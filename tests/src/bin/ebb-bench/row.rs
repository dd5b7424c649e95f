//! One line of the table: Ebb's samples, a baseline's, and the target.

use std::fmt;

/// One side's samples, one for each repetition.
pub struct Series {
    pub label: String,
    sorted: Vec<f64>,
    /// Other figures of the same trials, each with its unit.
    notes: Vec<(Series, &'static str)>,
}

impl Series {
    pub fn of<T>(label: impl Into<String>, trials: &[T], value: impl Fn(&T) -> f64) -> Self {
        let mut sorted: Vec<_> = trials.iter().map(value).collect();
        sorted.sort_by(f64::total_cmp);
        Self {
            label: label.into(),
            sorted,
            notes: Vec::new(),
        }
    }

    /// Shows the median of another figure too, if every trial has it.
    pub fn noting<T>(
        mut self,
        name: &str,
        unit: &'static str,
        trials: &[T],
        value: impl Fn(&T) -> Option<f64>,
    ) -> Self {
        let values: Option<Vec<_>> = trials.iter().map(value).collect();
        let note = values.map(|values| (Self::plain(name, &values), unit));
        self.notes.extend(note);
        self
    }

    pub fn plain(label: impl Into<String>, samples: &[f64]) -> Self {
        Self::of(label, samples, |sample| *sample)
    }

    pub fn median(&self) -> f64 {
        let count = self.sorted.len();
        self.sorted[(count - 1) / 2].midpoint(self.sorted[count / 2])
    }

    pub fn least(&self) -> f64 {
        self.sorted[0]
    }

    pub fn most(&self) -> f64 {
        self.sorted[self.sorted.len() - 1]
    }
}

impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [median, least, most] = [self.median(), self.least(), self.most()].map(Rounded);
        write!(f, "{}: **{median}**", self.label)?;
        if self.sorted.len() > 1 {
            write!(f, " ({least}–{most})")?;
        }
        self.notes.iter().try_for_each(|(note, unit)| {
            write!(f, ", {} {} {unit}", note.label, Rounded(note.median()))
        })
    }
}

/// Shows three significant digits, and never more than three decimals.
pub struct Rounded(pub f64);

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let bounds = [1.0, 10.0, 100.0].into_iter();
        let decimals = bounds.filter(|bound| self.0.abs() < *bound).count();
        write!(f, "{:.decimals$}", self.0)
    }
}

/// A bound on a row's [`Row::figure`].
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Between(f64, f64),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "≥ {bound}"),
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
        }
    }
}

/// How a row's medians become its one figure.
#[derive(Clone, Copy)]
enum Figure {
    /// The first as it is.
    Value,
    /// The first over the second.
    Ratio,
    /// The second over the first, both being times.
    Speed,
}

pub struct Row {
    pub title: String,
    pub unit: &'static str,
    /// What is judged, then its baseline, and then any that are only shown.
    pub series: Vec<Series>,
    pub target: Option<Target>,
    /// An SVG of what lies behind the figure. A measure may have one.
    pub chart: Option<String>,
    figure: Figure,
}

impl Row {
    fn new(title: String, unit: &'static str, series: Vec<Series>, figure: Figure) -> Self {
        Self {
            title,
            unit,
            series,
            target: None,
            chart: None,
            figure,
        }
    }

    /// A figure that needs no baseline.
    pub fn value(title: impl Into<String>, unit: &'static str, series: Series) -> Self {
        Self::new(title.into(), unit, vec![series], Figure::Value)
    }

    /// The first series as a multiple of the second.
    pub fn ratio(title: impl Into<String>, unit: &'static str, pair: [Series; 2]) -> Self {
        Self::new(title.into(), unit, pair.into(), Figure::Ratio)
    }

    /// How many times faster the first series of times is than the second.
    pub fn speed(title: impl Into<String>, unit: &'static str, pair: [Series; 2]) -> Self {
        Self::new(title.into(), unit, pair.into(), Figure::Speed)
    }

    /// The same, against the first of `baselines`. The others are only shown.
    pub fn speed_against_first(
        title: impl Into<String>,
        unit: &'static str,
        judged: Series,
        baselines: Vec<Series>,
    ) -> Self {
        Self::new(title.into(), unit, vec![judged], Figure::Speed).beside_all(baselines)
    }

    pub fn beside_all(mut self, series: Vec<Series>) -> Self {
        self.series.extend(series);
        self
    }

    pub fn beside(mut self, series: Series) -> Self {
        self.series.push(series);
        self
    }

    pub fn with_chart(mut self, chart: &impl fmt::Display) -> Self {
        self.chart = Some(chart.to_string());
        self
    }

    pub fn at_least(mut self, bound: f64) -> Self {
        self.target = Some(Target::AtLeast(bound));
        self
    }

    pub fn at_most(mut self, bound: f64) -> Self {
        self.target = Some(Target::AtMost(bound));
        self
    }

    pub fn between(mut self, least: f64, most: f64) -> Self {
        self.target = Some(Target::Between(least, most));
        self
    }

    pub fn figure(&self) -> f64 {
        let median = |index: usize| self.series[index].median();
        match self.figure {
            Figure::Value => median(0),
            Figure::Ratio => median(0) / median(1),
            Figure::Speed => median(1) / median(0),
        }
    }

    /// The figure, with what it counts.
    pub fn result(&self) -> String {
        let figure = Rounded(self.figure());
        match self.figure {
            Figure::Value => format!("{figure} {}", self.unit),
            Figure::Ratio => format!("{figure}× as much"),
            Figure::Speed => format!("{figure}× as fast"),
        }
    }

    pub fn is_met(&self) -> Option<bool> {
        self.target.map(|target| match target {
            Target::AtLeast(bound) => self.figure() >= bound,
            Target::AtMost(bound) => self.figure() <= bound,
            Target::Between(least, most) => (least..=most).contains(&self.figure()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn series(samples: &[f64]) -> Series {
        Series::plain("side", samples)
    }

    #[test]
    fn a_series_shows_its_median_and_range() {
        let odd = series(&[250.0, 0.5, 12.34]);
        assert_eq!(odd.to_string(), "side: **12.3** (0.500–250)");
        assert_eq!(series(&[4.0, 1.0, 2.0, 9.0]).median(), 3.0);
    }

    #[test]
    fn a_shorter_time_is_a_higher_speed_and_a_lower_ratio() {
        let pair = || [series(&[2.0]), series(&[8.0])];
        assert_eq!(
            Row::speed("", "", pair()).at_least(4.0).is_met(),
            Some(true)
        );
        assert_eq!(
            Row::speed("", "", pair()).at_least(5.0).is_met(),
            Some(false)
        );
        assert_eq!(
            Row::ratio("", "", pair()).at_most(0.25).is_met(),
            Some(true)
        );
        assert_eq!(
            Row::ratio("", "", pair()).at_most(0.2).is_met(),
            Some(false)
        );
    }

    #[test]
    fn nothing_over_nothing_meets_no_target() {
        let row = Row::ratio("", "", [series(&[0.0]), series(&[0.0])]);
        assert_eq!(row.at_most(1.0).is_met(), Some(false));
    }
}
