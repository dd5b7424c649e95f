//! `ebb manuals`: man pages and shell completions, from the same definitions as `--help`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::args::Cli;

/// Where each shell looks, below `/usr/share`.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "ebb"),
    (Shell::Zsh, "zsh/vendor-completions", "_ebb"),
    (Shell::Fish, "fish/vendor_completions.d", "ebb.fish"),
];

/// Lays them out in `share` as in `/usr/share`.
pub fn write(share: &Path) -> Result<()> {
    let make = |folder: &str| {
        let folder = share.join(folder);
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {folder:?}"))?;
        anyhow::Ok(folder)
    };
    clap_mangen::generate_to(Cli::command(), make("man/man1")?)?;
    for (shell, folder, name) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "ebb", &mut script);
        fs::write(make(folder)?.join(name), script)?;
    }
    Ok(())
}
