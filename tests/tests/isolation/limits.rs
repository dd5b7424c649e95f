//! Each stated limit is reached, and refused just past it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread;

use anyhow::Result;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::raw_client::{PAGE, RawClient, RawMemory, memfd};
use ebb_tests::{MIB, raise_open_file_limit, require};
use rustix::process::{Signal, Uid};

use crate::users::open_to_all;
use crate::{Fixture, NOBODY, assert_says};

const TIB: u64 = 1 << 40;

#[test]
fn a_vm_has_at_most_256_regions_within_4_tib() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory, file) = (Daemon::with_ssd(&[])?, RawMemory::new(MIB)?, memfd(PAGE)?);
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    let add = |start| client.add_region([start, PAGE, start, 0], file.as_fd());
    assert!(!add(4 * TIB)?);
    for region in 1..256 {
        assert!(add(4 * TIB - region * PAGE)?, "region {region}");
    }
    assert!(!add(TIB)?);
    assert_says(&daemon.log(), "the first 4 TiB");
    assert_says(&daemon.log(), "the limit is 256 regions");
    Ok(())
}

#[test]
fn a_message_has_at_most_16_kib() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (Daemon::with_ssd(&[])?, RawMemory::new(MIB)?);
    let client = RawClient::attached(&daemon.socket(), &memory)?;
    let discard = r#"{"discard":{"start":0,"len":4096}}"#;
    assert_eq!(client.call(&format!("{discard:16384}"))?, r#""done""#);
    assert_eq!(client.call(&format!("{discard:16385}"))?, "");
    Ok(())
}

#[test]
fn a_daemon_has_at_most_64_swap_files() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    (0..64).for_each(|n| daemon.add_disk("--ssd", &format!("ssd-{n}"), "4M"));
    daemon.start()?;
    daemon.stop(Signal::TERM)?;
    daemon.add_disk("--ssd", "one-more", "4M");
    assert_says(
        &complaint(&mut daemon.serve())?,
        "the limit is 64 swap files",
    );
    Ok(())
}

/// The other 1023 are copies of one VM's record, which wait for their VMMs for ever.
#[test]
fn a_daemon_has_at_most_1024_vms() -> Result<()> {
    require!(Need::Kvm);
    let mut fixture = Fixture::new(&[])?;
    fixture.daemon.stop(Signal::KILL)?;
    let first = fixture.daemon.state_dir().join("vm-0");
    let record = fs::read_to_string(first.join("vm.json"))?;
    for id in 1..1024 {
        let copy = first.with_file_name(format!("vm-{id}"));
        fs::create_dir(&copy)?;
        fs::write(
            copy.join("vm.json"),
            record.replace("real", &format!("copy-{id}")),
        )?;
        File::create(copy.join("map"))?.set_len(fs::metadata(first.join("map"))?.len())?;
        File::create(copy.join("pool"))?;
    }
    fixture.daemon.start()?;
    let mut one_more = fixture.daemon.run(&[], &KvmGuest::test_vmm(16, 1));
    assert_says(&complaint(&mut one_more)?, "the limit is 1024 VMs");
    fixture.goes_on()
}

#[test]
fn a_user_has_at_most_1280_connections() -> Result<()> {
    require!(Need::Root);
    let daemon = Daemon::with_ssd(&[])?;
    open_to_all(&daemon)?;
    raise_open_file_limit()?;
    let socket = daemon.socket();
    // Linux keeps a user id for each thread.
    let as_nobody = thread::spawn(move || {
        rustix::thread::set_thread_uid(Uid::from_raw(NOBODY))?;
        (0..1281)
            .map(|_| Ok(UnixStream::connect(&socket)?))
            .collect::<Result<Vec<_>>>()
    });
    let streams = as_nobody.join().expect("it does not panic")?;
    assert_eq!((&streams[1280]).read(&mut [0])?, 0);
    assert_says(
        &daemon.problem("connections")?.cause,
        "has 1280 connections",
    );
    let mut answer = String::new();
    (&streams[1279]).write_all(b"{\"command\":\"status\"}\n")?;
    (&streams[1279]).read_to_string(&mut answer)?;
    assert_says(&answer, "tiers");
    Ok(())
}
