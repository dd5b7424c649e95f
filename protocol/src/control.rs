//! What the command line and the daemon say to each other.
//!
//! A client writes one [`Request`] as a line of JSON, and reads [`Response`] lines until one is not
//! progress.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{BalloonMode, Class, Percent, Problem, Qos, Savings, Size, VmName};

/// The most bytes in a request.
pub const MAX_REQUEST_BYTES: u64 = 16 * 1024;

/// The most cells in a heat map.
pub const MAX_HEAT_CELLS: u32 = 8192;

/// Something that an operator asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    /// Describe the VMs and the tiers.
    Status,
    /// Change the tiers.
    Tier {
        /// What to do.
        action: TierAction,
    },
    /// Describe one VM's memory, in order and in equal parts.
    HeatMap {
        /// Which one.
        name: VmName,
        /// How many parts, at most.
        cells: u32,
    },
    /// Act on one VM.
    Vm {
        /// Which one.
        name: VmName,
        /// What to do.
        action: Action,
    },
}

/// Something else that an operator asks for. It is sent in the same way.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
#[non_exhaustive]
pub enum OtherRequest {
    /// Say what VMs need. The answer is an [`Advice`](crate::Advice) under the key `advice`.
    Advise {
        /// The one VM to advise on, if not all.
        name: Option<VmName>,
        /// The stall to advise for, in place of each VM's own bound.
        max_stall: Option<Percent>,
    },
    /// Change whether Ebb may use a VM's balloon.
    SetBalloon {
        /// Which VM.
        name: VmName,
        /// The new setting.
        mode: BalloonMode,
    },
}

/// A change to the tiers, which only the operator may make.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TierAction {
    /// Start using a swap file.
    AddDisk {
        /// Where it is.
        path: PathBuf,
        /// How much of it to use.
        size_bytes: u64,
        /// Whether it is on a hard disk.
        is_hdd: bool,
    },
    /// Start using the remote with this URL.
    AddRemote(String),
    /// Move every page off a swap file, and stop using it.
    DrainDisk(PathBuf),
    /// The same for the remote with this URL.
    DrainRemote(String),
    /// Change how pages in remote RAM are brought to flash.
    Prefetch(String),
}

/// Something to do to a VM.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Change the QoS settings that are given.
    Set(Qos),
    /// Evict this much now, or everything.
    Reclaim(Option<Size>),
    /// Bring every page back and stop evicting.
    Hold,
    /// Undo [`Action::Hold`].
    Release,
    /// Bring every page back and let the VM go, or remove a swap disk.
    Detach,
    /// [`Action::Hold`], even if the host seems to lack the RAM.
    ForceHold,
    /// [`Action::Detach`], even if the host seems to lack the RAM.
    ForceDetach,
    /// Report faults and sampled touches for this long.
    Trace {
        /// How long.
        millis: u64,
    },
    /// Bring the working set back.
    Warm,
}

/// An answer, or a part of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    /// The work goes on.
    Progress {
        /// Guest bytes moved so far.
        done_bytes: u64,
        /// Guest bytes to move in all.
        total_bytes: u64,
    },
    /// Lines of a trace, in the simulator's format. More may follow.
    Trace(String),
    /// The work is done.
    Done,
    /// The answer to [`Request::Status`].
    Status(Status),
    /// The answer to [`Request::HeatMap`].
    HeatMap(Vec<Heat>),
    /// The work failed, for this reason.
    Failed(String),
}

