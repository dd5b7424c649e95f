//! `ebb tier`: adds and drains tiers while guests run.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use ebb_policy::{PAGE_BYTES, Tier};
use ebb_protocol::control::TierAction;

use crate::config::DiskConfig;
use crate::host::Daemon;
use crate::tiers::remote::RemoteUrl;
use crate::tiers::remote::vault::Role;

const POLL_PERIOD: Duration = Duration::from_millis(20);

/// A drain that gets no further for this long has failed.
const PATIENCE: Duration = Duration::from_secs(10);

type Outcome = Result<(), String>;

/// Tells the client how many bytes are done, of how many.
type Progress<'a> = &'a dyn Fn(u64, u64) -> Outcome;

pub fn act(daemon: &Daemon, action: TierAction, progress: Progress<'_>) -> Outcome {
    let (tiers, config) = (&daemon.tiers, &*daemon.config());
    let outcome = match action {
        TierAction::AddDisk {
            path,
            size_bytes,
            is_hdd,
        } => {
            let tier = if is_hdd { Tier::Hdd } else { Tier::Ssd };
            tiers.add_disk(
                &DiskConfig {
                    path,
                    size_bytes,
                    tier,
                },
                config,
                &daemon.state,
            )
        }
        TierAction::AddRemote(url) => tiers.add_remote(&url.parse()?, &daemon.state),
        TierAction::DrainDisk(path) => return drain_disk(daemon, &path, progress),
        TierAction::DrainRemote(url) => return drain_remote(daemon, &url.parse()?, progress),
        TierAction::Prefetch(policy) => {
            tiers.set_prefetch(policy.parse()?);
            Ok(())
        }
    };
    outcome.map_err(|error| error.to_string())
}

fn drain_disk(daemon: &Daemon, path: &Path, progress: Progress<'_>) -> Outcome {
    let is_same = |other: &Path| {
        other == path
            || other
                .canonicalize()
                .is_ok_and(|real| path.canonicalize().is_ok_and(|path| path == real))
    };
    let disk = daemon
        .tiers
        .disks()
        .into_iter()
        .find(|disk| is_same(&disk.path));
    let disk = disk.ok_or_else(|| format!("{path:?} is none of the daemon's swap files"))?;
    drain(
        daemon,
        &disk.is_draining,
        || disk.log.lock().used_bytes(),
        progress,
    )?;
    let removed = daemon.tiers.remove(Some(disk.id), None, &daemon.state);
    // A device that cannot discard loses nothing by it.
    let _ = disk.discard(&(0..disk.log_bytes()));
    removed.map_err(|error| error.to_string())
}

fn drain_remote(daemon: &Daemon, url: &RemoteUrl, progress: Progress<'_>) -> Outcome {
    let remote = daemon
        .tiers
        .remote_at(url)
        .ok_or_else(|| format!("{url} is none of the daemon's remotes"))?;
    let pages = || {
        daemon
            .vms()
            .iter()
            .map(|vm| vm.books.lock().ledger.pages_in(remote.id))
            .sum::<u64>()
    };
    drain(
        daemon,
        &remote.is_draining,
        || pages() * PAGE_BYTES as u64,
        progress,
    )?;
    for vm in daemon.vms() {
        [Role::Copy, Role::Only]
            .into_iter()
            .for_each(|role| remote.purge(vm.record().serial, role));
    }
    remote.remove_dead_keys();
    let removed = daemon.tiers.remove(None, Some(remote.id), &daemon.state);
    removed.map_err(|error| error.to_string())
}

/// Raises a tier's flag, on which each VM's evictor moves its records off it. If that fails, the tier
/// goes back into use.
fn drain(
    daemon: &Daemon,
    flag: &AtomicBool,
    left_bytes: impl Fn() -> u64,
    progress: Progress<'_>,
) -> Outcome {
    if flag.swap(true, Ordering::SeqCst) {
        return Err("it is being drained already".into());
    }
    let total = left_bytes();
    let (mut least, mut last_progress) = (total, Instant::now());
    while least > 0 {
        daemon.vms().iter().for_each(|vm| vm.stir());
        thread::sleep(POLL_PERIOD);
        let left = left_bytes();
        if left < least {
            (least, last_progress) = (left, Instant::now());
        }
        let mut going = progress(total - least, total);
        if last_progress.elapsed() > PATIENCE {
            going = Err("its pages cannot be moved: the other tiers are full, it cannot be read, or a VMM is not connected; it stays in use".into());
        }
        going.inspect_err(|_| flag.store(false, Ordering::SeqCst))?;
    }
    Ok(())
}
