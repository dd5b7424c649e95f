//! Feeds a parser mutated input from an ordinary test, so that stable Rust builds and runs every target.
//!
//! A target is a test named `fuzz_*`. It is here if its parser is public, and beside it otherwise.
//! Each tries the same few inputs on every run. This gives each a minute of new ones:
//!
//! ```text
//! EBB_FUZZ_SECONDS=60 cargo test --workspace fuzz_ -- --nocapture
//! ```
//!
//! There is no coverage feedback. Inputs that a parser accepts are mutated further.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant, SystemTime};
use std::{env, thread};

use fastrand::Rng;

const BRIEF_INPUTS: u64 = 5000;
const MAX_CORPUS: usize = 512;
const MAX_INPUT_BYTES: usize = 4096;

/// The edges of number types, and what separates or nests fields.
const TOKENS: &str = "0 -1 4096 65536 4294967295 4294967296 9223372036854775808 18446744073709551615 \
    18446744073709551616 0.0000000000000000000001 1e999 NaN 0x . % , ,, = : # \" \\ \\u0000 { } [ ] ) \
    null é \u{1f30a} \0 \n";

/// Runs `target`, which says whether it accepted its input and panics on a bug. It must accept `seeds`.
pub fn bytes(seeds: &[impl AsRef<[u8]>], mut target: impl FnMut(&[u8]) -> bool) {
    let mut corpus: Vec<Vec<u8>> = seeds.iter().map(|seed| seed.as_ref().to_vec()).collect();
    for seed in &corpus {
        assert!(target(seed), "the seed {} is refused", seed.escape_ascii());
    }
    let length = env::var("EBB_FUZZ_SECONDS")
        .ok()
        .map(|text| Duration::from_secs(text.parse().expect("a number of seconds")));
    let clock = length.and(SystemTime::UNIX_EPOCH.elapsed().ok());
    let mut dice = Rng::with_seed(clock.unwrap_or_default().as_secs());
    let (start, mut tried, mut accepted) = (Instant::now(), 0, 0);
    while length.map_or(tried < BRIEF_INPUTS, |length| start.elapsed() < length) {
        let mut input = corpus[dice.usize(..corpus.len())].clone();
        for _ in 0..1 << dice.u8(..3) {
            mutate(&mut input, &corpus[dice.usize(..seeds.len())], &mut dice);
        }
        tried += 1;
        let outcome = catch_unwind(AssertUnwindSafe(|| target(&input)));
        if outcome.unwrap_or_else(|_| panic!("on the input b\"{}\"", input.escape_ascii())) {
            accepted += 1;
            if corpus.len() == MAX_CORPUS {
                corpus.swap_remove(dice.usize(seeds.len()..MAX_CORPUS));
            }
            corpus.push(input);
        }
    }
    let name = thread::current()
        .name()
        .map(str::to_owned)
        .unwrap_or_default();
    println!("{name}: {tried} inputs, {accepted} accepted");
}

/// As [`bytes`], for a parser of text.
pub fn text(seeds: &[&str], mut target: impl FnMut(&str) -> bool) {
    bytes(seeds, |input| target(&String::from_utf8_lossy(input)));
}

/// Replaces a short stretch, which may be empty, with a token, a part of `donor`, a byte or nothing.
fn mutate(input: &mut Vec<u8>, donor: &[u8], dice: &mut Rng) {
    let start = dice.usize(..=input.len());
    let end = input
        .len()
        .min(start + [0, 1, 1, dice.usize(..16)][dice.usize(..4)]);
    let new = match dice.u8(..6) {
        0 => Vec::new(),
        1 => vec![dice.u8(..)],
        2 => input[start..end]
            .iter()
            .map(|byte| byte ^ 1 << dice.u8(..8))
            .collect(),
        3 => {
            let from = dice.usize(..=donor.len());
            donor[from..dice.usize(from..=donor.len())].to_vec()
        }
        _ => {
            let tokens: Vec<&str> = TOKENS.split(' ').collect();
            tokens[dice.usize(..tokens.len())].into()
        }
    };
    input.splice(start..end, new);
    input.truncate(MAX_INPUT_BYTES);
}

#[cfg(test)]
mod tests {
    #[test]
    #[should_panic = "on the input"]
    fn a_parser_that_overflows_is_caught() {
        super::text(&["size=1"], |text| {
            let kib = text
                .strip_prefix("size=")
                .and_then(|n| n.parse::<u64>().ok());
            kib.map(|kib| kib.checked_mul(1024).expect("it fits"))
                .is_some()
        });
    }
}
