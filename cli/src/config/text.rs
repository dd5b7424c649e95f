//! Turns a file into text, however an editor saved it.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

const MAX_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let found = fs::metadata(path)?;
    // A pipe would be empty at the next reload, which would undo every setting.
    ensure!(found.is_file(), "it is not a regular file");
    ensure!(
        found.len() <= MAX_BYTES,
        "it is too large to be a configuration"
    );
    Ok(fs::read(path)?)
}

/// Reads UTF-8 or UTF-16, and gives lines that end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    // TOML starts with an ASCII character, so a zero byte shows UTF-16 that has no mark.
    let unmarked = match bytes {
        [_, 0, ..] => UTF_16LE,
        [0, _, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, _, is_malformed) = unmarked.decode(bytes);
    match text.find(|it| it == '\0' || is_malformed && it == char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(Error {
            line: line_at(text.as_bytes(), at),
            cause: "this is neither UTF-8 nor UTF-16; save the file as UTF-8".into(),
        }),
        None => Ok(text
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n")),
    }
}

/// The number of the line that holds the byte `at`.
pub fn line_at(text: &[u8], at: usize) -> usize {
    1 + text.iter().take(at).filter(|byte| **byte == b'\n').count()
}
