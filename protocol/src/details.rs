//! The keys of a VM's status that [`VmStatus`](crate::control::VmStatus) has no fields for.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::control::Status;

/// More about one VM.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VmDetails {
    /// What it would lose with each amount of RAM, in rising order. An older daemon does not say.
    #[serde(default)]
    pub curve: Vec<CurvePoint>,
    /// What other VMs get and it does not, each with its cause.
    #[serde(default)]
    pub lacks: Vec<Lack>,
    /// How often paging it interrupts the whole host.
    #[serde(default)]
    pub host_wide_calls: HostWideCalls,
}

/// Something that a VM goes without.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lack {
    /// `huge pages`, `sampling` or `size that follows virtio-mem`.
    pub what: String,
    /// In words for the operator.
    pub cause: String,
}

impl Lack {
    /// From its parts.
    pub fn new(what: &str, cause: impl Into<String>) -> Self {
        Self {
            what: what.into(),
            cause: cause.into(),
        }
    }
}

/// The calls for one VM that interrupt every CPU, since its VMM last connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostWideCalls {
    /// Those that look for pinned pages, or prove that a huge page is split.
    pub pin_checks: u64,
    /// Those that make a huge page, or map one again.
    pub collapses: u64,
    /// The recent rate of both.
    pub per_second: f64,
    /// How long pin checks have waited for their turns.
    pub waited_ns: u64,
}

/// What a VM would lose with one amount of RAM.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CurvePoint {
    /// Its resident pages and its pool together.
    pub ram_bytes: u64,
    /// The share of its time that it would wait for evicted pages.
    pub stall_ratio: f64,
}

impl CurvePoint {
    /// From its parts.
    pub fn new(ram_bytes: u64, stall_ratio: f64) -> Self {
        Self {
            ram_bytes,
            stall_ratio,
        }
    }
}

impl VmDetails {
    /// `status` as JSON, in which each VM has the keys of its `details` too.
    pub fn join(status: &Status, details: &[Self]) -> serde_json::Result<Value> {
        let mut joined = serde_json::to_value(status)?;
        let vms = joined["vms"].as_array_mut().into_iter().flatten();
        for (vm, details) in vms.filter_map(Value::as_object_mut).zip(details) {
            if let Value::Object(keys) = serde_json::to_value(details)? {
                vm.extend(keys);
            }
        }
        Ok(joined)
    }

    /// The details of each VM in such JSON.
    pub fn of_all(status: &Value) -> serde_json::Result<Vec<Self>> {
        Vec::deserialize(&status["vms"])
    }
}
