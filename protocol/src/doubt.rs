//! Settings that are accepted, and are unlikely to do what was meant.

use std::fmt;

use crate::{Qos, Size, format_bytes, quote};

/// What is odd about a setting.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Doubt {
    /// The setting, and why it looks like a mistake.
    pub cause: String,
    /// What the operator can do.
    pub remedy: &'static str,
}

impl Doubt {
    /// Of a size that is too small to be meant. `key` names the setting.
    pub fn of_size(size: Size, key: &str) -> Option<Self> {
        Some(Self {
            cause: size.doubt(key)?,
            remedy: Size::DOUBT_REMEDY,
        })
    }

    /// Of a name that looks like another, as one that was pasted from a web page may.
    pub fn of_name(name: &str, key: &str) -> Option<Self> {
        let code = u32::from(name.chars().find(|it| is_unseen(*it))?);
        Some(Self {
            cause: format!(
                "{key}, {}, has the invisible character U+{code:04X}, so it differs from the name that it looks like",
                quote(name)
            ),
            remedy: "type it again",
        })
    }

    /// Of a VM's settings. `label` turns a key into what the operator knows it by.
    pub fn of_qos(qos: &Qos, label: impl Fn(&str) -> String) -> Vec<Self> {
        let min = qos.min.and_then(|min| Self::of_size(min, &label("min")));
        let group = (qos.dedup).and_then(|group| Self::of_name(group.name()?, &label("dedup")));
        min.into_iter().chain(group).collect()
    }

    /// Of minimums that together exceed the budget, or the host's RAM if there is none.
    pub fn of_minimums(sum_bytes: u64, budget_bytes: Option<u64>, host_bytes: u64) -> Option<Self> {
        let (most, name) =
            budget_bytes.map_or((host_bytes, "the host's RAM"), |it| (it, "the budget"));
        (sum_bytes > most).then(|| Self {
            cause: format!(
                "the VMs' minimums add up to {}, more than {name} of {}",
                format_bytes(sum_bytes),
                format_bytes(most)
            ),
            remedy: "lower some with `ebb set NAME --min`, or move a VM away",
        })
    }
}

/// Spaces other than the plain one, and the marks of no width for hyphens, joins and direction.
fn is_unseen(character: char) -> bool {
    character.is_whitespace() && character != ' '
        || matches!(
            character,
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
        )
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "warning: {}; {}", self.cause, self.remedy)
    }
}
