//! What VMs need, how many more fit, and what to change.

use serde::{Deserialize, Serialize};

use crate::VmName;

/// What a VM's need rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Basis {
    /// Its own waits for evicted pages.
    Measured,
    /// The pages that it touched while it worked with all the RAM that it wanted.
    Forecast,
    /// The same, but it has hardly been seen to work.
    Idle,
    /// Other VMs under its rule.
    Inherited,
}

/// What `ebb advise --json` prints.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Advice {
    /// The VMs that the asking user may control.
    pub vms: Vec<VmAdvice>,
    /// The RAM for all guests' resident pages and the pool: the budget, or less if the host has less.
    pub room_bytes: u64,
    /// What all of the host's VMs need of that. One whose need is not known counts with its limit.
    pub needed_bytes: u64,
    /// What is left of the room.
    pub spare_bytes: u64,
    /// How many more VMs fit, unless the need of none is known.
    pub fit: Option<Fit>,
    /// What to change, the greatest saving first.
    pub changes: Vec<Change>,
}

impl Advice {
    /// The stall that a VM with no bound of its own is sized for.
    pub const USUAL_STALL: f64 = 0.05;
}

/// What one VM needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VmAdvice {
    /// Its name.
    pub name: VmName,
    /// The size of its memory.
    pub size_bytes: u64,
    /// The RAM that its resident pages and its pool take now.
    pub ram_bytes: u64,
    /// The share of its time that it may lose.
    pub max_stall_ratio: f64,
    /// The least RAM in which it stays within that, once that is known.
    pub needed_bytes: Option<u64>,
    /// How that is known.
    pub basis: Option<Basis>,
    /// For how long it has been watched at work.
    pub watched_seconds: u64,
    /// What it costs the host beside its guest's memory.
    pub overhead_bytes: u64,
}

impl VmAdvice {
    /// For a VM of which nothing else is known.
    pub fn new(name: VmName, max_stall_ratio: f64) -> Self {
        Self {
            name,
            size_bytes: 0,
            ram_bytes: 0,
            max_stall_ratio,
            needed_bytes: None,
            basis: None,
            watched_seconds: 0,
            overhead_bytes: 0,
        }
    }
}

/// How many more VMs a host has room for, if they are like the mean of those that are advised on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fit {
    /// So many more fit if all VMs work at once.
    pub more_vms: u64,
    /// What there is too little of for another: `budget`, `ram`, `swap` or `vms`.
    pub limited_by: String,
    /// So many more fit if they are idle, and leave RAM.
    pub more_idle_vms: u64,
    /// So many fit in the room with their working sets, and so may wake at once.
    pub awake_vms: u64,
}

/// Something that the operator could change.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// A fixed word for scripts, such as `no_balloon`. Later releases may add more.
    pub kind: String,
    /// The VMs that would gain.
    pub vms: Vec<VmName>,
    /// What is amiss.
    pub cause: String,
    /// What to do, and what kind of saving that brings.
    pub remedy: String,
    /// About how much that saves.
    pub saving_bytes: u64,
}

impl Change {
    /// From its parts.
    pub fn new(kind: &str, vms: Vec<VmName>, cause: &str, remedy: &str, saving_bytes: u64) -> Self {
        Self {
            kind: kind.into(),
            vms,
            cause: cause.into(),
            remedy: remedy.into(),
            saving_bytes,
        }
    }
}
