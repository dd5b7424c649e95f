//! What the operator chose, already checked.

mod access;
mod logging;
mod remote_url;
mod rules;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ebb_policy::Tier;
use ebb_policy::locality::Techniques;
use ebb_policy::log::{Cleaning, Discards};
use ebb_policy::migration::TierPrefetch;
use ebb_policy::packing::Packing;
use ebb_policy::pager::Options;
use ebb_policy::replacement::Kind;
use ebb_policy::store;
#[doc(inline)]
pub use ebb_policy::store::Codec;
use ebb_protocol::control::SwapSpace;
use ebb_protocol::{Doubt, Size, quote};

pub use self::access::Peer;
pub use self::logging::Logging;
pub use self::remote_url::{Node, RemoteUrl};
pub use self::rules::{BalloonRules, Rule, Rules};

/// All that the daemon is started with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Its tiers, its budget and its rules.
    pub config: Config,
    /// What it does on a host in trouble.
    pub safeguards: Safeguards,
    /// The part of the rules that is about balloons.
    pub balloon_rules: BalloonRules,
    /// What is wrong with the operator's own settings, if these stand in for them.
    pub mistake: Option<String>,
}

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self {
            config,
            safeguards: Safeguards::default(),
            balloon_rules: BalloonRules::default(),
            mistake: None,
        }
    }
}

/// What the daemon does on a host in trouble.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Safeguards {
    /// The RAM that guests must leave available to the host. `None` is a share of that.
    pub reserve_bytes: Option<u64>,
    /// How long a guest may wait for a page before its VM is stopped. `None` is for ever.
    pub read_deadline: Option<Duration>,
}

impl Default for Safeguards {
    fn default() -> Self {
        Self {
            reserve_bytes: None,
            // Long enough for a storage path or a remote to fail over, and for an operator to undo a mistake.
            read_deadline: Some(Duration::from_secs(300)),
        }
    }
}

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
    /// The sizes that are accepted, and are too small to be meant.
    pub fn doubts(&self, safeguards: &Safeguards) -> Vec<String> {
        let all = self.all_doubts(safeguards).into_iter();
        let of_sizes = all.filter(|doubt| doubt.remedy == Size::DOUBT_REMEDY);
        of_sizes.map(|doubt| doubt.cause).collect()
    }

    /// The settings that are accepted, and are unlikely to do what was meant.
    pub fn all_doubts(&self, safeguards: &Safeguards) -> Vec<Doubt> {
        let own = [
            ("pool", Some(self.pool_bytes)),
            ("write-budget", self.daily_write_bytes),
            ("reserve", safeguards.reserve_bytes),
        ];
        let own = own
            .into_iter()
            .filter_map(|(key, bytes)| Doubt::of_size(Size::Bytes(bytes?), key));
        let default = Doubt::of_qos(&self.rules.defaults, |key| format!("the default {key}"));
        let ruled = self.rules.by_name.iter().flat_map(|rule| {
            let label = |key: &str| format!("the {key} of VMs named {}", quote(&rule.pattern));
            let name = Doubt::of_name(&rule.pattern, "a rule's name");
            name.into_iter().chain(Doubt::of_qos(&rule.qos, label))
        });
        own.chain(default).chain(ruled).collect()
    }

    pub(crate) fn store_options(&self) -> store::Options {
        store::Options {
            codec: self.codec,
            recompression: self.tuning.recompression,
            deltas: self.tuning.deltas,
            remote_only: self.remote_only,
        }
    }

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
    /// Whether blocks that are in use become huge pages.
    pub huge_pages: bool,
    /// Whether loads start on a tracepoint of KVM's, before their faults arrive.
    pub early_hints: bool,
    /// Whether equal pages are stored once.
    pub dedup: bool,
    /// Whether only the changes of a page are written, if they are few.
    pub deltas: bool,
    /// Whether records that stay in the pool are compressed again, with zstd.
    pub recompression: bool,
    /// Whether zeros and pages that are read once leave first, and count as no demand.
    pub scan_resistance: bool,
    /// Whether hard-disk files are slowed to a modelled hard disk's speed.
    pub model_hdd: bool,
}

impl Tuning {
    pub(crate) fn pager_options(&self) -> Options {
        Options {
            replacement: self.replacement,
            locality: self.locality,
            priority: self.priority,
        }
    }
}

impl Default for Tuning {
    fn default() -> Self {
        let store = store::Options::default();
        Self {
            replacement: Kind::Reuse,
            prefer_clean: true,
            priority: true,
            locality: Techniques::default(),
            packing: Packing::default(),
            cleaning: Cleaning::CostBenefit,
            discards: Discards::Merged,
            throttle: true,
            huge_pages: true,
            early_hints: true,
            dedup: true,
            deltas: store.deltas,
            recompression: store.recompression,
            scan_resistance: true,
            model_hdd: false,
        }
    }
}
