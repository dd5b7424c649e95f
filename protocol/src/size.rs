//! Sizes and percentages, as people type them.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::name::quote;

/// Each unit is 1024 times the one before it, as in QEMU.
const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// Why text is not a [`Size`] or a [`Percent`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SizeError {
    /// It is not a number with a unit.
    #[error("{} is not a size: write it like 512M, 1.5G or 25%", quote(.0))]
    Malformed(String),
    /// It does not fit in 64 bits.
    #[error("{} is too large: a size must be under 16 EiB", quote(.0))]
    TooLarge(String),
    /// It has a fraction but no unit.
    #[error("{} is not a whole number of bytes: add a unit, as in 1.5G", quote(.0))]
    PartOfAByte(String),
    /// It is not a percentage in range.
    #[error("{} is not a percentage above 0 and up to 100, like 5% or 0.5%", quote(.0))]
    BadPercent(String),
}

/// An amount of memory: `4096`, `512M`, `512MiB`, `1.5G` or `25%`. All units are binary.
///
/// JSON carries bytes as a number and a share as text, and may use any typed spelling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Size {
    /// So many bytes.
    Bytes(u64),
    /// A share of the guest's or the host's RAM.
    Share(Percent),
}

impl Size {
    /// All of the whole. As a limit, this means that there is none.
    pub const ALL: Self = Self::Share(Percent::ALL);

    /// Says so if the size is too small to be meant, as `4096` for 4 GiB is. `key` names the setting.
    pub fn doubt(self, key: &str) -> Option<String> {
        const LEAST_LIKELY_BYTES: u64 = 1 << 20;
        match self {
            Self::Bytes(bytes @ 1..LEAST_LIKELY_BYTES) => Some(format!(
                "{key} is only {bytes} bytes, since a number with no unit is bytes"
            )),
            _ => None,
        }
    }

    /// What to do about a [`Self::doubt`].
    pub const DOUBT_REMEDY: &str = "give it a unit, as in 4096M or 4G";

    /// The size in bytes, where a share is one of `whole_bytes`, rounded down.
    pub fn bytes_of(self, whole_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Share(share) => share.of(whole_bytes),
        }
    }
}

impl FromStr for Size {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        let malformed = || SizeError::Malformed(text.to_owned());
        let (number, unit) = Decimal::split(text).ok_or_else(malformed)?;
        if unit == "%" {
            return match number.times(Percent::STEPS_PER_PERCENT.into()) {
                Some(0) => Ok(Self::Bytes(0)),
                _ => text.parse().map(Self::Share),
            };
        }
        let unit_bytes = unit_bytes(unit).ok_or_else(malformed)?;
        if unit_bytes == 1 && !number.fraction.is_empty() {
            return Err(SizeError::PartOfAByte(text.to_owned()));
        }
        let bytes = number.times(unit_bytes).map(Self::Bytes);
        bytes.ok_or_else(|| SizeError::TooLarge(text.to_owned()))
    }
}

/// Exact, so that it parses back to the same size. [`format_bytes`] rounds instead.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Share(share) => share.fmt(f),
            Self::Bytes(0) => f.pad("0"),
            Self::Bytes(bytes) => {
                let power = bytes.trailing_zeros() as usize / 10;
                f.pad(&format!("{} {}", bytes >> (10 * power), UNITS[power]))
            }
        }
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bytes(bytes) => serializer.serialize_u64(*bytes),
            Self::Share(share) => serializer.collect_str(share),
        }
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let ScalarText(text) = ScalarText::deserialize(deserializer)?;
        text.parse().map_err(de::Error::custom)
    }
}

/// A share above 0% and up to 100%: `5`, `5%` or `0.5%`. JSON carries the number of percent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Percent {
    /// Fixed point, so that a share of a size is exact and survives a trip through text.
    steps: u32,
}

impl Percent {
    const STEPS_PER_PERCENT: u32 = 10_000_000;

