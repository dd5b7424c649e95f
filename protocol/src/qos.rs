//! What an operator promises a VM, and what it may take.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::name::quote;
use crate::size::{Percent, ScalarText, Size, SizeError, format_bytes};
use crate::{DedupGroup, IdleTime};

const WEIGHTS: RangeInclusive<u32> = 1..=10_000;

/// Why QoS settings cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QosError {
    /// A size or a percentage is bad.
    #[error(transparent)]
    Size(#[from] SizeError),
    /// The class is unknown.
    #[error("{} is not a class: use lc (latency-critical) or be (best-effort)", quote(.0))]
    Class(String),
    /// The weight is not a number in range.
    #[error("{} is not a weight: use a whole number from {} to {}",
        quote(.0), WEIGHTS.start(), WEIGHTS.end())]
    Weight(String),
    /// The group's name is empty, too long or not plain text.
    #[error("{} is not a group's name: use 1 to {} bytes of text with no commas, or none",
        quote(.0), DedupGroup::MAX_BYTES)]
    Group(String),
    /// The idle time is bad.
    #[error("{} is not a time: use one such as 90s or 10m, or never", quote(.0))]
    IdleTime(String),
    /// The setting is unknown.
    #[error("{} is not a QoS setting: use one of {}", quote(.0), Qos::KEYS.join(", "))]
    UnknownKey(String),
    /// No guest could run under the limit.
    #[error("a limit of {} is under the smallest, {} \
        (a bare number is bytes: write 512M for 512 MiB)",
        format_bytes(*.limit_bytes), format_bytes(Qos::SMALLEST_LIMIT_BYTES))]
    LimitTooSmall {
        /// The limit for this guest.
        limit_bytes: u64,
    },
    /// The guest is promised more than it may have.
    #[error("min ({}) is above the limit ({}): lower min or raise the limit",
        format_bytes(*.min_bytes), format_bytes(*.limit_bytes))]
    MinAboveLimit {
        /// The minimum for this guest.
        min_bytes: u64,
        /// The limit for this guest.
        limit_bytes: u64,
    },
}

/// Which VMs give up memory first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase", try_from = "String")]
pub enum Class {
    /// Latency-critical: reclaimed last.
    Lc,
    /// Best-effort: reclaimed first.
    #[default]
    Be,
}

impl FromStr for Class {
    type Err = QosError;

    fn from_str(text: &str) -> Result<Self, QosError> {
        match text.trim().to_ascii_lowercase().as_str() {
            "lc" => Ok(Self::Lc),
            "be" => Ok(Self::Be),
            _ => Err(QosError::Class(text.to_owned())),
        }
    }
}

impl TryFrom<String> for Class {
    type Error = QosError;

    fn try_from(text: String) -> Result<Self, QosError> {
        text.parse()
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Lc => "lc",
            Self::Be => "be",
        })
    }
}

/// A VM's settings, or changes to them: `None` means "not given". As text, `class=lc,limit=1G`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "UncheckedQos")]
pub struct Qos {
    /// Whether the VM is reclaimed first or last.
    pub class: Option<Class>,
    /// The cap on resident pages. 100%, which `none` stands for, means no cap.
    pub limit: Option<Size>,
    /// What is never reclaimed.
    pub min: Option<Size>,
    /// Divides pressure within a class; from 1 to 10000.
    pub weight: Option<u32>,
    /// The bound on time lost to faults. 100%, which `none` stands for, means no bound.
    pub max_stall: Option<Percent>,
    /// Which of its user's VMs it shares stored pages with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dedup: Option<DedupGroup>,
    /// When it gives up its cold pages although nothing wants their RAM.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reclaim_idle: Option<IdleTime>,
}

impl Qos {
    /// One instruction can need several pages at once; with too few, a guest only faults.
    pub const SMALLEST_LIMIT_BYTES: u64 = 4 << 20;

    /// The settings' names, as flags and as options of QEMU's object.
    pub const KEYS: [&str; 7] = [
        "class",
        "limit",
        "min",
        "weight",
        "max-stall",
        "dedup",
        "reclaim-idle",
    ];

