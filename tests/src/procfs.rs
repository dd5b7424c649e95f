//! Reads the kernel's counters.

use std::fs;

use anyhow::{Context, Result};

/// The rest of the line that begins with `key`, in a file such as `/proc/meminfo`.
pub fn field(path: &str, key: &str) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
    let is_gap = |c: char| c == ':' || c.is_whitespace();
    let mut rests = text.lines().filter_map(|line| line.strip_prefix(key));
    let rest = rests.find(|rest| rest.starts_with(is_gap));
    let rest = rest.with_context(|| format!("{path} has no {key}"))?;
    Ok(rest.trim_start_matches(is_gap).to_owned())
}

/// A [`field`] that is given in kB.
pub fn bytes(path: &str, key: &str) -> Result<u64> {
    Ok(field(path, key)?.trim_end_matches(" kB").parse::<u64>()? << 10)
}

/// A counter in `/proc/vmstat`.
pub fn vmstat(key: &str) -> Result<u64> {
    Ok(field("/proc/vmstat", key)?.parse()?)
}

/// A file of one line, or `unknown`.
pub fn setting(path: &str) -> String {
    let text = fs::read_to_string(path);
    text.map_or_else(|_| "unknown".to_owned(), |text| text.trim().to_owned())
}
