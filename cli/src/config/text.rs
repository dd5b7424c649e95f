//! Turns a file into text, however an editor saved it.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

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
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8(bytes.into())
            .map_err(|error| line_at(bytes, error.utf8_error().valid_up_to())),
    };
    let text = text.and_then(|text| match text.find('\0') {
        Some(at) => Err(line_at(text.as_bytes(), at)),
        None => Ok(text),
    });
    let cause = "this is neither UTF-8 nor UTF-16; save the file as UTF-8";
    let text = text.map_err(|line| Error {
        line,
        cause: cause.into(),
    })?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::new();
    let last_line = |text: &str| line_at(text.as_bytes(), text.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| last_line(&text))?);
    }
    if odd.is_empty() {
        Ok(text)
    } else {
        Err(last_line(&text))
    }
}

/// The number of the line that holds the byte `at`.
pub fn line_at(text: &[u8], at: usize) -> usize {
    1 + text.iter().take(at).filter(|byte| **byte == b'\n').count()
}
