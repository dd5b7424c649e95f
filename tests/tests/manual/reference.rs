//! The flags, keys and files that the pages show, beside the real parsers.

use std::fs;

use anyhow::{Context, Result};
use ebb_tests::daemon::{Daemon, ebb, succeed};

use crate::page::{Example, Page};

/// The commands whose first argument is a command too.
const GROUPS: [&str; 1] = ["tier"];

#[test]
fn every_config_example_is_accepted_without_a_warning() -> Result<()> {
    let mut daemon = Daemon::new(&["--check", "--config"])?;
    let file = daemon.path("ebb.toml");
    daemon.flags.push(file.clone().into());
    for page in Page::all()? {
        for example in &page.examples {
            if let Example::Config(text) = example {
                fs::write(&file, text)?;
                let output = daemon.serve().output()?;
                let said = String::from_utf8_lossy(&output.stderr);
                let is_accepted = output.status.success() && said.is_empty();
                assert!(is_accepted, "{}: {said}\n{text}", page.name);
            }
        }
    }
    Ok(())
}

#[test]
fn every_json_example_is_well_formed() -> Result<()> {
    for page in Page::all()? {
        for example in &page.examples {
            if let Example::Json(text) = example {
                serde_json::from_str::<serde_json::Value>(text)
                    .with_context(|| format!("{}:\n{text}", page.name))?;
            }
        }
    }
    Ok(())
}

#[test]
fn every_command_in_a_sentence_or_a_table_has_the_flags_that_it_is_given() -> Result<()> {
    for page in Page::all()? {
        for span in &page.code_spans {
            let Some(line) = span.strip_prefix("ebb ") else {
                continue;
            };
            let words = Vec::from_iter(line.split(' '));
            let depth = if GROUPS.contains(&words[0]) { 2 } else { 1 };
            let help = help(&words[..depth.min(words.len())])
                .with_context(|| format!("{}: `{span}`", page.name))?;
            for flag in flags(line) {
                let is_known = flags(&help).any(|known| known == flag);
                assert!(is_known, "{}: `{span}` has no {flag}", page.name);
            }
        }
    }
    Ok(())
}

#[test]
fn the_reference_has_every_command_and_every_config_key() -> Result<()> {
    let spans = Page::read("docs/reference/commands.md")?.code_spans;
    let overview = help(&[])?;
    let (_, list) = overview.split_once("Commands:\n").context("no commands")?;
    let lines = list.lines().take_while(|line| !line.is_empty());
    let commands = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for command in commands.filter(|word| !["", "help"].contains(word)) {
        let is_shown = |span: &String| span.starts_with(&format!("ebb {command}"));
        assert!(spans.iter().any(is_shown), "`ebb {command}` is missing");
    }

    let spans = Page::read("docs/reference/configuration.md")?.code_spans;
    let serve = help(&["serve"])?;
    let keys = flags(&serve).map(|flag| flag.trim_start_matches('-'));
    for key in keys.filter(|key| !["check", "config", "help"].contains(key)) {
        assert!(spans.iter().any(|span| span == key), "`{key}` is missing");
    }
    Ok(())
}

fn help(command: &[&str]) -> Result<String> {
    succeed(ebb().args(command).arg("--help"))
}

fn flags(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '-')
        .filter(|word| word.starts_with("--") && *word != "--")
}