    /// 100%. As a bound on stalls, this means that there is none.
    pub const ALL: Self = Self {
        steps: 100 * Self::STEPS_PER_PERCENT,
    };

    /// The share as a number above 0 and up to 1.
    pub fn ratio(self) -> f64 {
        f64::from(self.steps) / f64::from(Self::ALL.steps)
    }

    fn percent(self) -> f64 {
        f64::from(self.steps) / f64::from(Self::STEPS_PER_PERCENT)
    }

    fn of(self, whole: u64) -> u64 {
        let (steps, all) = (u64::from(self.steps), u64::from(Self::ALL.steps));
        whole / all * steps + whole % all * steps / all
    }
}

impl FromStr for Percent {
    type Err = SizeError;

    fn from_str(text: &str) -> Result<Self, SizeError> {
        Decimal::split(text)
            .filter(|(_, unit)| matches!(*unit, "" | "%"))
            .and_then(|(number, _)| number.times(Self::STEPS_PER_PERCENT.into()))
            .and_then(|steps| u32::try_from(steps).ok())
            .filter(|steps| (1..=Self::ALL.steps).contains(steps))
            .map(|steps| Self { steps })
            .ok_or_else(|| SizeError::BadPercent(text.to_owned()))
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}%", self.percent()))
    }
}

impl Serialize for Percent {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(self.percent())
    }
}

impl<'de> Deserialize<'de> for Percent {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let ScalarText(text) = ScalarText::deserialize(deserializer)?;
        text.parse().map_err(de::Error::custom)
    }
}

/// A byte count for people to read, to one decimal place: `1.5 GiB`, `512 MiB`, `0 B`.
pub fn format_bytes(bytes: u64) -> String {
    let tenths_of = |power: usize| ((u128::from(bytes) * 20) >> (10 * power)).div_ceil(2);
    let largest = UNITS.len() - 1;
    let power = (0..largest)
        .find(|&power| tenths_of(power) < 10 * 1024)
        .unwrap_or(largest);
    let (tenths, unit) = (tenths_of(power), UNITS[power]);
    match tenths % 10 {
        0 => format!("{} {unit}", tenths / 10),
        tenth => format!("{}.{tenth} {unit}", tenths / 10),
    }
}

/// The bytes in a unit, spelt as `M`, `MB`, `Mi` or `MiB` in any case.
fn unit_bytes(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_uppercase();
    if matches!(unit.as_str(), "" | "B") {
        return Some(1);
    }
    (1..UNITS.len()).find_map(|power| {
        let rest = unit.strip_prefix(&UNITS[power][..1])?;
        matches!(rest, "" | "B" | "I" | "IB").then_some(1 << (10 * power))
    })
}

/// The digits on each side of a decimal point, which a float would round.
struct Decimal<'a> {
    whole: &'a str,
    fraction: &'a str,
}

impl<'a> Decimal<'a> {
    /// Splits text into its leading number and the unit that follows.
    fn split(text: &'a str) -> Option<(Self, &'a str)> {
        let text = text.trim();
        let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number = &text[..text.len() - unit.len()];
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if fraction.contains('.') || (whole.is_empty() && fraction.is_empty()) {
            return None;
        }
        let fraction = fraction.trim_end_matches('0');
        Some((Self { whole, fraction }, unit.trim_start()))
    }

    /// The product, rounded down, unless it overflows. `factor` is at most 2^60.
    fn times(&self, factor: u64) -> Option<u64> {
        let value = |digit: u8| u64::from(digit - b'0');
        let whole = self.whole.bytes().try_fold(0_u64, |sum, digit| {
            sum.checked_mul(10)?.checked_add(value(digit))
        })?;
        let carry = |carry, digit| (value(digit) * factor + carry) / 10;
        whole
            .checked_mul(factor)?
            .checked_add(self.fraction.bytes().rfold(0, carry))
    }
}

