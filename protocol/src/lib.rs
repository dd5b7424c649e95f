//! What the plug-in, the daemon and the command line say to each other.

mod name;
mod qos;
mod size;

pub use name::{NameError, VmName, quote};
pub use qos::{Class, Qos, QosError};
pub use size::{Percent, Size, SizeError, format_bytes};
