//! The keys of the status that [`Status`] and [`VmStatus`](crate::control::VmStatus) have no fields for.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::control::Status;
use crate::{BalloonMode, Basis};

/// More about one VM.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct VmDetails {
    /// What it would lose with each amount of RAM, in rising order. An older daemon does not say.
    pub curve: Vec<CurvePoint>,
    /// What other VMs get and it does not, each with its cause.
    pub lacks: Vec<Lack>,
    /// How often paging it interrupts the whole host.
    pub host_wide_calls: HostWideCalls,
    /// The least RAM in which it keeps its stall bound, or else 5%, once that is known.
    pub needed_bytes: Option<u64>,
    /// How that is known.
    pub need_basis: Option<Basis>,
    /// The VMM's own memory, with that of its agent and its helpers.
    pub vmm_bytes: u64,
    /// The page tables of those processes, and what else the kernel keeps for the VM.
    pub page_table_bytes: u64,
    /// Its page map.
    pub page_map_bytes: u64,
    /// Whether Ebb may use its balloon.
    pub balloon: BalloonMode,
    /// What its balloon holds, if it has one that Ebb can see.
    pub balloon_bytes: Option<u64>,
}

/// More about the host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HostDetails {
    /// The daemon's own memory, with the maps of its shared stores.
    pub daemon_bytes: u64,
    /// All the RAM that the VMs cost the host: their pages, their overheads and the daemon.
    pub total_bytes: u64,
    /// How much of their disk images the host caches, which is no part of that.
    pub image_cache_bytes: u64,
}

/// Something that a VM goes without.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lack {
    /// `huge pages`, `sampling`, `size that follows virtio-mem` or `ballooning`.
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
    /// What it costs the host beside its guest's memory.
    pub fn overhead_bytes(&self) -> u64 {
        self.vmm_bytes + self.page_table_bytes + self.page_map_bytes
    }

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

    /// The same, with the keys of `host` too.
    pub fn join_with(
        status: &Status,
        details: &[Self],
        host: HostDetails,
    ) -> serde_json::Result<Value> {
        let mut joined = Self::join(status, details)?;
        if let (Value::Object(all), Value::Object(keys)) =
            (&mut joined, serde_json::to_value(host)?)
        {
            all.extend(keys);
        }
        Ok(joined)
    }

    /// The details of each VM in such JSON.
    pub fn of_all(status: &Value) -> serde_json::Result<Vec<Self>> {
        Vec::deserialize(&status["vms"])
    }
}
