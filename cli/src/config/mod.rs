//! The configuration file.
//!
//! Its top-level keys are the flags of `ebb serve`. They are read from the flags' own definitions and
//! become flags again, so the file and the command line cannot drift apart.

mod document;
mod flags;
mod rules;
#[cfg(test)]
mod tests;
pub mod text;

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use clap::ArgMatches;
use clap::parser::ValueSource;
use ebb_backend::{BalloonRules, Rules};

use self::document::Mistake;
use self::flags::Setting;

/// Why a file cannot be read as text, or as a configuration.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct Error {
    line: usize,
    cause: String,
}

#[derive(Debug, Default, PartialEq)]
pub struct ConfigFile {
    settings: Vec<Setting>,
    pub rules: Rules,
    pub balloon_rules: BalloonRules,
}

impl ConfigFile {
    /// The file's content, for [`Self::from_bytes`].
    pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
        text::read(path).with_context(|| format!("cannot read {path:?}"))
    }

    /// Reads `bytes` as the file at `path`.
    pub fn from_bytes(bytes: &[u8], path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path)?;
        Self::parse(bytes, absolute.parent().unwrap_or(&absolute))
            .map_err(|error| anyhow!("{}, {error}", path.display()))
    }

    /// Relative paths start at `folder`.
    fn parse(bytes: &[u8], folder: &Path) -> Result<Self, Error> {
        let text = text::decode(bytes)?;
        Self::parse_text(&text, folder).map_err(|Mistake { at, cause }| Error {
            line: text::line_at(text.as_bytes(), at),
            cause,
        })
    }

    fn parse_text(text: &str, folder: &Path) -> Result<Self, Mistake> {
        // A copy that failed leaves this, and it would lift the budget and every rule.
        if text.trim().is_empty() {
            let cause = "the file is empty; if that is meant, put a comment in it".into();
            return Err(Mistake { at: 0, cause });
        }
        let (table, mut file) = (document::parse(text)?, Self::default());
        let mut vms = Vec::new();
        for entry in document::settings(&table)? {
            match entry.key.as_str() {
                rules::DEFAULTS => {
                    (file.rules.defaults, file.balloon_rules.default) = rules::settings(&entry)?
                }
                rules::VM => vms.push(entry),
                _ => file.settings.push(Setting::read(&entry, folder)?),
            }
        }
        file.rules.by_name = rules::by_name(&vms, &mut file.balloon_rules)?;
        Ok(file)
    }

    /// The file's settings as flags, but for those that the operator has `given` already.
    pub fn flags_beside(&self, given: &ArgMatches) -> impl Iterator<Item = OsString> {
        let is_open = |setting: &&Setting| {
            matches!(
                given.value_source(setting.id.as_str()),
                None | Some(ValueSource::DefaultValue)
            )
        };
        self.settings
            .iter()
            .filter(is_open)
            .flat_map(|setting| setting.flags.clone())
    }
}
