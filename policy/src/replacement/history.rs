//! A page's past in 16 bits: the last few intervals exactly, and the rest as a fading count.

/// The newest intervals between samples, whose order matters.
const RECENT_BITS: u32 = 3;
const RECENT_MASK: u16 = (1 << RECENT_BITS) - 1;
/// The count loses one part in this many with each interval.
const FADE: u16 = 24;
/// What a touch adds to the count, such that the count just fits in its bits.
const TOUCH: u16 = (u16::MAX >> RECENT_BITS) / FADE;
/// How many levels of the count are told apart.
const LEVELS: u16 = 24;
/// How many patterns histories fall into.
pub const PATTERNS: usize = (LEVELS as usize) << RECENT_BITS;

/// Which intervals saw a touch. The newest is the lowest bit, and the count is above the recent ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History(u16);

impl History {
    /// This history, followed by one more interval.
    pub fn then(self, touched: bool) -> Self {
        let count = self.0 >> RECENT_BITS;
        let oldest = self.0 >> (RECENT_BITS - 1) & 1;
        let count = count - count.div_ceil(FADE) + oldest * TOUCH;
        Self(count << RECENT_BITS | (self.0 << 1 | u16::from(touched)) & RECENT_MASK)
    }

    pub fn is_blank(self) -> bool {
        self.0 == 0
    }

    pub fn ends_with_touch(self) -> bool {
        self.0 & 1 == 1
    }

    pub fn pattern(self) -> Pattern {
        let level = (self.0 >> RECENT_BITS).div_ceil(TOUCH * FADE / LEVELS);
        Pattern(usize::from(
            level.min(LEVELS - 1) << RECENT_BITS | self.0 & RECENT_MASK,
        ))
    }
}

/// Histories that are expected to go on alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern(pub usize);

impl Pattern {
    /// That of a page which has arrived, and of which nothing else is known.
    pub const NEW: Self = Self(1);

    pub fn ends_with_touch(self) -> bool {
        self.0 & 1 == 1
    }

    /// From 0 to 1: by the newest intervals first, then by the count.
    pub fn recency(self) -> f64 {
        let bit = |age: u32| f64::from(u8::from(self.0 >> age & 1 == 1));
        let frequency = (self.0 >> RECENT_BITS) as f64 / f64::from(LEVELS);
        0.5 * bit(0) + 0.25 * bit(1) + 0.125 * bit(2) + 0.125 * frequency
    }
}
