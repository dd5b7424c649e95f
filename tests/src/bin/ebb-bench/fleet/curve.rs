//! One side's waits against its RAM.

/// One step. Rates are for 1,000 requests.
#[derive(Clone, Copy)]
pub struct Point {
    pub ram_mib: f64,
    pub wait_rate: f64,
    pub pool_fault_rate: f64,
    /// Since the host started.
    pub written_mib: f64,
}

pub struct Curve {
    pub label: &'static str,
    /// What the fleet took while there was RAM to spare, and so never waited.
    pub unpressed_mib: f64,
    /// The most RAM first.
    pub points: Vec<Point>,
    /// The step at which the fleet could not go on, and why.
    pub end: Option<(u64, &'static str)>,
}

impl Curve {
    pub fn new(label: &'static str, unpressed_mib: u64) -> Self {
        Self {
            label,
            unpressed_mib: unpressed_mib as f64,
            points: Vec::new(),
            end: None,
        }
    }

    /// The RAM at which the waits first pass `rate`, on a straight line between two steps.
    /// If they never do, it is the last step that the fleet completed.
    pub fn ram_needed_mib(&self, rate: f64) -> f64 {
        let (mut ram_mib, mut rate_there) = (self.unpressed_mib, 0.0);
        for point in &self.points {
            if point.wait_rate > rate {
                let share = (rate - rate_there) / (point.wait_rate - rate_there);
                return ram_mib + share * (point.ram_mib - ram_mib);
            }
            (ram_mib, rate_there) = (point.ram_mib, point.wait_rate);
        }
        ram_mib
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ram_needed_lies_between_steps_and_never_below_the_last() {
        let mut curve = Curve::new("side", 1000);
        let steps = [(600.0, 4.0), (400.0, 24.0), (300.0, 20.0)];
        curve.points.extend(steps.map(|(ram_mib, wait_rate)| Point {
            ram_mib,
            wait_rate,
            pool_fault_rate: 0.0,
            written_mib: 0.0,
        }));
        let needed = [2.0, 14.0, 22.0, 50.0].map(|rate| curve.ram_needed_mib(rate).round());
        assert_eq!(needed, [800.0, 500.0, 420.0, 300.0]);
    }
}
