//! `ebb tier`.

use anyhow::Result;
use clap::{Args, Subcommand};
use ebb_backend::RemoteUrl;
use ebb_policy::migration::TierPrefetch;
use ebb_protocol::control::TierAction;

use crate::serve::SwapSpace;

#[derive(Debug, Subcommand)]
pub enum TierCommand {
    /// Start using a swap file or a remote
    Add(NewTier),
    /// Move every page off a swap file or a remote, stop using it, and return when that is done
    Drain {
        /// Its path or URL
        tier: String,
    },
    /// Choose how pages in remote RAM are brought to flash, until the daemon stops
    Prefetch {
        /// Such as when=idle,amount=10%,of=stored,which=lrs
        policy: TierPrefetch,
    },
}

#[derive(Debug, Args)]
#[group(required = true, multiple = false)]
pub struct NewTier {
    /// A swap file or block device on flash
    #[arg(long, value_name = "PATH:SIZE")]
    ssd: Option<SwapSpace>,
    /// A swap file or block device on a hard disk
    #[arg(long, value_name = "PATH:SIZE")]
    hdd: Option<SwapSpace>,
    /// A Redis or Valkey node, or one of a cluster's
    #[arg(long, value_name = "URL")]
    remote: Option<RemoteUrl>,
}

impl TierCommand {
    pub fn action(self) -> Result<TierAction> {
        Ok(match self {
            Self::Add(NewTier { ssd, hdd, remote }) => match (hdd.is_some(), ssd.or(hdd)) {
                (is_hdd, Some(SwapSpace { path, size_bytes })) => TierAction::AddDisk {
                    path,
                    size_bytes,
                    is_hdd,
                },
                (_, None) => {
                    TierAction::AddRemote(remote.as_ref().map_or("", RemoteUrl::expose).into())
                }
            },
            Self::Drain { tier } if tier.contains("://") => TierAction::DrainRemote(tier),
            Self::Drain { tier } => TierAction::DrainDisk(std::path::absolute(tier)?),
            Self::Prefetch { policy } => TierAction::Prefetch(policy.to_string()),
        })
    }
}
