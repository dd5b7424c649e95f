//! Lets `fuzz/` reach the command's private parsers. Each function returns whether one accepted its input.

use std::ffi::OsString;
use std::path::Path;

use crate::config::{ConfigFile, text};

/// The configuration file.
pub fn config(input: &[u8]) -> bool {
    // The key `metrics`, however it is escaped, would have the input looked up as a host's name.
    let may_name_a_host = |text: String| {
        ["metrics", "\\u", "\\x"]
            .iter()
            .any(|it| text.to_lowercase().contains(it))
    };
    !text::decode(input).is_ok_and(may_name_a_host)
        && ConfigFile::from_bytes(input, Path::new("/ebb.toml")).is_ok()
}

/// cloud-hypervisor's arguments.
pub fn cloud_hypervisor(arguments: &[OsString]) -> bool {
    crate::run::cloud_hypervisor::rewrite(arguments).is_ok()
}
