//! What scenarios and traces share: numbered lines, comments, and quantities as people type them.

use std::time::Duration;

use ebb_protocol::{Size, quote};

use crate::PAGE_BYTES;

/// The most pages in a simulated guest or device: 1 TiB.
pub const MAX_PAGES: u32 = 1 << 28;
/// The longest pause between accesses. The host ticks all through one, so it must be short.
pub const MAX_PAUSE: Duration = Duration::from_secs(60);

/// The most bytes in a line, before its comment.
const MAX_LINE_BYTES: usize = 4096;

/// Why a scenario or a trace was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    /// One line is wrong.
    #[error("line {number}: {problem}")]
    Line {
        /// Counted from 1.
        number: usize,
        /// What is wrong with it.
        problem: String,
    },
    /// The scenario has no VM that would ever finish.
    #[error("a scenario needs a `vm` line with `accesses=N`, since it ends when those VMs do")]
    Endless,
    /// The trace has no events.
    #[error("the trace has no events")]
    Empty,
}

/// Hands `parse` the words of each line that has any before a `#`.
pub fn each_line(
    text: &str,
    mut parse: impl FnMut(&[&str]) -> Result<(), String>,
) -> Result<(), ParseError> {
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let content = line.split('#').next().unwrap_or_default();
        let outcome = words_of(content).and_then(|words| match words[..] {
            [] => Ok(()),
            _ => parse(&words),
        });
        outcome.map_err(|problem| ParseError::Line { number, problem })?;
    }
    Ok(())
}

/// Messages and reports show these words, so none is huge or has a code for the terminal.
fn words_of(line: &str) -> Result<Vec<&str>, String> {
    if line.len() > MAX_LINE_BYTES {
        return Err(format!(
            "it is too long; the limit is {MAX_LINE_BYTES} bytes"
        ));
    }
    let words = Vec::from_iter(line.split_whitespace());
    match words.iter().find(|word| word.contains(char::is_control)) {
        Some(word) => Err(format!("{} has a control character", quote(word))),
        None => Ok(words),
    }
}

/// A key or a choice as the configuration file takes it: `Max_Stall` is `max-stall`.
pub fn keyword(word: &str) -> String {
    word.to_lowercase().replace('_', "-")
}

/// The keys and values among `words`. A value runs up to the next key, so `size = "1.5 GiB"` is one.
pub fn settings(words: &[&str]) -> Result<Vec<(String, String)>, String> {
    let line = words.join(" ").replace(" =", "=");
    let mut settings: Vec<(String, String)> = Vec::new();
    for word in line.split(' ') {
        match (word.split_once('='), settings.last_mut()) {
            (Some((key, value)), _) => settings.push((keyword(key), value.into())),
            (None, Some((_, value))) => *value = format!("{value} {word}"),
            (None, None) if word.is_empty() => {}
            (None, None) => return Err(format!("`{word}` is not of the form KEY=VALUE")),
        }
    }
    let bare =
        |(key, value): (String, String)| (key, value.trim().trim_matches(['"', '\'']).into());
    Ok(settings.into_iter().map(bare).collect())
}

pub fn number<T: TryFrom<u64>>(word: &str, least: u64, most: u64) -> Result<T, String> {
    (word.parse().ok())
        .filter(|number| (least..=most).contains(number))
        .and_then(|number| T::try_from(number).ok())
        .ok_or_else(|| format!("`{word}` is not a whole number from {least} to {most}"))
}

pub fn choice<T: Copy>(word: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| *name == keyword(word));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        format!("`{word}` is not one of {}", names.join(", "))
    })
}

/// A size, read as everywhere in Ebb. A share is one of `whole_pages`, if there is a whole.
pub fn pages(word: &str, whole_pages: Option<u32>) -> Result<u32, String> {
    let bytes = match (word.parse().ok(), whole_pages) {
        (Some(Size::Bytes(bytes)), _) => Some(bytes),
        (Some(share), Some(whole)) => Some(share.bytes_of(u64::from(whole) * PAGE_BYTES as u64)),
        _ => None,
    };
    bytes
        .and_then(|bytes| u32::try_from(bytes.div_ceil(PAGE_BYTES as u64)).ok())
        .filter(|&pages| pages <= MAX_PAGES)
        .ok_or_else(|| format!("`{word}` is not a size such as 512K, 64M or 1.5G, up to 1024G"))
}

pub fn pause(word: &str) -> Result<Duration, String> {
    let pause = humantime::parse_duration(&word.to_lowercase()).ok();
    pause
        .filter(|pause| !pause.is_zero() && *pause <= MAX_PAUSE)
        .ok_or_else(|| format!("`{word}` is not a time such as 500ns, 2us or 3ms, from 1ns to 60s"))
}

/// A percentage, as a share from 0 to 1.
pub fn share(word: &str) -> Result<f64, String> {
    (word
        .strip_suffix('%')
        .and_then(|digits| digits.trim().parse().ok()))
    .filter(|percent: &f64| (0.0..=100.0).contains(percent))
    .map(|percent| percent / 100.0)
    .ok_or_else(|| format!("`{word}` is not a percentage from 0% to 100%"))
}