    /// Parses a limit: a size, or `none` for [`Size::ALL`].
    ///
    /// [`Size`] itself refuses `none`, which for a minimum or a pool would mean the opposite.
    pub fn parse_limit(text: &str) -> Result<Size, SizeError> {
        if is_none(text) {
            Ok(Size::ALL)
        } else {
            text.parse()
        }
    }

    /// Parses a bound on stalls: a percentage, or `none` for [`Percent::ALL`].
    pub fn parse_max_stall(text: &str) -> Result<Percent, SizeError> {
        if is_none(text) {
            Ok(Percent::ALL)
        } else {
            text.parse()
        }
    }

    /// Parses a weight from 1 to 10000.
    pub fn parse_weight(text: &str) -> Result<u32, QosError> {
        let weight = text
            .trim()
            .parse()
            .ok()
            .filter(|weight| WEIGHTS.contains(weight));
        weight.ok_or_else(|| QosError::Weight(text.to_owned()))
    }

    /// Sets the one of [`Qos::KEYS`] that `key` names.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), QosError> {
        match key.trim().to_ascii_lowercase().as_str() {
            "class" => self.class = Some(value.parse()?),
            "limit" => self.limit = Some(Self::parse_limit(value)?),
            "min" => self.min = Some(value.parse()?),
            "weight" => self.weight = Some(Self::parse_weight(value)?),
            "max-stall" => self.max_stall = Some(Self::parse_max_stall(value)?),
            "dedup" => self.dedup = Some(value.parse()?),
            "reclaim-idle" => self.reclaim_idle = Some(value.parse()?),
            _ => return Err(QosError::UnknownKey(key.to_owned())),
        }
        Ok(())
    }

    /// These settings, with each that `changes` gives replaced.
    #[must_use]
    pub fn updated(self, changes: Qos) -> Qos {
        Qos {
            class: changes.class.or(self.class),
            limit: changes.limit.or(self.limit),
            min: changes.min.or(self.min),
            weight: changes.weight.or(self.weight),
            max_stall: changes.max_stall.or(self.max_stall),
            dedup: changes.dedup.or(self.dedup),
            reclaim_idle: changes.reclaim_idle.or(self.reclaim_idle),
        }
    }

    /// The cap on the resident bytes of a guest of this size, if it has one.
    pub fn limit_bytes(&self, guest_bytes: u64) -> Option<u64> {
        let limit = self.limit.filter(|&limit| limit != Size::ALL)?;
        Some(limit.bytes_of(guest_bytes))
    }

    /// The share of its time that the VM may lose, if that is bounded.
    pub fn stall_bound(&self) -> Option<f64> {
        let bound = self.max_stall.filter(|bound| *bound != Percent::ALL);
        bound.map(Percent::ratio)
    }

    /// Checks that a guest of this size can run with these settings.
    pub fn check(&self, guest_bytes: u64) -> Result<(), QosError> {
        if let Some(weight) = self.weight.filter(|weight| !WEIGHTS.contains(weight)) {
            return Err(QosError::Weight(weight.to_string()));
        }
        let Some(limit_bytes) = self.limit_bytes(guest_bytes) else {
            return Ok(());
        };
        if limit_bytes < Self::SMALLEST_LIMIT_BYTES {
            return Err(QosError::LimitTooSmall { limit_bytes });
        }
        let min_bytes = self.min.map_or(0, |min| min.bytes_of(guest_bytes));
        if min_bytes > limit_bytes {
            return Err(QosError::MinAboveLimit {
                min_bytes,
                limit_bytes,
            });
        }
        Ok(())
    }
}

fn is_none(text: &str) -> bool {
    text.trim().eq_ignore_ascii_case("none")
}

impl FromStr for Qos {
    type Err = QosError;

    fn from_str(text: &str) -> Result<Self, QosError> {
        let mut qos = Self::default();
        for setting in text.split_terminator(',') {
            let (key, value) = setting.split_once('=').unwrap_or((setting, ""));
            qos.set(key, value)?;
        }
        Ok(qos)
    }
}

impl fmt::Display for Qos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = [
            self.class.map(|class| format!("class={class}")),
            self.limit.map(|limit| format!("limit={limit}")),
            self.min.map(|min| format!("min={min}")),
            self.weight.map(|weight| format!("weight={weight}")),
            self.max_stall.map(|stall| format!("max-stall={stall}")),
            self.dedup.map(|group| format!("dedup={group}")),
            self.reclaim_idle.map(|time| format!("reclaim-idle={time}")),
        ];
        f.pad(&Vec::from_iter(settings.into_iter().flatten()).join(","))
    }
}

