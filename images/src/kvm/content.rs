//! What each page should hold. Compiled into the guest, and tested on the host.

use super::command::{Content, PATCH_BYTES, REPEATED_PAGES};
use super::order::{Random, scramble};

pub const PAGE_WORDS: usize = 512;
pub type Page = [u64; PAGE_WORDS];

const PATCH_WORDS: usize = PATCH_BYTES / 8;
const PATCHES: u64 = (PAGE_WORDS / PATCH_WORDS) as u64;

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
/// never written, and may hold anything. The contents from [`Content::Repeated`] on share one kind,
/// and are told apart by two of the seed's bits.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct Stamp(u32);

const KIND_SHIFT: u32 = 29;
const SHARED_KIND: u32 = Content::Repeated as u32 + 1;
const SUBKIND_SHIFT: u32 = 27;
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
        let top = match kind.checked_sub(SHARED_KIND) {
            Some(subkind) => SHARED_KIND << KIND_SHIFT | subkind << SUBKIND_SHIFT | seed >> 2 << 16,
            None => kind << KIND_SHIFT | seed << 16,
        };
        Self(top | self.next_version())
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

    /// What [`Stamp::render`] puts first. Unless it is zero, it tells pages apart, and versions
    /// too if they are not patched.
    pub fn first_word(self, page: u64) -> u64 {
        match self.recipe(page) {
            (Content::Zero, _) => 0,
            (Content::PatchedRandom | Content::PatchedText, key) => self.patch_key(key, 0),
            (_, key) => key,
        }
    }

    /// What [`Stamp::render`] puts at `index`.
    pub fn word(self, page: u64, index: usize) -> u64 {
        match self.recipe(page) {
            (Content::Random, key) if index > 0 => NOISE[index] ^ key,
            (Content::Text, key) if index > 0 => phrase(key, NOISE[index / 2])[index % 2],
            (content @ (Content::PatchedRandom | Content::PatchedText), key) if index > 0 => {
                patched_word(content, key, self.patch_key(key, index), index)
            }
            _ => self.first_word(page),
        }
    }

    /// Makes the page.
    pub fn render(self, page: u64, words: &mut Page) {
        let (content, key) = self.recipe(page);
        match content {
            Content::Random => render_noise(key, words),
            Content::Text => render_text(key, words),
            Content::PatchedRandom | Content::PatchedText => {
                self.render_patches(content, key, words);
            }
            _ => words.fill(self.first_word(page)),
        }
    }

    fn render_patches(self, content: Content, key: u64, words: &mut Page) {
        for (first, patch) in (0..)
            .step_by(PATCH_WORDS)
            .zip(words.chunks_mut(PATCH_WORDS))
        {
            let patch_key = self.patch_key(key, first);
            for (index, word) in (first..).zip(patch) {
                *word = patched_word(content, key, patch_key, index);
            }
        }
        words[0] = self.patch_key(key, 0);
    }

    /// The key of the patch around word `index`, from the last version that changed it.
    ///
    /// Versions take the patches in a scattered turn, so changes add up as they do in a real page.
    fn patch_key(self, key: u64, index: usize) -> u64 {
        let turn = ((index / PATCH_WORDS) as u64 * 27).wrapping_add(key);
        let version = u64::from(self.0 & VERSION);
        let age = version.wrapping_sub(turn) % PATCHES;
        scramble(key ^ version.wrapping_sub(age) & u64::from(VERSION))
    }

    fn next_version(self) -> u32 {
        self.0.wrapping_add(1) & VERSION
    }

    fn content(self) -> Option<Content> {
        let index = match self.0 >> KIND_SHIFT {
            0 | DISCARDED => return None,
            SHARED_KIND => SHARED_KIND - 1 + (self.0 >> SUBKIND_SHIFT & 3),
            kind => kind - 1,
        };
        Content::ALL.get(index as usize).copied()
    }

    /// The page's kind of content, never a mix or a repeat, and the key that all its words depend on.
    fn recipe(self, page: u64) -> (Content, u64) {
        let key_of = |page: u64, stamp: u32| scramble(page << 32 | u64::from(stamp));
        let key = key_of(page, self.0);
        let content = match (self.content().unwrap_or(Content::Zero), key >> 61) {
            (Content::Mix, 0) => Content::Zero,
            (Content::Mix, 1) => Content::Same,
            (Content::Mix, 2 | 3) => Content::Random,
            (Content::Mix, _) => Content::Text,
            (Content::Repeated, _) => {
                let original = (page + u64::from(self.0 & VERSION)) % REPEATED_PAGES;
                return (Content::Random, key_of(original, self.0 & !VERSION));
            }
            (content @ (Content::PatchedRandom | Content::PatchedText), _) => {
                return (content, key_of(page, self.0 & !VERSION));
            }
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

/// Noise is drawn for each word, so that the difference of two versions does not compress.
fn patched_word(content: Content, key: u64, patch_key: u64, index: usize) -> u64 {
    match content {
        Content::PatchedText => phrase(key, scramble(NOISE[index / 2] ^ patch_key))[index % 2],
        _ => scramble(NOISE[index] ^ patch_key),
    }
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
