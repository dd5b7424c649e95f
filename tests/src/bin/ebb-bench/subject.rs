//! The `ebb` that is measured, where a run may choose another than this build's.

use std::path::PathBuf;

use anyhow::Result;
use ebb_tests::daemon::Daemon;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "For `programs`, `budgets`, `lone-fault` and `against`")]
pub struct Subject {
    /// Measure this `ebb`, and not the one that was built with the benchmark
    #[arg(long, value_name = "PATH")]
    ebb: Option<PathBuf>,
    /// More flags for `ebb serve`, separated by spaces
    #[arg(long, value_name = "FLAGS", allow_hyphen_values = true)]
    serve_flags: Option<String>,
}

impl Subject {
    /// This `ebb`, with no more flags.
    pub fn at(ebb: PathBuf) -> Self {
        Self {
            ebb: Some(ebb),
            serve_flags: None,
        }
    }

    /// A running daemon with one SSD file.
    pub fn serve(&self, ssd_mib: u64, flags: &[&str]) -> Result<Daemon> {
        let mut daemon = self.daemon(flags)?;
        daemon.add_disk("--ssd", "ssd", &format!("{ssd_mib}M"));
        daemon.started()
    }

    /// A running daemon whose only disk is a modelled hard disk.
    pub fn serve_on_hard_disk(&self, hdd_mib: u64, flags: &[&str]) -> Result<Daemon> {
        let mut daemon = self.daemon(&[flags, &["--model-hdd"]].concat())?;
        daemon.add_disk("--hdd", "hdd", &format!("{hdd_mib}M"));
        daemon.started()
    }

    /// A sentence for a measure's method, which is empty for this build with its defaults.
    pub fn caveat(&self) -> String {
        let ebb = self.ebb.iter();
        let ebb = ebb.map(|path| format!(" **Ebb is `{}`.**", path.display()));
        let flags = self.serve_flags.iter();
        let flags = flags.map(|flags| format!(" **The daemon is also given `{flags}`.**"));
        ebb.chain(flags).collect()
    }

    fn daemon(&self, flags: &[&str]) -> Result<Daemon> {
        let mut daemon = Daemon::new(flags)?;
        let more_flags = self.serve_flags.iter().flat_map(|it| it.split_whitespace());
        daemon.flags.extend(more_flags.map(Into::into));
        if let Some(ebb) = &self.ebb {
            daemon.program.clone_from(ebb);
        }
        Ok(daemon)
    }
}
