//! The groups of VMs that share stored pages.

use std::fmt;
use std::str::FromStr;

use arrayvec::ArrayString;
use serde::{Deserialize, Serialize};

use crate::QosError;

/// Taken for names, these would make a group of the very VMs that are meant to share nothing.
const REFUSALS: [&str; 4] = ["none", "off", "no", "false"];

/// The name of a group: up to 64 bytes of text with no commas or control characters, or `none`.
///
/// Like a VM's name, it must never become part of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct DedupGroup(ArrayString<{ Self::MAX_BYTES }>);

impl DedupGroup {
    /// The longest name.
    pub const MAX_BYTES: usize = 64;

    /// The name as it was given, unless it stands for no group.
    pub fn name(&self) -> Option<&str> {
        let is_refusal = |word: &&str| self.0.eq_ignore_ascii_case(word);
        (!REFUSALS.iter().any(is_refusal)).then_some(self.0.as_str())
    }
}

impl FromStr for DedupGroup {
    type Err = QosError;

    fn from_str(text: &str) -> Result<Self, QosError> {
        // A comma would end the setting in `class=lc,dedup=web`.
        let is_plain = |name: &&str| !name.contains(|c: char| c == ',' || c.is_control());
        Some(text.trim())
            .filter(|name| !name.is_empty() && is_plain(name))
            .and_then(|name| ArrayString::from(name).ok().map(Self))
            .ok_or_else(|| QosError::Group(text.to_owned()))
    }
}

impl TryFrom<String> for DedupGroup {
    type Error = QosError;

    fn try_from(text: String) -> Result<Self, QosError> {
        text.parse()
    }
}

impl From<DedupGroup> for String {
    fn from(group: DedupGroup) -> Self {
        group.to_string()
    }
}

impl fmt::Display for DedupGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_printable_text_without_a_comma_names_a_group() {
        for text in ["web", "../a b/\"c\"", "数据库", &"x".repeat(64)] {
            assert_eq!(text.parse::<DedupGroup>().unwrap().name(), Some(text));
        }
        for text in [" None", "off", "NO", "false"] {
            assert_eq!(text.parse::<DedupGroup>().unwrap().name(), None);
        }
        for text in ["", " ", "a,b", "a\nb", &"x".repeat(65)] {
            let error = text.parse::<DedupGroup>().unwrap_err();
            assert!(error.to_string().contains("is not a group's name"));
        }
    }
}
