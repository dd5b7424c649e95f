//! What the host asks of the guest. Compiled into both.

use core::fmt;
use core::ops::Range;
use core::str::FromStr;
use core::time::Duration;

use super::syntax::{Line, SyntaxError, keywords, number};

/// The most vCPUs that the guest uses. Any more stay halted.
pub const MAX_CPUS: usize = 8;

/// The reads in one visit of [`Workload::Chase`]. Reading the clock for each would hide their cost.
pub const CHASE_READS: u64 = 16;

/// How many different pages [`Content::Repeated`] has for one seed.
pub const REPEATED_PAGES: u64 = 256;

/// What a write changes in patched content: one aligned run of bytes, at another place each time.
pub const PATCH_BYTES: usize = 64;

keywords! {
    /// Which pages a job visits, and what it does there.
    Workload {
        /// Writes each page in order, without reading it.
        Fill = "fill",
        /// Visits each page in order.
        Sweep = "sweep",
        /// Visits every `stride`th page, then starts again one page further on.
        Stride = "stride",
        /// Picks pages at random.
        Uniform = "uniform",
        /// Picks pages as a key-value store would: a few hot ones, scattered among the cold.
        Zipf = "zipf",
        /// Visits each page once a pass, in a scattered order that the seed fixes.
        Permutation = "permutation",
        /// All vCPUs sweep the same pages at once, each checking and rewriting its slice of them.
        Collide = "collide",
        /// Checks that each page is zero, as after a discard, and expects that until it is written.
        ExpectZeros = "expect-zeros",
        /// Writes each page, in order, to the disk's block of the same number.
        Save = "save",
        /// Reads saved pages back from the disk, in a scattered order, and checks them.
        Load = "load",
        /// Makes the visits that the VMM lists, on one vCPU, from where the last replay stopped.
        Replay = "replay",
        /// Reads [`CHASE_READS`] random words a visit, each at a place that depends on the last.
        Chase = "chase",
    }
}

keywords! {
    /// What pages are filled with.
    Content {
        /// Incompressible bytes.
        Random = "random",
        /// Repeated phrases, which lz4 shrinks about 2.8 times, some pages more and some less.
        Text = "text",
        /// One 64-bit word throughout.
        Same = "same",
        /// Zeros.
        Zero = "zero",
        /// Of eight pages, four text, two random, one same and one zero, drawn anew at each write.
        Mix = "mix",
        /// One of [`REPEATED_PAGES`] incompressible pages that the seed fixes. A write takes the next.
        Repeated = "repeated",
        /// Incompressible bytes, of which each write changes only [`PATCH_BYTES`].
        PatchedRandom = "patched-random",
        /// Text, of which each write changes only [`PATCH_BYTES`].
        PatchedText = "patched-text",
    }
}

keywords! {
    /// How much of a page is checked. A write always covers the whole page.
    Depth {
        /// Every byte.
        Full = "full",
        /// The first word, for benchmarks.
        Word = "word",
    }
}

/// When a job ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// After this many operations for each page of the range.
    Passes(u64),
    /// After this many operations, over all vCPUs.
    Ops(u64),
    /// After this long, in whole milliseconds.
    Time(Duration),
}

/// A workload over a range of the arena. Except in a collision, vCPUs split the range evenly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    pub(super) workload: Workload,
    pub(super) first: u64,
    pub(super) pages: Option<u64>,
    pub(super) length: Length,
    pub(super) write_percent: u8,
    pub(super) cpus: usize,
    pub(super) depth: Depth,
    pub(super) content: Content,
    pub(super) stride: u64,
    pub(super) seed: u64,
    pub(super) think: Duration,
}

impl Job {
    /// One pass over the whole arena on one vCPU, checking every byte and rewriting nothing.
    pub const fn new(workload: Workload) -> Self {
        Self {
            workload,
            first: 0,
            pages: None,
            length: Length::Passes(1),
            write_percent: 0,
            cpus: 1,
            depth: Depth::Full,
            content: Content::Mix,
            stride: 16,
            seed: 1,
            think: Duration::ZERO,
        }
    }

    /// Fills the whole arena.
    pub const fn fill(content: Content) -> Self {
        Self::new(Workload::Fill).content(content)
    }

    /// Keeps to these pages of the arena.
    pub const fn pages(mut self, pages: Range<u64>) -> Self {
        self.first = pages.start;
        self.pages = Some(pages.end.saturating_sub(pages.start));
        self
    }

