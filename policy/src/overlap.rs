//! The one way in which restoring an allocator fails.

use std::error::Error;
use std::fmt;

/// A record claims space that is taken, or a place that its allocator never hands out.
///
/// The allocator is left as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlap;

impl fmt::Display for Overlap {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a stored page overlaps another, or lies where none can be")
    }
}

impl Error for Overlap {}
