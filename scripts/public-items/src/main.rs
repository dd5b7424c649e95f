//! Checks that a release's public items are still there, and have the same shape.
//!
//! It reads the sources and compiles nothing. So it does not see what a macro makes, nor the types of
//! fields and arguments. `scripts/check-api` leaves those to the compiler.

mod modules;
mod promises;
#[cfg(test)]
mod tests;

use std::env;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use crate::modules::Modules;

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [release, today, folders @ ..] = &arguments[..] else {
        bail!("usage: ebb-public-items RELEASE TODAY CRATE=FOLDER...");
    };
    let crates: Option<Vec<_>> = folders.iter().map(|it| it.split_once('=')).collect();
    let Some(crates) = crates else {
        bail!("name each crate as CRATE=FOLDER");
    };
    let broken = broken_promises(release.as_ref(), today.as_ref(), &crates)?;
    for line in &broken {
        eprintln!("{line}");
    }
    if !broken.is_empty() {
        eprintln!("Keep each released item as it was, deprecated if need be, and add a new one.");
        std::process::exit(1);
    }
    Ok(())
}

/// Each of `crates` is a name and a folder, in both workspaces.
fn broken_promises(release: &Path, today: &Path, crates: &[(&str, &str)]) -> Result<Vec<String>> {
    let before = promises::of(&Modules::read(release, crates)?);
    let after = promises::of(&Modules::read(today, crates)?);
    ensure!(!before.is_empty(), "{release:?} has no public items");
    let verdict = |(subject, was)| match after.get(subject) {
        None => Some(format!("{subject} is gone")),
        Some(now) if now != was => {
            let changes = Vec::from_iter(now.symmetric_difference(was));
            Some(format!("{subject} differs by {changes:?}"))
        }
        Some(_) => None,
    };
    Ok(before.iter().filter_map(verdict).collect())
}
