//! What each page should hold. Compiled into the guest, and tested on the host.

use super::command::Content;
use super::order::{Random, scramble};

pub const PAGE_WORDS: usize = 512;
pub type Page = [u64; PAGE_WORDS];

/// Pages are derived from these tables, which is several times faster than drawing each word.
static NOISE: Page = table(u64::MAX, 0);
static LETTERS: Page = table(0x1f1f_1f1f_1f1f_1f1f, 0x6060_6060_6060_6060);

const fn table(keep: u64, set: u64) -> Page {
    let mut random = Random::new(keep);
    let mut words = [0; PAGE_WORDS];
    let mut index = 0;
    while index < PAGE_WORDS {
        words[index] = random.word() & keep | set;
        index += 1;
    }
    words
}

/// All that is needed, beside its number, to make a page again.
///
/// From the top: 3 bits of kind, 13 drawn from the seed, and 16 of version. Zero is a page that was
/// never written, and may hold anything.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct Stamp(u32);

const KIND_SHIFT: u32 = 29;
const DISCARDED: u32 = 7;
const VERSION: u32 = 0xffff;

impl Stamp {
    /// Whether the page's content can be checked.
    pub fn is_known(self) -> bool {
        self.0 != 0
    }

    /// The next version, with new content.
    pub fn filled(self, content: Content, seed: u64) -> Self {
        let kind = content as u32 + 1;
        let seed = (scramble(seed) >> 51) as u32;
        Self(kind << KIND_SHIFT | seed << 16 | self.next_version())
    }

    /// The next version. `content` and `seed` count only if the page has none yet.
    pub fn rewritten(self, content: Content, seed: u64) -> Self {
        match self.content() {
            Some(_) => Self(self.0 & !VERSION | self.next_version()),
            None => self.filled(content, seed),
        }
    }

    /// Zeros. The version is kept, so that later content differs from all that came before.
    pub fn discarded(self) -> Self {
        Self(DISCARDED << KIND_SHIFT | self.0 & VERSION)
    }

    /// What [`Stamp::render`] puts first. Unless it is zero, it tells pages and versions apart.
    pub fn first_word(self, page: u64) -> u64 {
        match self.recipe(page) {
            (Content::Zero, _) => 0,
            (_, key) => key,
        }
    }

    /// What [`Stamp::render`] puts at `index`.
    pub fn word(self, page: u64, index: usize) -> u64 {
        match self.recipe(page) {
            (Content::Random, key) if index > 0 => NOISE[index] ^ key,
            (Content::Text, key) if index > 0 => phrase(key, NOISE[index / 2])[index % 2],
            _ => self.first_word(page),
        }
    }

    /// Makes the page.
    pub fn render(self, page: u64, words: &mut Page) {
        let (content, key) = self.recipe(page);
        match content {
            Content::Random => render_noise(key, words),
            Content::Text => render_text(key, words),
            _ => words.fill(self.first_word(page)),
        }
    }

    fn next_version(self) -> u32 {
        self.0.wrapping_add(1) & VERSION
    }

    fn content(self) -> Option<Content> {
        let index = (self.0 >> KIND_SHIFT).checked_sub(1)?;
        Content::ALL.get(index as usize).copied()
    }

    /// The page's kind of content, never a mix, and the key that all its words depend on.
    fn recipe(self, page: u64) -> (Content, u64) {
        let key = scramble(page << 32 | u64::from(self.0));
        let content = match (self.content().unwrap_or(Content::Zero), key >> 61) {
            (Content::Mix, 0) => Content::Zero,
            (Content::Mix, 1) => Content::Same,
            (Content::Mix, 2 | 3) => Content::Random,
            (Content::Mix, _) => Content::Text,
            (content, _) => content,
        };
        (content, key)
    }
}

fn render_noise(key: u64, words: &mut Page) {
    for (word, noise) in words.iter_mut().zip(&NOISE) {
        *word = noise ^ key;
    }
    words[0] = key;
}

/// Strings 16-byte phrases together.
fn render_text(key: u64, words: &mut Page) {
    for (place, noise) in words.as_chunks_mut().0.iter_mut().zip(&NOISE) {
        *place = phrase(key, *noise);
    }
    words[0] = key;
}

/// The size of the page's vocabulary sets how well it compresses.
fn phrase(key: u64, noise: u64) -> [u64; 2] {
    let vocabulary = 20 + (key >> 8 & 63);
    let phrases = &LETTERS.as_chunks::<2>().0[(key >> 16 & 127) as usize..];
    let draw = noise.wrapping_mul(key | 1) >> 32;
    phrases[((draw * vocabulary) >> 32) as usize]
}
