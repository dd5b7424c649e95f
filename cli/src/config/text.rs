//! Turns a file into text, however an editor saved it.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use anyhow::{Result, ensure};
use ebb_protocol::format_bytes;
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

const MAX_CONFIG_BYTES: u64 = 1 << 20;

/// Enough to tell text from a device or a disk image that was named by mistake.
const START_BYTES: u64 = 64 << 10;

/// The bytes of a configuration.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    // A pipe would be empty at the next reload, which would undo every setting.
    ensure!(fs::metadata(path)?.is_file(), "it is not a regular file");
    read_up_to(path, MAX_CONFIG_BYTES)
}

/// The bytes of a file or a pipe, for [`decode`]. Of one that is plainly no text, it reads only the start.
pub fn read_up_to(path: &Path, most_bytes: u64) -> Result<Vec<u8>> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let check = |len| {
        let most = format_bytes(most_bytes);
        ensure!(len <= most_bytes, "it is too large; the limit is {most}");
        Ok(())
    };
    check(file.metadata()?.len())?;
    (&file).take(START_BYTES).read_to_end(&mut bytes)?;
    let (start, flaw) = decode_lossy(&bytes);
    // The last character may only have been cut in two.
    if flaw.is_none_or(|at| start[at..].chars().count() == 1) {
        let room = (most_bytes + 1).saturating_sub(bytes.len() as u64);
        file.take(room).read_to_end(&mut bytes)?;
    }
    check(bytes.len() as u64).map(|()| bytes)
}

/// Reads UTF-8 or UTF-16, and gives lines that end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    match decode_lossy(bytes) {
        (text, Some(at)) => Err(Error {
            line: line_at(text.as_bytes(), at),
            cause: "this is neither UTF-8 nor UTF-16; save the file as UTF-8".into(),
        }),
        (text, None) => Ok(text
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n")),
    }
}

/// With the place of the first character that shows the bytes to be no text.
fn decode_lossy(bytes: &[u8]) -> (Cow<'_, str>, Option<usize>) {
    // TOML starts with an ASCII character, so a zero byte shows UTF-16 that has no mark.
    let unmarked = match bytes {
        [_, 0, ..] => UTF_16LE,
        [0, _, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (text, _, is_malformed) = unmarked.decode(bytes);
    let flaw = text.find(|it| it == '\0' || is_malformed && it == char::REPLACEMENT_CHARACTER);
    (text, flaw)
}

/// Text that may be anyone's, with nothing in it that a terminal would act on but line ends.
pub fn printable(text: &str) -> String {
    let shown = |it: char| match it.is_control() && it != '\n' {
        true => it.escape_debug().to_string(),
        false => it.to_string(),
    };
    text.chars().map(shown).collect()
}

/// The number of the line that holds the byte `at`.
pub fn line_at(text: &[u8], at: usize) -> usize {
    1 + text.iter().take(at).filter(|byte| **byte == b'\n').count()
}
