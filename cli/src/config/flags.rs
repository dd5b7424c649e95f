//! The top-level keys, which stand for flags of `ebb serve`.

use std::error::Error;
use std::ffi::OsString;
use std::path::Path;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, CommandFactory, Id};
use ebb_protocol::quote;

use super::document::{Entry, Mistake};
use super::rules;
use crate::args::Cli;

/// Flags that say how to read the settings, and are none themselves.
const NOT_KEYS: [&str; 3] = ["check", "config", "help"];

/// One key, as the flags that it stands for.
#[derive(Debug, PartialEq)]
pub struct Setting {
    pub id: Id,
    pub flags: Vec<OsString>,
}

/// Each key, and its flag's definition.
pub fn keys() -> Vec<(String, Arg)> {
    let mut ebb = Cli::command();
    ebb.build();
    ebb.find_subcommand("serve")
        .into_iter()
        .flat_map(clap::Command::get_arguments)
        .filter_map(|arg| Some((arg.get_long()?.to_owned(), arg.clone())))
        .filter(|(key, _)| !NOT_KEYS.contains(&key.as_str()))
        .collect()
}

impl Setting {
    pub fn read(entry: &Entry, folder: &Path) -> Result<Self, Mistake> {
        let keys = keys();
        let Some((_, arg)) = keys.iter().find(|(key, _)| *key == entry.key) else {
            return Err(unknown(entry, &keys));
        };
        let flags = match arg.get_action() {
            ArgAction::SetTrue => switch(entry)?,
            ArgAction::Append => entry
                .items()?
                .iter()
                .map(|item| flag(item, arg, folder))
                .collect::<Result<_, _>>()?,
            _ => vec![flag(entry, arg, folder)?],
        };
        let id = arg.get_id().clone();
        Ok(Self { id, flags })
    }
}

fn unknown(entry: &Entry, keys: &[(String, Arg)]) -> Mistake {
    if super::rules::keys().contains(&entry.key.as_str()) {
        return entry.mistake("this key belongs under [defaults] or [vm.NAME]");
    }
    let keys = keys.iter().map(|(key, _)| key.as_str());
    entry.unknown(&Vec::from_iter(keys.chain([rules::DEFAULTS, rules::VM])))
}

fn switch(entry: &Entry) -> Result<Vec<OsString>, Mistake> {
    let is_on = entry.value.get_ref().as_bool();
    let is_on = is_on.ok_or_else(|| entry.mistake("write true or false, without quotes"))?;
    Ok(Vec::from_iter(
        is_on.then(|| format!("--{}", entry.key).into()),
    ))
}

fn flag(entry: &Entry, arg: &Arg, folder: &Path) -> Result<OsString, Mistake> {
    let text = entry.text()?;
    if text.is_empty() {
        return Err(entry.mistake("it is empty; give a value, or remove the key"));
    }
    let mut flag = OsString::from(format!("--{}=", entry.key));
    if names_a_path(arg) && !text.starts_with(':') {
        flag.push(folder.join(&text));
    } else {
        flag.push(&text);
    }
    let words = ["ebb".as_ref(), "serve".as_ref(), flag.as_os_str()];
    let Err(error) = Cli::command().try_get_matches_from(words) else {
        return Ok(flag);
    };
    match (error.kind(), error.source()) {
        (ErrorKind::ValueValidation, Some(cause)) => Err(entry.mistake(cause)),
        (ErrorKind::InvalidValue, _) => {
            let choices = arg.get_possible_values();
            let choices = Vec::from_iter(choices.iter().map(|choice| choice.get_name()));
            let cause = format!("{} is not one of {}", quote(&text), choices.join(", "));
            Err(entry.mistake(cause))
        }
        // Whether it needs another flag shows once all of them are together.
        _ => Ok(flag),
    }
}

fn names_a_path(arg: &Arg) -> bool {
    let names = arg.get_value_names().unwrap_or_default();
    names.iter().any(|name| {
        ["PATH", "DIR", "FILE"]
            .iter()
            .any(|kind| name.starts_with(kind))
    })
}
