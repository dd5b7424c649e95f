//! `ebb simulate`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ebb_policy::PAGE_BYTES;
use ebb_policy::simulator::{Comparison, Scenario, Technique};
use ebb_protocol::Size;

use crate::config::text;

const MAX_SCENARIO_BYTES: u64 = 4 << 20;

/// About fifty million events.
const MAX_TRACE_BYTES: u64 = 1 << 30;

#[derive(Debug, Args)]
pub struct SimulateArgs {
    /// A scenario's file, or a built-in one's name [default: compare each technique on and off]
    #[arg(group = "input")]
    scenario: Option<PathBuf>,
    /// Replay a file from `ebb trace`
    #[arg(long, value_name = "FILE", group = "input")]
    trace: Option<PathBuf>,
    /// The traced VM's limit
    #[arg(long, value_name = "SIZE", requires = "trace")]
    limit: Option<Size>,
    /// Turn a technique off
    #[arg(long, value_name = "TECHNIQUE", requires = "input", value_parser = techniques())]
    without: Vec<Technique>,
}

fn techniques() -> impl TypedValueParser<Value = Technique> {
    PossibleValuesParser::new(Technique::NAMES.map(|(name, _)| name)).try_map(|given| {
        let found = Technique::NAMES
            .into_iter()
            .find(|(name, _)| *name == given);
        found
            .map(|(_, technique)| technique)
            .ok_or("no such technique")
    })
}

pub fn simulate(args: &SimulateArgs) -> Result<()> {
    let report = match scenario(args)? {
        Some(scenario) => args
            .without
            .iter()
            .copied()
            .fold(scenario, Scenario::without)
            .run()
            .to_string(),
        None => Comparison::run().to_string(),
    };
    Ok(writeln!(io::stdout(), "{}", report.trim_end())?)
}

fn read_text(path: &Path, most_bytes: u64) -> Result<String> {
    let context = || format!("cannot read {path:?}");
    let bytes = text::read_up_to(path, most_bytes).with_context(context)?;
    text::decode(&bytes).with_context(context)
}

fn scenario(args: &SimulateArgs) -> Result<Option<Scenario>> {
    if let Some(path) = &args.trace {
        let text = read_text(path, MAX_TRACE_BYTES)?;
        let limit_pages = match args.limit {
            Some(Size::Bytes(bytes)) => Some(bytes / PAGE_BYTES as u64),
            Some(Size::Share(_)) => {
                anyhow::bail!("a trace has no size to take a share of; give --limit in bytes")
            }
            None => None,
        };
        return Scenario::from_trace(&text, limit_pages)
            .map(Some)
            .with_context(|| format!("in {path:?}"));
    }
    let Some(path) = &args.scenario else {
        return Ok(None);
    };
    if let Some(built_in) = path.to_str().and_then(Scenario::built_in) {
        return Ok(Some(built_in));
    }
    let names: Vec<&str> = Scenario::BUILT_IN.iter().map(|(name, _)| *name).collect();
    ensure!(
        path.exists(),
        "{path:?} is not built in ({}), and there is no such file",
        names.join(", ")
    );
    let text = read_text(path, MAX_SCENARIO_BYTES)?;
    text.parse()
        .map(Some)
        .with_context(|| format!("in {path:?}"))
}
