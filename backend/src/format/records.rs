//! What the state folder's JSON files hold. A field that the first release lacks has a default.

use std::path::PathBuf;

use ebb_policy::store::{DiskId, RemoteId, ShareId};
use ebb_protocol::{BalloonMode, DedupGroup, Qos, VmName};
use serde::{Deserialize, Serialize};

use crate::problems::Finding;
use crate::sys::process::ProcessId;

/// The tiers that page maps refer to by number.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TierTable {
    pub disks: Vec<DiskRecord>,
    #[serde(default)]
    pub remotes: Vec<RemoteRecord>,
}

impl TierTable {
    pub const EMPTY: Self = Self {
        disks: Vec::new(),
        remotes: Vec::new(),
    };
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RemoteRecord {
    pub id: RemoteId,
    pub address: String,
    /// Its whole URL, if `ebb tier add` gave it, so that the next daemon needs no flag for it.
    pub added: Option<String>,
    /// Its whole URL however it was given, for a daemon whose settings lack it or mistype it.
    #[serde(default)]
    pub url: Option<String>,
    /// The hosts and ports of its cluster, any of which can stand in for `address`.
    #[serde(default)]
    pub nodes: Vec<(String, u16)>,
}

/// What it takes, beside its path, to open a swap file.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskShape {
    pub size_bytes: u64,
    pub is_hdd: bool,
}

/// A swap file that page maps may refer to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DiskRecord {
    pub id: DiskId,
    /// From its header, so that it is known under any path.
    pub serial: u64,
    /// It stays as it is while any VM survives, since a larger segment could have two owners.
    pub segment_bytes: u32,
    /// Where it was last seen.
    pub path: PathBuf,
    /// Set if `ebb tier add` gave it.
    pub added: Option<DiskShape>,
    /// Set however it was given.
    #[serde(default)]
    pub shape: Option<DiskShape>,
}

/// A shared store that a VM's page map may refer to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShareRecord {
    pub id: ShareId,
    /// A random number, which names its folder and its keys in remote RAM.
    pub serial: u64,
    /// `None` if it is the VM's alone.
    pub group: Option<DedupGroup>,
    /// Its secret, encrypted under the VM's.
    pub key: Vec<u8>,
}

/// What must be remembered of a VM, its pages aside.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VmRecord {
    pub name: VmName,
    /// The name that it asked for, while another VM has that. Its rules go by this one.
    #[serde(default)]
    pub wanted_name: Option<VmName>,
    /// The name that it had meanwhile, which commands still take.
    #[serde(default)]
    pub former_name: Option<VmName>,
    pub process: ProcessId,
    /// Who may control it.
    pub uid: u32,
    /// What it was given itself, by `ebb run` or `ebb set`.
    pub qos: Qos,
    /// The same for its balloon.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balloon: Option<BalloonMode>,
    /// What the configuration gives it. Each daemon works that out anew.
    #[serde(skip)]
    pub ruled: Qos,
    pub size_bytes: u64,
    /// Whether the operator holds it.
    pub held: bool,
    pub encrypted: bool,
    /// A random number, which names its keys in remote RAM.
    #[serde(default)]
    pub serial: u64,
    /// The helpers that map its memory. It is held until each has reconnected or ended.
    #[serde(default)]
    pub helpers: Vec<ProcessId>,
    /// Whether its memory came with data in it, and whoever wrote that may still map it.
    #[serde(default)]
    pub inherited: bool,
    /// Where VMMs connect, if it is a swap disk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_socket: Option<String>,
    /// A store is listed before any entry refers to it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shares: Vec<ShareRecord>,
    /// What a daemon last gave its process, so that the next can tell that from the operator's choice.
    #[serde(default)]
    pub oom_score_adj: u16,
}

impl VmRecord {
    /// The name that rules go by.
    pub fn ruled_name(&self) -> &VmName {
        self.wanted_name.as_ref().unwrap_or(&self.name)
    }
}

impl Finding {
    pub fn of_vm(self, record: &VmRecord) -> Self {
        self.of_process(&record.name, record.uid, record.process.pid)
    }
}
