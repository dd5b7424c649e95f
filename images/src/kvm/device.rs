//! What the host asks of the guest's balloon and virtio-mem drivers. Compiled into both.

use core::fmt;
use core::ops::Range;
use core::str::FromStr;

use super::syntax::{Line, SyntaxError};

/// A request to a memory device. The guest answers `ready`, with the size that its arena then has.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceCommand {
    /// Puts these pages of the arena in the balloon.
    Inflate(Range<u64>),
    /// Takes them out again.
    Deflate(Range<u64>),
    /// Reports them as free, in runs of up to 2 MiB.
    ReportFree(Range<u64>),
    /// Plugs or unplugs blocks until the arena ends with this many pages of the first virtio-mem device.
    Plug {
        /// A multiple of 512.
        pages: u64,
    },
}

impl fmt::Display for DeviceCommand {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (verb, Range { start, end }) = match self {
            Self::Inflate(pages) => ("inflate", pages),
            Self::Deflate(pages) => ("deflate", pages),
            Self::ReportFree(pages) => ("report-free", pages),
            Self::Plug { pages } => return write!(f, "plug pages={pages}"),
        };
        let pages = end.saturating_sub(*start);
        write!(f, "{verb} first={start} pages={pages}")
    }
}

impl FromStr for DeviceCommand {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let line = Line::new(text);
        let pages = line.number("pages")?;
        let range = || {
            let first = line.number("first")?;
            Ok(first..first.checked_add(pages).ok_or(SyntaxError)?)
        };
        match line.verb {
            "inflate" => range().map(Self::Inflate),
            "deflate" => range().map(Self::Deflate),
            "report-free" => range().map(Self::ReportFree),
            "plug" => Ok(Self::Plug { pages }),
            _ => Err(SyntaxError),
        }
    }
}
