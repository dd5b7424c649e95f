//! Ebb as an operator meets it: its configuration, its monitoring and its package.

mod config;
mod doctor;
mod libvirt;
mod metrics;
mod package;
mod problems;
mod top;

use std::path::{Path, PathBuf};

use anyhow::Result;
use ebb_images::kvm::Content;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;

const GUEST_MIB: u64 = 32;

/// A guest under `ebb run` with `flags`, which has written all of its memory.
fn full_guest(daemon: &Daemon, flags: &[&str]) -> Result<KvmGuest> {
    KvmGuest::boot(daemon.run(flags, &KvmGuest::test_vmm(GUEST_MIB, 1)))?.filled(Content::Mix)
}

fn packaging(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../packaging")
        .join(file)
}
