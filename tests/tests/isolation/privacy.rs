//! A guest's data reaches no other user and no other guest, and with `--encrypt` no disk.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::raw_client::{RawClient, RawMemory};
use ebb_tests::{MIB, require};

use crate::{Fixture, SWEEP, assert_says};

#[test]
fn swap_files_and_state_are_private() -> Result<()> {
    require!(Need::Root);
    let mut daemon = Daemon::new(&[])?;
    daemon.add_disk("--ssd", "new", "8M");
    daemon.add_disk("--ssd", "public", "8M");
    File::create(daemon.path("public"))?.set_permissions(Permissions::from_mode(0o666))?;
    daemon.start()?;
    let memory = RawMemory::new(MIB)?;
    let _client = RawClient::attached(&daemon.socket(), &memory)?;
    let state = [
        "",
        "state.json",
        "vm-0",
        "vm-0/vm.json",
        "vm-0/map",
        "vm-0/pool",
    ];
    let state = state.map(|name| daemon.state_dir().join(name));
    for path in state
        .into_iter()
        .chain(["new", "public"].map(|name| daemon.path(name)))
    {
        assert_eq!(fs::metadata(&path)?.mode() & 0o077, 0, "{path:?}");
    }
    Ok(())
}

#[test]
fn a_state_folder_that_others_can_change_is_refused() -> Result<()> {
    let daemon = Daemon::new(&[])?;
    fs::create_dir(daemon.state_dir())?;
    fs::set_permissions(daemon.state_dir(), Permissions::from_mode(0o777))?;
    assert_says(&complaint(&mut daemon.serve())?, "other users can change");
    Ok(())
}

#[test]
fn a_guest_never_sees_another_s_pages() -> Result<()> {
    require!(Need::Kvm);
    let mut fixture = Fixture::new(&[])?;
    for _ in 0..2 {
        let mut guest = KvmGuest::boot(
            fixture
                .daemon
                .run(&["--limit=4M"], &KvmGuest::test_vmm(16, 1)),
        )?;
        guest.run(Job::new(Workload::ExpectZeros))?;
        guest.run(Job::fill(Content::Random).seed(2))?;
        guest.run(SWEEP)?;
    }
    fixture.goes_on()
}

/// Refills the guest and evicts it. Returns how many of its pages' first 16 bytes are then on disk.
fn pages_in_plain(daemon: &Daemon, guest: &mut KvmGuest) -> Result<usize> {
    guest.run(Job::fill(Content::Random))?;
    let span = guest.span(0..1024)?;
    let mut pages = vec![0; 1024 * 4096];
    guest
        .ram()?
        .file()
        .read_exact_at(&mut pages, span.address)?;
    daemon.ebb(&["reclaim", "it"])?;
    assert!(daemon.vm("it")?.stored_bytes.ssd >= span.bytes);
    let swap = fs::read(daemon.path("ssd"))?;
    let on_disk: HashSet<&[u8]> = swap.chunks(512).map(|sector| &sector[..16]).collect();
    Ok(pages
        .chunks(4096)
        .filter(|page| on_disk.contains(&page[..16]))
        .count())
}

#[test]
fn encryption_leaves_no_plain_text_on_disk_even_after_a_restart_without_it() -> Result<()> {
    require!(Need::Kvm);
    for (flags, expected) in [(&["--encrypt"][..], 0), (&[], 1024)] {
        let mut daemon = Daemon::with_ssd_of("32M", flags)?;
        let mut guest = KvmGuest::boot(daemon.run(&["--name=it"], &KvmGuest::test_vmm(16, 1)))?;
        assert_eq!(pages_in_plain(&daemon, &mut guest)?, expected);
        daemon.flags.retain(|flag| flag != "--encrypt");
        daemon.restart()?;
        guest.run(SWEEP)?;
        assert_eq!(pages_in_plain(&daemon, &mut guest)?, expected);
    }
    Ok(())
}

#[test]
fn the_key_is_in_no_file() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (Daemon::with_ssd(&["--encrypt"])?, RawMemory::new(MIB)?);
    let _client = RawClient::attached(&daemon.socket(), &memory)?;
    let state = ["state.json", "vm-0/vm.json"].map(|name| daemon.state_dir().join(name));
    for path in state
        .into_iter()
        .chain(["ssd", "log"].map(|name| daemon.path(name)))
    {
        let mut start = vec![0; 1 << 20];
        File::open(&path)?.read_at(&mut start, 0)?;
        let text = String::from_utf8_lossy(&start).replace([' ', '\n'], "");
        // The raw client's key counts up from zero.
        for spelling in ["\x10\x11\x12\x13", "16,17,18,19", "1011121314151617"] {
            assert!(!text.contains(spelling), "{path:?}");
        }
    }
    Ok(())
}