/// What `ebb status --json` prints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// The VMs that the asking user may control.
    pub vms: Vec<VmStatus>,
    /// Each tier by name: `pool`, `ssd`, `hdd` and `remote`.
    pub tiers: BTreeMap<String, TierStatus>,
    /// The budget for all resident pages and the pool, if there is one.
    pub budget_bytes: Option<u64>,
    /// The swap files and devices. Only the operator is told.
    #[serde(default)]
    pub swap_spaces: Vec<SwapSpace>,
    /// How the daemon finds pinned pages. An older daemon does not say.
    #[serde(default)]
    pub pin_check: Option<PinCheckStatus>,
    /// The RAM that guests must leave available to the host.
    #[serde(default)]
    pub reserve_bytes: u64,
    /// What is wrong, the worst first. Only the operator is told of more than their own VMs.
    #[serde(default)]
    pub problems: Vec<Problem>,
    /// What is saved for all of `vms`.
    #[serde(default)]
    pub saved_bytes: Savings,
    /// Their memory over the RAM that they take, unless they take none.
    #[serde(default)]
    pub overcommit_ratio: Option<f64>,
}

impl Status {
    /// Fills in the figures that follow from `vms`.
    #[must_use]
    pub fn with_totals(mut self) -> Self {
        self.saved_bytes = Savings::default();
        let (mut given, mut taken) = (0, 0);
        for vm in &self.vms {
            self.saved_bytes += vm.saved_bytes;
            given += vm.size_bytes;
            taken += vm.resident_bytes + vm.pool_bytes;
        }
        self.overcommit_ratio = (taken > 0).then(|| given as f64 / taken as f64);
        self
    }
}

/// What the daemon found when it tried the pin check on a page that it had pinned on purpose.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PinCheckStatus {
    /// The best route that works.
    pub route: PinCheckRoute,
    /// What is missing for the privileged route and, after a semicolon, how to get it.
    pub lack: Option<String>,
}

/// A way to learn whether a page is pinned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PinCheckRoute {
    /// The kernel answers for any page, and the VMM plays no part.
    Privileged,
    /// The kernel answers for a page that the plug-in has unmapped.
    Unprivileged,
    /// The kernel does not answer, so a VM that may have pinned pages is held.
    None,
}

/// A swap file or block device.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SwapSpace {
    /// Where it is.
    pub path: PathBuf,
    /// How much of it is Ebb's.
    pub size_bytes: u64,
    /// Whether it was given as a hard disk.
    pub is_hdd: bool,
}

/// What most of the touched pages in a part of a guest's memory are like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Heat {
    /// There are none.
    Untouched,
    /// Evicted, and same-filled.
    Zero,
    /// In another machine's RAM.
    Remote,
    /// On a hard disk.
    Hdd,
    /// On flash.
    Ssd,
    /// In compressed RAM.
    Pool,
    /// Resident, and long unused.
    Cold,
    /// Resident, and not used at the last look.
    Warm,
    /// Resident, and in use.
    Hot,
}

/// Whether a VM's pages are being evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VmState {
    /// They are, as its QoS and the host's budget require.
    Paging,
    /// They are not.
    Held,
}

/// One VM.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VmStatus {
    /// Its name.
    pub name: VmName,
    /// The VMM's process.
    pub pid: u32,
    /// Where VMMs connect, if it is a swap disk. Then `pid` is the disk's server.
    #[serde(default)]
    pub disk_socket: Option<String>,
    /// Its class.
    pub class: Class,
    /// Whether it is being paged.
    pub state: VmState,
    /// Why it is held.
    pub reason: Option<String>,
    /// What keeps a paging VM from its limit, or its faults from being served.
    pub trouble: Option<String>,
    /// The size of its memory.
    pub size_bytes: u64,
    /// Its limit, or its size if it has none.
    pub limit_bytes: u64,
    /// What is never reclaimed.
    pub min_bytes: u64,
    /// Its share within its class.
    pub weight: u32,
    /// Its bound on `stall_ratio`, if it was given one.
    pub max_stall_ratio: Option<f64>,
    /// What the host's budget lets it keep resident now.
    pub granted_bytes: u64,
    /// What is in RAM, the pool aside.
    pub resident_bytes: u64,
    /// The part of that which is pinned or locked, and so cannot leave.
    #[serde(default)]
    pub pinned_bytes: u64,
    /// The part of it which is in huge pages.
    #[serde(default)]
    pub huge_bytes: u64,
    /// Guest RAM that Ebb cannot page. It is no part of the size, and does not count towards the limit.
    #[serde(default)]
    pub unpaged_bytes: u64,
    /// The RAM that its part of the pool takes, with its fair part of the records that it shares.
    pub pool_bytes: u64,
    /// The share of recent time that it lost to paging, as an average over its busy vCPUs.
    pub stall_ratio: f64,
    /// The 99th percentile of its waits for evicted pages in the last 5 to 10 seconds, if it had any.
    pub fault_p99_ns: Option<u64>,
    /// Evicted guest bytes, before compression.
    pub stored_bytes: ByTier,
    /// The RAM that this saves.
    #[serde(default)]
    pub saved_bytes: Savings,
    /// The group that it shares stored pages with.
    #[serde(default)]
    pub dedup: Option<String>,
    /// Whether it has stopped using its working set.
    #[serde(default)]
    pub idle: bool,
    /// The memory that it uses, or used before it went idle.
    #[serde(default)]
    pub working_set_bytes: u64,
    /// What has happened since the daemon started.
    #[serde(flatten)]
    pub counts: Counts,
}

