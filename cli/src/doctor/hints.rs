//! Whether the daemon may listen to KVM's tracepoint. `root` is where `/proc` is.

use std::path::Path;

use ebb_backend::probe;

use super::host::read;
use super::{Finding, Verdict};
use crate::client::EarlyHints;

const PARANOID: &str = "proc/sys/kernel/perf_event_paranoid";

/// From this level on, the kernels of Debian and Ubuntu may ask for `CAP_SYS_ADMIN`.
const STRICT_LEVEL: i32 = 3;

pub fn of_daemon(hints: &EarlyHints) -> Finding {
    hints.lack.as_ref().map_or_else(
        || Finding::ok("the daemon gets early hints of faults"),
        |lack| {
            warning(&format!(
                "the daemon gets no early hints, so faults are slower: {lack}"
            ))
        },
    )
}

/// With no daemon to ask, this command's own try says too little: root has more rights than the service.
pub fn of_host(root: &Path) -> Finding {
    match read(root, PARANOID).trim().parse::<i32>() {
        Ok(level @ STRICT_LEVEL..) => Finding::warn(
            format!(
                "kernel.perf_event_paranoid is {level}, which can deny the service early hints of faults"
            ),
            "set that sysctl to 2, or start the service and run `ebb doctor` again",
        ),
        _ => probe::early_hints_lack().map_or_else(
            || Finding::ok("a daemon would get early hints of faults"),
            |lack| {
                warning(&format!(
                    "a daemon would get no early hints of faults: {lack}"
                ))
            },
        ),
    }
}

fn warning(text: &str) -> Finding {
    Finding {
        verdict: Verdict::Warn,
        ..Finding::of_error(text)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_strict_kernel_is_named_before_the_service_runs() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join("proc/sys/kernel")).unwrap();
        for (level, is_named) in [("-1", false), ("2", false), ("3", true), ("4", true)] {
            fs::write(root.path().join(PARANOID), format!("{level}\n")).unwrap();
            let fact = of_host(root.path()).fact;
            assert_eq!(fact.contains("perf_event_paranoid is"), is_named, "{fact}");
        }
    }
}
