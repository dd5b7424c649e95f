//! A guest's balloon: whether Ebb may use it, and what a front end says of it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::quote;

/// The QoS setting `balloon`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BalloonMode {
    /// Ebb leaves the balloon alone.
    #[default]
    Off,
    /// Ebb asks the guest for its cache when that is cheaper than storing it.
    Auto,
}

/// The text is no [`BalloonMode`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} is not a setting for the balloon: use off or auto", quote(.0))]
pub struct BalloonModeError(String);

impl BalloonMode {
    /// The setting's name, beside [`Qos::KEYS`](crate::Qos::KEYS).
    pub const KEY: &str = "balloon";
}

impl FromStr for BalloonMode {
    type Err = BalloonModeError;

    fn from_str(text: &str) -> Result<Self, BalloonModeError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "off" => Ok(Self::Off),
            "auto" => Ok(Self::Auto),
            _ => Err(BalloonModeError(text.to_owned())),
        }
    }
}

impl fmt::Display for BalloonMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Off => "off",
            Self::Auto => "auto",
        })
    }
}

/// A VM's balloon as it stands. The guest's figures come only while the daemon gives orders for it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Balloon {
    /// Whether the VM has one at all.
    pub is_present: bool,
    /// Whether the device lets the guest report its free pages.
    pub reports_free_pages: bool,
    /// Why Ebb cannot use it now.
    pub obstacle: Option<String>,
    /// What it holds, whoever asked for that.
    pub held_bytes: u64,
    /// What the guest could give up without swapping. `None` if its VMM has no way to tell.
    pub available_bytes: Option<u64>,
    /// The guest's reads of its disks so far.
    pub disk_reads: u64,
    /// How long those took.
    pub disk_read_ns: u64,
    /// How long its reads and writes took.
    pub disk_busy_ns: u64,
}

impl Balloon {
    /// That of a VM which has none.
    pub fn absent() -> Self {
        Self {
            obstacle: Some("the VM has no balloon device".into()),
            ..Self::default()
        }
    }
}
