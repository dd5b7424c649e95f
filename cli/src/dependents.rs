//! The VMs that depend on a daemon. They are read from its state folder, so it need not be running.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use ebb_backend::Dependent;

use crate::paths;
use crate::serve::read_settings;

const POLL_PERIOD: Duration = Duration::from_millis(200);

/// More names than this would hide the rest of a message.
const MOST_NAMES: usize = 20;

#[derive(Debug, Args)]
pub struct DependentsArgs {
    /// The daemon's configuration, if that names its socket or its state folder
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print nothing, and return once the VMs have ended or the daemon has
    #[arg(long)]
    wait: bool,
}

/// `ebb dependents`. A configuration that cannot be read counts as none.
pub fn print(socket: Option<PathBuf>, args: DependentsArgs) -> Result<()> {
    let config = args.config.and_then(|file| {
        let words = [
            "ebb".into(),
            "serve".into(),
            "--config".into(),
            OsString::from(file),
        ];
        Some(read_settings(words.into()).ok()?.config)
    });
    let (given_socket, given_folder) = config.map(|it| (it.socket, it.state_dir)).unzip();
    let socket = socket.or(given_socket).unwrap_or_else(paths::own_socket);
    let find = || in_folders(folders_of(&socket).chain(given_folder.clone()));
    if args.wait {
        while find().iter().any(|vm| !vm.is_disk) && paths::is_listening(&socket) {
            thread::sleep(POLL_PERIOD);
        }
        return Ok(());
    }
    Ok(find()
        .iter()
        .try_for_each(|vm| writeln!(io::stdout(), "{}", vm.name))?)
}

/// Those of the daemon that listens, or listened, at `socket`.
pub fn of(socket: &Path) -> Vec<Dependent> {
    in_folders(folders_of(socket))
}

/// Says that they wait, if there are any.
pub fn describe(vms: &[Dependent]) -> Option<String> {
    let named = vms
        .iter()
        .take(MOST_NAMES)
        .map(|vm| format!("{} (process {})", vm.name, vm.pid));
    let others = (vms.len() > MOST_NAMES).then(|| format!("{} more", vms.len() - MOST_NAMES));
    let names = Vec::from_iter(named.chain(others)).join(", ");
    (!vms.is_empty()).then(|| format!("these VMs wait for it: {names}"))
}

/// The first releases left no link to their state folder.
fn folders_of(socket: &Path) -> impl Iterator<Item = PathBuf> {
    ebb_backend::last_state_folder(socket)
        .into_iter()
        .chain(paths::usual_state_folder(socket))
}

fn in_folders(folders: impl Iterator<Item = PathBuf>) -> Vec<Dependent> {
    let mut vms = Vec::from_iter(folders.flat_map(|folder| ebb_backend::dependents(&folder)));
    vms.sort_by_key(|vm| vm.pid);
    vms.dedup_by_key(|vm| vm.pid);
    vms
}
