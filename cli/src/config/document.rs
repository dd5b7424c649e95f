//! TOML's keys and values, each with its place in the text.

use std::collections::HashSet;
use std::fmt::Display;

use ebb_protocol::quote;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::rules::VM;

/// Below this, a known key is no likelier to be meant than any other.
const MIN_SIMILARITY: f64 = 0.5;

/// A longer key is no slip for a known one, and would take long to compare.
const MAX_SLIP_BYTES: usize = 64;

/// Each item of a list is checked as a flag of its own.
const MAX_ITEMS: usize = 4096;

#[derive(Debug)]
pub struct Mistake {
    /// A byte of the text.
    pub at: usize,
    pub cause: String,
}

pub struct Entry<'a> {
    pub key: String,
    pub value: &'a Spanned<DeValue<'a>>,
    at: usize,
}

pub fn parse(text: &str) -> Result<DeTable<'_>, Mistake> {
    DeTable::parse(text)
        .map(Spanned::into_inner)
        .map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let (before, after) = text.split_at_checked(at).unwrap_or_default();
            let line = [before.rsplit('\n').next(), after.split('\n').next()];
            let line: String = line.into_iter().flatten().collect();
            let is_unquoted = line.contains('=') && !line.contains(['"', '\'']);
            let hint = if line.contains(['\u{a0}', '\u{200b}']) {
                "; the line has a no-break or zero-width space, so type it again"
            } else if is_unquoted && !error.message().contains("duplicate") {
                "; text and sizes go in straight quotes, as in \"4G\""
            } else {
                ""
            };
            let cause = format!("{}{hint}", error.message());
            Mistake { at, cause }
        })
}

/// Tables' entries in the file's order, with their keys as they were written.
pub fn entries<'a>(tables: &[&'a DeTable<'a>]) -> Vec<Entry<'a>> {
    let mut entries: Vec<_> = tables
        .iter()
        .copied()
        .flatten()
        .map(|(key, value)| Entry {
            key: key.get_ref().to_string(),
            value,
            at: key.span().start,
        })
        .collect();
    entries.sort_by_key(|entry| entry.at);
    entries
}

/// The same, with keys spelt as flags are: `Max_Stall` becomes `max-stall`.
pub fn settings<'a>(table: &'a DeTable<'a>) -> Result<Vec<Entry<'a>>, Mistake> {
    let (mut settings, mut keys) = (Vec::new(), HashSet::new());
    for mut entry in entries(&[table]) {
        entry.key = entry.key.to_lowercase().replace('_', "-");
        // `[vm.a]` and `[VM.b]` are two tables to TOML, and one to the operator.
        if entry.key != VM && !keys.insert(entry.key.clone()) {
            return Err(entry.mistake("it is given twice"));
        }
        settings.push(entry);
    }
    Ok(settings)
}

impl<'a> Entry<'a> {
    pub fn mistake(&self, cause: impl Display) -> Mistake {
        Mistake {
            at: self.at,
            cause: format!("{}: {cause}", quote(&self.key)),
        }
    }

    /// The mistake of a key that is not one of `known`.
    pub fn unknown(&self, known: &[&str]) -> Mistake {
        let similarity = |key: &&str| strsim::normalized_damerau_levenshtein(key, &self.key);
        let nearest = known
            .iter()
            .copied()
            .filter(|_| self.key.len() <= MAX_SLIP_BYTES)
            .filter(|key| similarity(key) >= MIN_SIMILARITY || key.starts_with(&self.key))
            .max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
        self.mistake(match nearest {
            Some(key) => format!("there is no such key; did you mean {key:?}?"),
            None => format!("there is no such key; use one of {}", known.join(", ")),
        })
    }

    /// `example` is a heading that would make it a table.
    pub fn table(&self, example: &str) -> Result<&'a DeTable<'a>, Mistake> {
        let table = self.value.get_ref().as_table();
        table.ok_or_else(|| self.mistake(format!("this must be a table, such as {example}")))
    }

    /// A string or a number, as it would be typed after a flag.
    pub fn text(&self) -> Result<String, Mistake> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text.trim().into()),
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Float(number) => Ok(number.to_string()),
            other => Err(self.mistake(format!(
                "expected a string or a number, and found this {}",
                other.type_str()
            ))),
        }
    }

    /// A list's items, each with its own place. A lone value is a list of one.
    pub fn items(&self) -> Result<Vec<Entry<'a>>, Mistake> {
        let item = |value: &'a Spanned<DeValue<'a>>| Entry {
            key: self.key.clone(),
            value,
            at: value.span().start,
        };
        match self.value.get_ref() {
            DeValue::Array(values) if values.len() > MAX_ITEMS => {
                Err(self.mistake(format!("the limit is {MAX_ITEMS} items")))
            }
            DeValue::Array(values) => Ok(values.iter().map(item).collect()),
            _ => Ok(vec![item(self.value)]),
        }
    }
}
