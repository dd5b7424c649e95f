//! What pages a program.

use std::fmt;
use std::str::FromStr;

use crate::kernel_settings::PageSize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    BestEffort,
    LatencyCritical,
}

impl Class {
    pub const ALL: [Self; 2] = [Self::BestEffort, Self::LatencyCritical];

    /// As `--class` takes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::BestEffort => "be",
            Self::LatencyCritical => "lc",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// With all the RAM that it wants, private and on huge pages, as stock QEMU has it.
    Alone,
    Kernel(PageSize),
    /// With default settings.
    Ebb(Class),
    /// With a `--pool` of this many MiB.
    FixedPool(Class, u64),
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Alone => f.write_str("alone"),
            Self::Kernel(PageSize::Huge) => f.write_str("kernel, huge pages"),
            Self::Kernel(PageSize::Small) => f.write_str("kernel, 4 KiB pages"),
            Self::Ebb(class) => write!(f, "Ebb, {}", class.name()),
            Self::FixedPool(class, mib) => write!(f, "Ebb, {}, --pool {mib}M", class.name()),
        }
    }
}

impl FromStr for Side {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const UNKNOWN: &str = "a side is alone, kernel, kernel-4k, be, lc, be:MIB or lc:MIB";
        let class = |name| {
            Class::ALL
                .into_iter()
                .find(|it| it.name() == name)
                .ok_or(UNKNOWN)
        };
        Ok(match (text, text.split_once(':')) {
            ("alone", _) => Self::Alone,
            ("kernel", _) => Self::Kernel(PageSize::Huge),
            ("kernel-4k", _) => Self::Kernel(PageSize::Small),
            (name, None) => Self::Ebb(class(name)?),
            (_, Some((name, mib))) => Self::FixedPool(class(name)?, mib.parse().or(Err(UNKNOWN))?),
        })
    }
}
