//! The one way in which restoring an allocator fails.

/// A record claims space that is taken, or a place that its allocator never hands out.
///
/// The allocator is left as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a stored page overlaps another, or lies where none can be")]
pub struct Overlap;