    /// Ends after this many operations for each page.
    pub const fn passes(mut self, passes: u64) -> Self {
        self.length = Length::Passes(passes);
        self
    }

    /// Ends after this many operations. A collision finishes its pass.
    pub const fn ops(mut self, ops: u64) -> Self {
        self.length = Length::Ops(ops);
        self
    }

    /// Ends after this long. A collision finishes its pass.
    pub const fn lasting(mut self, time: Duration) -> Self {
        self.length = Length::Time(time);
        self
    }

    /// Has this share of operations rewrite the page after checking it.
    pub const fn write_percent(mut self, percent: u8) -> Self {
        self.write_percent = percent;
        self
    }

    /// Runs on this many vCPUs.
    pub const fn cpus(mut self, cpus: usize) -> Self {
        self.cpus = cpus;
        self
    }

    /// Checks this much of each page.
    pub const fn depth(mut self, depth: Depth) -> Self {
        self.depth = depth;
        self
    }

    /// What a fill writes, and what other workloads write to fresh or discarded pages.
    pub const fn content(mut self, content: Content) -> Self {
        self.content = content;
        self
    }

    /// The step of [`Workload::Stride`], in pages.
    pub const fn stride(mut self, pages: u64) -> Self {
        self.stride = pages;
        self
    }

    /// Seeds a fill's content, and the other workloads' order and choice of writes.
    pub const fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Spins this long after each operation, as if computing. Latencies leave it out.
    pub const fn think(mut self, time: Duration) -> Self {
        self.think = time;
        self
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), SyntaxError> {
        match key {
            "first" => self.first = number(value)?,
            "pages" => self.pages = Some(number(value)?),
            "passes" => self.length = Length::Passes(number(value)?),
            "ops" => self.length = Length::Ops(number(value)?),
            "ms" => self.length = Length::Time(Duration::from_millis(number(value)?)),
            "write" => self.write_percent = number(value)?,
            "cpus" => self.cpus = number(value)?,
            "depth" => self.depth = value.parse()?,
            "content" => self.content = value.parse()?,
            "stride" => self.stride = number(value)?,
            "seed" => self.seed = number(value)?,
            "think-ns" => self.think = Duration::from_nanos(number(value)?),
            _ => return Err(SyntaxError),
        }
        Ok(())
    }

    fn parse(line: &Line) -> Result<Self, SyntaxError> {
        let mut job = Self::new(line.verb.parse()?);
        for (key, value) in line.fields() {
            job.set(key, value)?;
        }
        if job.write_percent > 100 || job.stride == 0 {
            return Err(SyntaxError);
        }
        Ok(job)
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} first={}", self.workload, self.first)?;
        if let Some(pages) = self.pages {
            write!(f, " pages={pages}")?;
        }
        match self.length {
            Length::Passes(passes) => write!(f, " passes={passes}")?,
            Length::Ops(ops) => write!(f, " ops={ops}")?,
            Length::Time(time) => write!(f, " ms={}", time.as_millis())?,
        }
        write!(
            f,
            " write={} cpus={} depth={} content={} stride={} seed={}",
            self.write_percent, self.cpus, self.depth, self.content, self.stride, self.seed
        )?;
        write!(f, " think-ns={}", self.think.as_nanos())
    }
}

/// One request. The guest answers each with one line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Run a workload.
    Run(Job),
    /// Halt every vCPU for a while.
    Idle(Duration),
    /// Tell where a page is in guest-physical memory.
    Locate {
        /// Its number in the arena.
        page: u64,
    },
    /// End the VMM.
    Exit,
}

impl From<Job> for Command {
    fn from(job: Job) -> Self {
        Self::Run(job)
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Run(job) => job.fmt(f),
            Self::Idle(time) => write!(f, "idle ms={}", time.as_millis()),
            Self::Locate { page } => write!(f, "locate page={page}"),
            Self::Exit => f.write_str("exit"),
        }
    }
}

impl FromStr for Command {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let line = Line::new(text);
        Ok(match line.verb {
            "idle" => Self::Idle(Duration::from_millis(line.number("ms")?)),
            "locate" => Self::Locate {
                page: line.number("page")?,
            },
            "exit" => Self::Exit,
            _ => Self::Run(Job::parse(&line)?),
        })
    }
}
