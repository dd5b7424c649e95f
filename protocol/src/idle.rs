//! When an idle VM gives up its memory on a host that has RAM to spare.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::QosError;

/// How long a VM is idle before it gives up its cold pages. As text, `90s`, `10m` or `never`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct IdleTime(
    /// `None` leaves the VM alone until its RAM is wanted.
    pub Option<Duration>,
);

impl FromStr for IdleTime {
    type Err = QosError;

    /// A bare number is seconds.
    fn from_str(text: &str) -> Result<Self, QosError> {
        let time = match text.trim().to_ascii_lowercase().as_str() {
            "never" | "none" => return Ok(Self(None)),
            time => {
                (time.parse().map(Duration::from_secs)).or_else(|_| humantime::parse_duration(time))
            }
        };
        let time = time.map_err(|_| QosError::IdleTime(text.to_owned()))?;
        Ok(Self(Some(time)))
    }
}

impl TryFrom<String> for IdleTime {
    type Error = QosError;

    fn try_from(text: String) -> Result<Self, QosError> {
        text.parse()
    }
}

impl From<IdleTime> for String {
    fn from(time: IdleTime) -> Self {
        time.to_string()
    }
}

impl fmt::Display for IdleTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(time) => humantime::format_duration(time).fmt(f),
            None => f.pad("never"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_read_as_people_type_them_and_read_back() {
        let spellings = [("0", 0), ("90", 90), ("10M", 600), (" 1h 30m", 5400)];
        let times = spellings.map(|(text, seconds)| (text, Some(Duration::from_secs(seconds))));
        for (text, time) in times.into_iter().chain([("Never", None), ("none", None)]) {
            assert_eq!(text.parse(), Ok(IdleTime(time)));
            assert_eq!(IdleTime(time).to_string().parse(), Ok(IdleTime(time)));
        }
        for text in ["", "soon", "-1", "5%"] {
            assert!(text.parse::<IdleTime>().is_err(), "{text}");
        }
    }
}
