//! Where the daemon's log goes, and how much it says.

use std::io;

use tracing::Level;

/// How to log to standard error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Logging {
    /// Whether to leave out what needs nobody's attention, such as a VM's coming and going.
    pub is_quiet: bool,
    /// Whether each line is a JSON object, or text with `key=value` fields.
    pub is_json: bool,
}

impl Logging {
    pub(crate) fn start(self) {
        let level = if self.is_quiet {
            Level::WARN
        } else {
            Level::INFO
        };
        let log = tracing_subscriber::fmt()
            .with_writer(io::stderr)
            .with_max_level(level)
            .with_target(false)
            .log_internal_errors(false);
        if self.is_json {
            log.json().flatten_event(true).init();
        } else {
            log.init();
        }
    }
}
