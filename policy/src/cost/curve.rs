//! A falling function of a VM's size, made of straight lines.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub pages: f64,
    pub value: f64,
}

/// Its points ascend by size. It is level before the first and after the last.
#[derive(Clone, Debug, Default)]
pub struct Curve(pub Vec<Point>);

impl Point {
    /// How much the value falls with each page from here to `other`, which is larger.
    pub fn slope_to(self, other: Self) -> f64 {
        (self.value - other.value) / (other.pages - self.pages).max(1.0)
    }
}

impl Curve {
    /// Raises each point to the highest that follows it.
    pub fn falling(mut points: Vec<Point>) -> Self {
        for at in (1..points.len()).rev() {
            points[at - 1].value = points[at - 1].value.max(points[at].value);
        }
        Self(points)
    }

    pub fn at(&self, pages: f64) -> f64 {
        let next = self.0.partition_point(|point| point.pages <= pages);
        match (next.checked_sub(1).map(|at| self.0[at]), self.0.get(next)) {
            (Some(below), Some(above)) => {
                below.value - below.slope_to(*above) * (pages - below.pages)
            }
            (Some(point), None) | (None, Some(&point)) => point.value,
            (None, None) => 0.0,
        }
    }

    /// The greatest convex curve under this one. It bridges the plateau before a cliff, as a loop has.
    pub fn hull(&self) -> Self {
        let mut hull: Vec<Point> = Vec::new();
        for &point in &self.0 {
            while let [.., a, b] = hull[..]
                && a.slope_to(b) <= b.slope_to(point)
            {
                hull.pop();
            }
            hull.push(point);
        }
        Self(hull)
    }
}
