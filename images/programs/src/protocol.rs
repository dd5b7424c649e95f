//! What the host and the guest say to each other. Compiled into both.

use core::fmt;
use core::str::FromStr;
use core::time::Duration;

use crate::syntax::{Line, SyntaxError, keywords, number};

/// The transactions in a batch.
pub const TRANSACTIONS: u64 = 200;
/// The records that a transaction reads.
pub const VISITS: u64 = 10;
/// A scan begins once in this many batches.
pub const SCAN_PERIOD: u64 = 400;
/// A scan is spread over this many batches.
pub const SCAN_BATCHES: u64 = 100;

/// The guest-physical address from which all RAM is the program's heap.
pub const HEAP_ADDRESS: u64 = 4 << 20;
/// After each batch the guest writes its time to this I/O port, as 32 bits that count [`TICK`]s.
pub const BATCH_PORT: u16 = 0x610;
/// The unit of a batch's time.
pub const TICK: Duration = Duration::from_nanos(100);

/// Runs a script in a host process that has the guest's RAM mapped at its guest-physical addresses.
///
/// It calls `pause` with false after loading, and with true after each batch. There is no clock, so
/// runs are bounded only by their batches. It returns the last digest, or zero after any failure.
pub type HostEntry = unsafe extern "C" fn(
    script: *const u8,
    script_bytes: usize,
    ram_bytes: usize,
    pause: extern "C" fn(bool),
) -> u64;

keywords! {
    /// A program that keeps records in memory.
    #[non_exhaustive]
    Program {
        /// SQLite, with a table in an in-memory database.
        Sqlite = "sqlite",
        /// Lua, with a heap of tables under its generational collector.
        Lua = "lua",
        /// An R*-tree of places, which answers searches for nearest neighbours.
        Rtree = "rtree",
    }
}

keywords! {
    /// Which records are visited.
    #[non_exhaustive]
    Workload {
        /// A third of the records is hot, and one visit in 1,000 goes anywhere.
        Hot = "hot",
        /// Zipf visits over all records, with the popular ones scattered.
        Zipf = "zipf",
        /// The hot workload, beside a periodic scan of all records.
        Scan = "scan",
    }
}

/// A line for the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Start a program, and insert records until its heap has this size. It comes once, and first.
    Load {
        /// The program.
        program: Program,
        /// The size of its heap.
        mib: u64,
        /// It decides the records' content and the order of visits.
        seed: u64,
    },
    /// Run batches until either bound is reached.
    Run {
        /// What they visit.
        workload: Workload,
        /// The most batches.
        batches: u64,
        /// No batch begins after this much time in batches.
        time: Duration,
    },
    /// Make the next third of the records the hot one.
    Move,
    /// Read and check every record.
    Check,
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Load { program, mib, seed } => {
                write!(f, "load program={program} mib={mib} seed={seed}")
            }
            Self::Run {
                workload,
                batches,
                time,
            } => {
                let ms = u64::try_from(time.as_millis()).unwrap_or(u64::MAX);
                write!(f, "{workload} batches={batches} ms={ms}")
            }
            Self::Move => f.write_str("move"),
            Self::Check => f.write_str("check"),
        }
    }
}

impl FromStr for Command {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let line = Line::new(text);
        let bound = |key| line.text(key).map_or(Ok(u64::MAX), number);
        Ok(match line.verb {
            "load" => Self::Load {
                program: line.text("program")?.parse()?,
                mib: line.number("mib")?,
                seed: line.number("seed")?,
            },
            "move" => Self::Move,
            "check" => Self::Check,
            workload => Self::Run {
                workload: workload.parse()?,
                batches: bound("batches")?,
                time: Duration::from_millis(bound("ms")?),
            },
        })
    }
}

/// The guest's answer to a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// The command has been carried out.
    Done {
        /// How many reads and updates have given a wrong result since the start.
        errors: u64,
        /// A hash of every visit and every address that was allocated. Equal runs have equal digests.
        digest: u64,
    },
    /// The command is malformed or out of turn, or the program does not fit in RAM.
    Refused,
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Done { errors, digest } => write!(f, "done errors={errors} digest={digest:#x}"),
            Self::Refused => f.write_str("refused"),
        }
    }
}

impl FromStr for Reply {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let line = Line::new(text);
        match line.verb {
            "done" => Ok(Self::Done {
                errors: line.number("errors")?,
                digest: line.number("digest")?,
            }),
            "refused" => Ok(Self::Refused),
            _ => Err(SyntaxError),
        }
    }
}
