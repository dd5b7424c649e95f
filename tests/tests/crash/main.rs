//! Guests outlive the daemon, however it ends and whatever its successor is given.

mod frozen;
mod points;
mod refusals;
mod restarts;
mod scripted;
mod soak;
mod upgrade;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::{MIB, assert_says};
use rustix::fs::{SeekFrom, seek};

const GUEST_MIB: u64 = 24;
const SWEEP: Job = Job::new(Workload::Sweep);

/// A guest named as its class, with most of its data evicted.
fn paged_guest(daemon: &Daemon, class: &str) -> Result<KvmGuest> {
    let flags = ["--name", class, "--class", class, "--limit", "6M"];
    let guest = KvmGuest::boot(daemon.run(&flags, &KvmGuest::test_vmm(GUEST_MIB, 2)))?
        .filled(Content::Mix)?;
    guest.ram()?.wait_until_within(6 * MIB)?;
    Ok(guest)
}

/// Starts a daemon that must refuse to, and returns why. It may have changed no file of its own.
fn refusal(daemon: &mut Daemon) -> Result<String> {
    let files = |daemon: &Daemon| {
        let mut files = BTreeMap::new();
        snapshot(&daemon.state_dir(), &mut files)?;
        snapshot(&daemon.path(""), &mut files)?;
        files.remove(&daemon.path("log"));
        anyhow::Ok(files)
    };
    let before = files(daemon)?;
    let Err(refusal) = daemon.start() else {
        bail!("the daemon started");
    };
    ensure!(files(daemon)? == before, "it changed a file: {refusal}");
    fs::remove_file(daemon.path("log"))?;
    Ok(refusal.to_string())
}

/// A sparse file's length, and each stretch of data with its offset.
type Snapshot = (u64, Vec<(u64, Vec<u8>)>);

fn snapshot(folder: &Path, snapshots: &mut BTreeMap<PathBuf, Snapshot>) -> Result<()> {
    for entry in fs::read_dir(folder).into_iter().flatten() {
        let path = entry?.path();
        if path.is_dir() {
            snapshot(&path, snapshots)?;
            continue;
        }
        let (file, mut stretches, mut end) = (File::open(&path)?, Vec::new(), 0);
        while let Ok(start) = seek(&file, SeekFrom::Data(end)) {
            end = seek(&file, SeekFrom::Hole(start))?;
            for offset in (start..end).step_by(4096) {
                let mut block = vec![0; 4096];
                file.read_at(&mut block, offset)?;
                // Reading a page map turns holes into zeros, which is no change.
                if block.iter().any(|byte| *byte != 0) {
                    stretches.push((offset, block));
                }
            }
        }
        snapshots.insert(path, (file.metadata()?.len(), stretches));
    }
    Ok(())
}
