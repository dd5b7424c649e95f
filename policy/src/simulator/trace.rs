//! Reads a trace: one `NANOSECONDS r|w PAGE` a line.

use super::parse::{self, MAX_PAGES, MAX_PAUSE, ParseError};
use super::source::Access;
use crate::{Page, Time};

/// Times may step back, as they do when several threads record. Such an event has no pause.
pub fn parse(text: &str) -> Result<Vec<Access>, ParseError> {
    let mut accesses = Vec::new();
    let mut latest = None;
    parse::each_line(text, |words| {
        let &[time, kind, page] = words else {
            return Err("expected `NANOSECONDS r|w PAGE`".to_owned());
        };
        let time = Time(parse::number(time, 0, u64::MAX)?);
        accesses.push(Access {
            pause: (time - latest.unwrap_or(time)).min(MAX_PAUSE),
            is_write: parse::choice(kind, &[("r", false), ("w", true)])?,
            page: Page(parse::number(page, 0, u64::from(MAX_PAGES) - 1)?),
        });
        latest = latest.max(Some(time));
        Ok(())
    })?;
    if accesses.is_empty() {
        return Err(ParseError::Empty);
    }
    Ok(accesses)
}
