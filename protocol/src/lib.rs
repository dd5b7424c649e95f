//! What the plug-in, the daemon and the command line say to each other.

mod advice;
pub mod ancillary;
mod balloon;
pub mod control;
mod dedup;
mod deprecated;
mod details;
mod doubt;
mod facts;
pub mod helper;
mod idle;
mod name;
pub mod plugin;
mod problem;
mod qos;
mod savings;
mod size;
pub mod userfault;
mod version;

pub use advice::{Advice, Basis, Change, Fit, VmAdvice};
pub use balloon::{Balloon, BalloonMode, BalloonModeError};
pub use dedup::DedupGroup;
#[expect(deprecated)]
pub use deprecated::parcel;
pub use details::{CurvePoint, HostDetails, HostWideCalls, Lack, VmDetails};
pub use doubt::Doubt;
pub use idle::IdleTime;
pub use name::{NameError, VmName, quote};
pub use problem::{Problem, Severity};
pub use qos::{Class, Qos, QosError};
pub use savings::Savings;
pub use size::{Percent, Size, SizeError, format_bytes};
pub use version::parse_version;