/// A serialised number or string as text, so that one parser validates both.
pub(crate) struct ScalarText(pub(crate) String);

impl<'de> Deserialize<'de> for ScalarText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a number or a string")]
        enum Scalar {
            Whole(u64),
            Real(f64),
            Text(String),
        }
        Ok(Self(match Scalar::deserialize(deserializer)? {
            Scalar::Whole(number) => number.to_string(),
            Scalar::Real(number) => number.to_string(),
            Scalar::Text(text) => text,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn size(text: &str) -> Size {
        text.parse().unwrap()
    }

    #[test]
    fn every_spelling_of_a_unit_is_binary() {
        for text in [
            "512M", "512m", "512MiB", "512mb", "512Mi", " 512 M ", ".5G", "524288k",
        ] {
            assert_eq!(size(text), Size::Bytes(512 * MIB), "{text}");
        }
        assert_eq!(size("1.5G"), Size::Bytes(1536 * MIB));
        assert_eq!(size("4096"), Size::Bytes(4096));
        assert_eq!(size("15.99999999999999999999999E"), Size::Bytes(u64::MAX));
    }

    #[test]
    fn a_share_is_exact_for_any_whole() {
        assert_eq!(size("25%").bytes_of(512 * MIB), 128 * MIB);
        assert_eq!(size("0.1 %").bytes_of(1000), 1);
        assert_eq!(size("0%").bytes_of(MIB), 0);
        assert_eq!(size("100%").bytes_of(u64::MAX), u64::MAX);
    }

    #[test]
    fn nonsense_is_refused_with_its_text() {
        for text in [
            "", ".", "M", "-1", "-5%", "NaN", "inf", "1e3", "1.2.3G", "5X", "5iB", "none",
        ] {
            assert_eq!(text.parse::<Size>(), Err(SizeError::Malformed(text.into())));
        }
        for text in ["16E", "18446744073709551616"] {
            assert_eq!(text.parse::<Size>(), Err(SizeError::TooLarge(text.into())));
        }
        assert_eq!(
            "1.5".parse::<Size>(),
            Err(SizeError::PartOfAByte("1.5".into()))
        );
        assert_eq!(
            "100.1%".parse::<Size>(),
            Err(SizeError::BadPercent("100.1%".into()))
        );
    }

    #[test]
    fn a_percentage_is_above_zero_and_at_most_a_hundred() {
        for (text, ratio) in [("5", 0.05), ("5%", 0.05), ("0.5%", 0.005), ("100", 1.0)] {
            assert_eq!(text.parse().map(Percent::ratio), Ok(ratio));
        }
        for text in [
            "0",
            "0%",
            "101",
            "-1",
            "NaN",
            "5M",
            "%",
            "99999999999999999999",
        ] {
            assert!(text.parse::<Percent>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_survive_text_and_json() {
        for text in [
            "0",
            "1",
            "4097",
            "1.5G",
            "15E",
            "33.3%",
            "0.0000001%",
            "100%",
        ] {
            let json = serde_json::to_string(&size(text)).unwrap();
            assert_eq!(serde_json::from_str::<Size>(&json).unwrap(), size(text));
            assert_eq!(size(&size(text).to_string()), size(text));
        }
    }

    #[test]
    fn json_is_validated_like_text() {
        for json in ["-1", "1.5", "\"101%\"", "true", "1e30"] {
            assert!(serde_json::from_str::<Size>(json).is_err(), "{json}");
        }
        assert!(serde_json::from_str::<Percent>("0").is_err());
    }

    #[test]
    fn formatting_rounds_into_the_next_unit() {
        assert_eq!(format_bytes(0), "0 B");
        assert_eq!(format_bytes(1023), "1023 B");
        assert_eq!(format_bytes(MIB - 1), "1 MiB");
        assert_eq!(format_bytes(1536 * MIB), "1.5 GiB");
        assert_eq!(format_bytes(u64::MAX), "16 EiB");
    }
}