/// A serialised [`Qos`], before the fields with parsers of their own have been through them.
#[derive(Deserialize)]
struct UncheckedQos {
    class: Option<Class>,
    limit: Option<ScalarText>,
    min: Option<Size>,
    weight: Option<ScalarText>,
    max_stall: Option<ScalarText>,
    dedup: Option<DedupGroup>,
    reclaim_idle: Option<IdleTime>,
}

impl TryFrom<UncheckedQos> for Qos {
    type Error = QosError;

    fn try_from(given: UncheckedQos) -> Result<Self, QosError> {
        let limit = given.limit.map(|ScalarText(text)| Self::parse_limit(&text));
        let weight = given
            .weight
            .map(|ScalarText(text)| Self::parse_weight(&text));
        let max_stall = given
            .max_stall
            .map(|ScalarText(text)| Self::parse_max_stall(&text));
        Ok(Self {
            class: given.class,
            limit: limit.transpose()?,
            min: given.min,
            weight: weight.transpose()?,
            max_stall: max_stall.transpose()?,
            dedup: given.dedup,
            reclaim_idle: given.reclaim_idle,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;

    fn qos(text: &str) -> Qos {
        text.parse().unwrap()
    }

    #[test]
    fn an_update_keeps_what_it_does_not_name() {
        let updated = qos("class=LC,limit=1G").updated(qos("limit=2G,weight=7"));
        assert_eq!(updated, qos("class=lc,limit=2G,weight=7"));
    }

    #[test]
    fn none_takes_a_bound_off() {
        let lifted = qos("limit=1G,min=8G,max-stall=5").updated(qos("limit=None,max-stall=none"));
        assert_eq!(lifted.limit_bytes(4 * GIB), None);
        assert_eq!(lifted.max_stall, Some(Percent::ALL));
        assert_eq!(lifted.check(4 * GIB), Ok(()));
        assert!("min=none".parse::<Qos>().is_err());
    }

    #[test]
    fn min_is_compared_with_the_limit_for_the_guest_at_hand() {
        assert_eq!(qos("min=1G,limit=25%").check(4 * GIB), Ok(()));
        let error = qos("min=1G,limit=25%").check(2 * GIB).unwrap_err();
        assert!(
            error
                .to_string()
                .starts_with("min (1 GiB) is above the limit (512 MiB)")
        );
    }

    #[test]
    fn a_tiny_limit_gets_a_hint_about_units() {
        let error = qos("limit=512").check(GIB).unwrap_err();
        assert!(error.to_string().contains("a bare number is bytes"));
        assert_eq!(qos("limit=4M").check(GIB), Ok(()));
    }

    #[test]
    fn a_weight_out_of_range_is_refused_however_it_arrives() {
        for weight in [0, 10_001] {
            assert!(format!("weight={weight}").parse::<Qos>().is_err());
            assert!(serde_json::from_str::<Qos>(&format!(r#"{{"weight":{weight}}}"#)).is_err());
            let built = Qos {
                weight: Some(weight),
                ..Qos::default()
            };
            assert!(built.check(GIB).is_err());
        }
    }

    #[test]
    fn settings_survive_text_and_json() {
        for text in [
            "",
            "class=lc,limit=1.5G,min=10%,weight=10000,max-stall=0.5%",
            "dedup=web tier,reclaim-idle=90s",
            "dedup=none,reclaim-idle=never",
        ] {
            let json = serde_json::to_string(&qos(text)).unwrap();
            assert_eq!(serde_json::from_str::<Qos>(&json).unwrap(), qos(text));
            assert_eq!(qos(&qos(text).to_string()), qos(text));
        }
        assert_eq!(serde_json::to_value(Class::Lc).unwrap(), "lc");
    }

    #[test]
    fn json_may_omit_keys_and_use_typed_spellings() {
        let parsed: Qos = serde_json::from_str(r#"{"class":"BE","limit":"none"}"#).unwrap();
        assert_eq!(parsed, qos("class=be,limit=100%"));
    }
}