/// A number for each tier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByTier {
    /// Same-filled pages, which are stored as one word.
    pub zero: u64,
    /// Compressed RAM.
    pub pool: u64,
    /// Flash.
    pub ssd: u64,
    /// Hard disks.
    pub hdd: u64,
    /// Other machines' RAM.
    pub remote: u64,
}

impl ByTier {
    /// Each tier's name and number.
    pub fn named(&self) -> [(&'static str, u64); 5] {
        [
            ("zero", self.zero),
            ("pool", self.pool),
            ("ssd", self.ssd),
            ("hdd", self.hdd),
            ("remote", self.remote),
        ]
    }

    /// The sum over all tiers.
    pub fn total(&self) -> u64 {
        self.zero + self.pool + self.ssd + self.hdd + self.remote
    }
}

/// Running totals for one VM.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    /// Faults of every kind.
    pub faults: u64,
    /// Faults on evicted pages that no prefetch had foreseen.
    pub major_faults: u64,
    /// Those of them that began on an early hint from KVM.
    #[serde(default)]
    pub hinted_faults: u64,
    /// Pages brought back, prefetched ones included.
    pub loaded_pages: u64,
    /// Pages that left RAM.
    pub evicted_pages: u64,
    /// Those of them whose stored copy was still good, so that nothing was written.
    pub clean_evicted_pages: u64,
    /// Those of them of which only the changes were written.
    #[serde(default)]
    pub delta_evicted_pages: u64,
    /// Pages that the guest gave up while they were resident or stored.
    pub discarded_pages: u64,
    /// Nanoseconds that it has lost to paging.
    pub stalled_ns: u64,
    /// Victims of which the kernel was asked whether they are pinned.
    #[serde(default)]
    pub pin_checked_pages: u64,
    /// Nanoseconds that this took.
    #[serde(default)]
    pub pin_check_ns: u64,
}

/// One tier, summed over its devices. The totals run from the daemon's start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TierStatus {
    /// How much it can hold.
    pub capacity_bytes: u64,
    /// How much it holds, after compression.
    pub used_bytes: u64,
    /// How much more it can take, given the free space of the file systems under it.
    #[serde(default)]
    pub free_bytes: u64,
    /// Bytes read.
    pub read_bytes: u64,
    /// Bytes written.
    pub written_bytes: u64,
    /// Those of them that cleaning wrote.
    pub cleaned_bytes: u64,
    /// Bytes given back to the device.
    pub discarded_bytes: u64,
    /// Failed requests and failed checksums.
    pub errors: u64,
}

impl std::ops::AddAssign for TierStatus {
    fn add_assign(&mut self, other: Self) {
        self.capacity_bytes += other.capacity_bytes;
        self.used_bytes += other.used_bytes;
        self.free_bytes += other.free_bytes;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
        self.cleaned_bytes += other.cleaned_bytes;
        self.discarded_bytes += other.discarded_bytes;
        self.errors += other.errors;
    }
}
