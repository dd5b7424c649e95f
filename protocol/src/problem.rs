//! Something that is wrong with the host, a tier or a VM, in words for the operator.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::VmName;

/// How bad a [`Problem`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// A guest waits, has been stopped, or would be lost with the daemon.
    Error,
    /// Guests run, but not as the operator asked.
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Error => "error",
            Self::Warning => "warning",
        })
    }
}

/// What `status`, `top`, `doctor`, the metrics and the log all report.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    /// A fixed word for scripts and alerts, such as `over_limit`. Later releases may add more.
    pub kind: String,
    /// How bad it is.
    pub severity: Severity,
    /// The VM that has it, unless it is the host's or a tier's.
    pub vm: Option<VmName>,
    /// What is wrong, and why.
    pub cause: String,
    /// What the operator can do.
    pub remedy: String,
}

impl Problem {
    /// The VM and the cause, on one line that is safe for a terminal.
    pub fn fact(&self) -> String {
        let vm = self.vm.as_ref().map(|name| format!("{name}: "));
        vm.unwrap_or_default() + &self.cause.replace(char::is_control, " ")
    }
}
