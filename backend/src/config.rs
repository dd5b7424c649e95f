//! What the operator chose, already checked.

use std::net::SocketAddr;
use std::path::PathBuf;

use ebb_policy::Tier;
use ebb_policy::locality::Techniques;
use ebb_policy::log::{Cleaning, Discards};
use ebb_policy::migration::TierPrefetch;
use ebb_policy::packing::Packing;
use ebb_policy::replacement::Kind;
use ebb_protocol::control::SwapSpace;

use crate::logging::Logging;
use crate::rules::Rules;
use crate::tiers::codec::Codec;
use crate::tiers::remote::RemoteUrl;

/// How to run the daemon.
#[derive(Clone, Debug)]
pub struct Config {
    /// Where to listen.
    pub socket: PathBuf,
    /// Where page maps and pools outlive the daemon. It must be on tmpfs.
    pub state_dir: PathBuf,
    /// The budget for all resident pages and the pool.
    pub ram_bytes: Option<u64>,
    /// The most RAM that the pool may take.
    pub pool_bytes: u64,
    /// The swap files and devices.
    pub disks: Vec<DiskConfig>,
    /// Remote RAM.
    pub remotes: Vec<RemoteUrl>,
    /// Whether remote RAM may have a page's only copy.
    pub remote_only: bool,
    /// How pages in remote RAM are brought to flash.
    pub tier_prefetch: TierPrefetch,
    /// How pages are compressed.
    pub codec: Codec,
    /// Whether new VMs' pages are encrypted on disk.
    pub encrypt: bool,
    /// Who, beside the daemon's user and root, may claim LC or a minimum. `None` lets everyone.
    pub priority_users: Option<Vec<u32>>,
    /// The most bytes to write to each SSD in a day.
    pub daily_write_bytes: Option<u64>,
    /// The QoS of VMs that do not give their own.
    pub rules: Rules,
    /// Where to serve metrics.
    pub metrics: Option<SocketAddr>,
    /// How to log.
    pub logging: Logging,
    /// Which of the policy's techniques are used.
    pub tuning: Tuning,
}

impl Config {
    /// The swap files and devices, as the operator is told of them.
    pub fn swap_spaces(&self) -> impl Iterator<Item = SwapSpace> {
        self.disks.iter().map(|disk| SwapSpace {
            path: disk.path.clone(),
            size_bytes: disk.size_bytes,
            is_hdd: disk.tier == Tier::Hdd,
        })
    }
}

/// One swap file or block device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskConfig {
    /// Where it is.
    pub path: PathBuf,
    /// How much of it to use.
    pub size_bytes: u64,
    /// [`Tier::Ssd`] or [`Tier::Hdd`].
    pub tier: Tier,
}

/// Switches for comparing a technique with its absence. The default is the best choice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tuning {
    /// How victims are chosen.
    pub replacement: Kind,
    /// Whether clean victims are preferred when writes are dear.
    pub prefer_clean: bool,
    /// Whether LC VMs are treated better than BE ones.
    pub priority: bool,
    /// Prefetch and placement.
    pub locality: Techniques,
    /// How the pool is packed.
    pub packing: Packing,
    /// How segments are chosen for cleaning.
    pub cleaning: Cleaning,
    /// How free space is given back to devices.
    pub discards: Discards,
    /// Whether background I/O gives way to faults.
    pub throttle: bool,
    /// Whether hard-disk files are slowed to a modelled hard disk's speed.
    pub model_hdd: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            replacement: Kind::Reuse,
            prefer_clean: true,
            priority: true,
            locality: Techniques::default(),
            packing: Packing::default(),
            cleaning: Cleaning::CostBenefit,
            discards: Discards::Merged,
            throttle: true,
            model_hdd: false,
        }
    }
}
