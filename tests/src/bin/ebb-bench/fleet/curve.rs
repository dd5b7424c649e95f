//! One side's lost time against its RAM.

/// What each kind of wait is taken to cost a guest on a real host, in microseconds.
#[derive(Clone, Copy)]
pub struct Prices {
    pub pool_fault: f64,
    pub disk_wait: f64,
    pub guest_read: f64,
}

impl Prices {
    /// For so many of each, in the order of the fields.
    pub fn millis(self, [pool_faults, disk_waits, guest_reads]: [f64; 3]) -> f64 {
        (self.pool_fault * pool_faults
            + self.disk_wait * disk_waits
            + self.guest_read * guest_reads)
            / 1000.0
    }
}

/// One step. Rates are for 1,000 requests.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub ram_mib: f64,
    pub lost_millis: f64,
    pub wait_rate: f64,
    pub pool_fault_rate: f64,
    pub guest_read_rate: f64,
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

    /// The RAM at which the lost time first passes `rate`, on a straight line between two steps.
    /// If it never does, it is the last step that the fleet completed.
    pub fn ram_needed_mib(&self, rate: f64) -> f64 {
        let (mut ram_mib, mut rate_there) = (self.unpressed_mib, 0.0);
        for point in &self.points {
            if point.lost_millis > rate {
                let share = (rate - rate_there) / (point.lost_millis - rate_there);
                return ram_mib + share * (point.ram_mib - ram_mib);
            }
            (ram_mib, rate_there) = (point.ram_mib, point.lost_millis);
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
        curve
            .points
            .extend(steps.map(|(ram_mib, lost_millis)| Point {
                ram_mib,
                lost_millis,
                ..Point::default()
            }));
        let needed = [2.0, 14.0, 22.0, 50.0].map(|rate| curve.ram_needed_mib(rate).round());
        assert_eq!(needed, [800.0, 500.0, 420.0, 300.0]);
    }
}
