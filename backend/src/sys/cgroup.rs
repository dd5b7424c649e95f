//! The marks that cgroup v2's memory controller sets a process.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use super::host_memory::Usage;

const ROOT: &str = "/sys/fs/cgroup";

/// A cgroup, by its folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// Those that hold this process and have a `memory.high` or a `memory.max`.
    pub fn marked_around(pid: u32) -> Vec<Self> {
        let list = fs::read_to_string(format!("/proc/{pid}/cgroup")).unwrap_or_default();
        let own = list.lines().find_map(|line| line.strip_prefix("0::/"));
        // One outside this process's cgroup namespace cannot be seen.
        let own = own.map(Path::new).filter(|path| !path.starts_with(".."));
        let around = own.into_iter().flat_map(Path::ancestors);
        around
            .map(|path| Self(Path::new(ROOT).join(path)))
            .filter(|cgroup| cgroup.mark_bytes().is_some())
            .collect()
    }

    /// `None` if it has gone, or has no mark any more.
    pub fn usage(&self) -> Option<Usage> {
        let stat = fs::read_to_string(self.0.join("memory.stat")).ok()?;
        let bytes = |key: &str| {
            let mut values = stat.lines().filter_map(|line| line.split_once(' '));
            let value = values.find(|(name, _)| *name == key);
            value.and_then(|(_, it)| it.parse().ok()).unwrap_or(0_u64)
        };
        // The kernel drops these at the mark. Shared memory is not among them.
        let cached = (bytes("active_file") + bytes("inactive_file") + bytes("slab_reclaimable"))
            .saturating_sub(bytes("file_dirty") + bytes("file_writeback"));
        Some(Usage {
            total_bytes: self.mark_bytes()?,
            used_bytes: self.number("memory.current")?.saturating_sub(cached),
        })
    }

    fn mark_bytes(&self) -> Option<u64> {
        let marks = ["memory.high", "memory.max"].map(|file| self.number(file));
        marks.into_iter().flatten().min()
    }

    /// `None` for `max` too.
    fn number(&self, file: &str) -> Option<u64> {
        fs::read_to_string(self.0.join(file))
            .ok()?
            .trim()
            .parse()
            .ok()
    }
}

impl fmt::Display for Cgroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the cgroup {:?}", self.0)
    }
}
