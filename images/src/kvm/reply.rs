//! What the guest answers. Compiled into both host and guest.

use core::fmt;
use core::str::FromStr;
use core::time::Duration;

use super::syntax::{Line, SyntaxError, keywords};

/// One line from the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The guest has booted.
    Ready {
        /// The size of its arena.
        pages: u64,
    },
    /// A workload, or idling, has ended.
    Done(Report),
    /// Where the page that was asked about is.
    Located(Extent),
    /// The command was not run.
    Refused(Refusal),
    /// The VMM is about to end.
    Bye,
}

/// How a workload went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// Visits to a page, over all vCPUs.
    pub ops: u64,
    /// Visits that found wrong content.
    pub errors: u64,
    /// From the start until the last vCPU ended.
    pub elapsed: Duration,
    /// The median time of a visit.
    pub p50: Duration,
    /// The 99th percentile of that time.
    pub p99: Duration,
    /// The first error of the lowest vCPU that had one.
    pub damage: Option<Damage>,
}

/// The first wrong word of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    /// The page's number in the arena.
    pub page: u64,
    /// The word's place in the page, in bytes.
    pub offset: u64,
    /// What the guest last wrote there.
    pub expected: u64,
    /// What it read.
    pub found: u64,
}

/// Arena pages that are contiguous in guest-physical memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The guest-physical address of the first.
    pub address: u64,
    /// How many there are before a hole or the arena's end.
    pub pages: u64,
}

keywords! {
    /// Why a command was not run.
    Refusal {
        /// It has an unknown word or a bad value.
        Syntax = "syntax",
        /// Its pages are none, or lie outside the arena.
        Range = "range",
        /// It wants no vCPUs, or more than there are.
        Cpus = "cpus",
        /// It needs a disk, and there is none.
        Disk = "disk",
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Ready { pages } => write!(f, "ready pages={pages}"),
            Self::Done(report) => write!(f, "done {report}"),
            Self::Located(Extent { address, pages }) => {
                write!(f, "located address={address:#x} pages={pages}")
            }
            Self::Refused(reason) => write!(f, "refused reason={reason}"),
            Self::Bye => f.write_str("bye"),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [ns, p50, p99] = [self.elapsed, self.p50, self.p99].map(|time| time.as_nanos());
        let Self { ops, errors, .. } = self;
        write!(f, "ops={ops} errors={errors} ns={ns} p50={p50} p99={p99}")?;
        self.damage.map_or(Ok(()), |damage| write!(f, " {damage}"))
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "page={} offset={} expected={:#x} found={:#x}",
            self.page, self.offset, self.expected, self.found
        )
    }
}

impl FromStr for Reply {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let line = Line::new(text);
        Ok(match line.verb {
            "ready" => Self::Ready {
                pages: line.number("pages")?,
            },
            "done" => Self::Done(Report::parse(&line)?),
            "located" => Self::Located(Extent {
                address: line.number("address")?,
                pages: line.number("pages")?,
            }),
            "refused" => Self::Refused(line.text("reason")?.parse()?),
            "bye" => Self::Bye,
            _ => return Err(SyntaxError),
        })
    }
}

impl Report {
    fn parse(line: &Line) -> Result<Self, SyntaxError> {
        let errors = line.number("errors")?;
        Ok(Self {
            ops: line.number("ops")?,
            errors,
            elapsed: Duration::from_nanos(line.number("ns")?),
            p50: Duration::from_nanos(line.number("p50")?),
            p99: Duration::from_nanos(line.number("p99")?),
            damage: (errors > 0).then(|| Damage::parse(line)).transpose()?,
        })
    }
}

impl Damage {
    fn parse(line: &Line) -> Result<Self, SyntaxError> {
        Ok(Self {
            page: line.number("page")?,
            offset: line.number("offset")?,
            expected: line.number("expected")?,
            found: line.number("found")?,
        })
    }
}
