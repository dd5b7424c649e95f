//! What one VM asks of the host.

use crate::Class;
use crate::cost::Slope;

/// What a VM asks for, in pages. Each amount is for its resident pages and its pool together.
#[derive(Clone, Debug)]
pub struct Claim {
    pub class: Class,
    pub weight: u32,
    /// What it is granted even if that overdraws the budget.
    pub least: u64,
    /// What keeps it within its stall bound.
    pub need: u64,
    /// The part of that which goes before a resting VM's: what it runs in, and what it is waiting for.
    pub urgent: u64,
    /// What it asks for beyond that only in case it goes on growing.
    pub ahead: u64,
    /// What RAM beyond that is worth to it.
    pub slopes: Vec<Slope>,
    /// What it would take with its cold pages compressed, and without them.
    pub compressed: u64,
    pub warm: u64,
    /// What it has, and what it may use before the next tick.
    pub demand: u64,
    /// What it gets if RAM is plentiful, with the pool that it has.
    pub ceiling: u64,
    /// The part of those that is its pool, and the most that may be.
    pub pool: u64,
    pub most_pool: u64,
    /// Whether the operator has set its stall bound, and a limit.
    pub has_bound: bool,
    pub has_limit: bool,
    pub is_growing: bool,
}
