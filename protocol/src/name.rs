//! The names that operators give their VMs.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 128;

/// Why text is not a [`VmName`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    /// It is empty.
    #[error("a VM's name cannot be empty")]
    Empty,
    /// It is too long.
    #[error("the name {} has {} bytes; a VM's name has at most {MAX_BYTES}", quote(.0), .0.len())]
    TooLong(String),
    /// It could garble a terminal or forge a line of a log.
    #[error("the name {} has a control character; use printable text", quote(.0))]
    ControlCharacter(String),
}

/// 1 to 128 bytes of UTF-8 with no control characters. Letter case matters.
///
/// Slashes, dots, spaces and quotes are just text, so a name must never become part of a path.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct VmName(String);

impl VmName {
    /// The name as it was given.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The nearest name to text that was meant for a VMM: control characters become spaces, and
    /// the text is trimmed and cut to length. `None` if nothing is left.
    pub fn lossy(text: &str) -> Option<Self> {
        let printable = text.replace(char::is_control, " ");
        let printable = printable.trim();
        let mut prefixes = (0..=MAX_BYTES).rev().filter_map(|end| printable.get(..end));
        prefixes.next()?.trim_end().parse().ok()
    }
}

impl TryFrom<String> for VmName {
    type Error = NameError;

    fn try_from(text: String) -> Result<Self, NameError> {
        if text.is_empty() {
            Err(NameError::Empty)
        } else if text.len() > MAX_BYTES {
            Err(NameError::TooLong(text))
        } else if text.contains(char::is_control) {
            Err(NameError::ControlCharacter(text))
        } else {
            Ok(Self(text))
        }
    }
}

impl FromStr for VmName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for VmName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Untrusted text made fit for a message: in quotes, escaped, and cut short if it is long.
pub fn quote(text: &str) -> String {
    const SHOWN_CHARS: usize = 80;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_printable_text_is_a_name() {
        for text in ["db", "../a b/\"c\"", "数据库", &"x".repeat(MAX_BYTES)] {
            let name: VmName = text.parse().unwrap();
            assert_eq!(name.as_str(), text);
            let json = serde_json::to_value(&name).unwrap();
            assert_eq!(json, text);
            assert_eq!(serde_json::from_value::<VmName>(json).unwrap(), name);
        }
    }

    #[test]
    fn bad_names_are_refused_in_a_short_printable_message() {
        for text in [
            "",
            "a\nb",
            "\x1b[2J",
            "\u{9b}",
            &"é".repeat(65),
            &"x".repeat(9999),
        ] {
            let message = text.parse::<VmName>().unwrap_err().to_string();
            assert!(
                message.len() < 250 && !message.contains(char::is_control),
                "{message}"
            );
            assert!(serde_json::from_value::<VmName>(text.into()).is_err());
        }
    }

    #[test]
    fn a_lossy_name_is_cleaned_and_cut_between_characters() {
        assert_eq!(VmName::lossy(" a\tb\n").unwrap().as_str(), "a b");
        assert_eq!(
            VmName::lossy(&"数".repeat(50)).unwrap().as_str(),
            "数".repeat(42)
        );
        assert_eq!(VmName::lossy(" \n"), None);
    }
}
