//! The daemon kills itself at each named step, and a busy guest loses nothing.
//!
//! Only a debug build has the points.

#![cfg(debug_assertions)]

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::cloud_hypervisor::{CloudHypervisor, TERMINAL};
use ebb_tests::guest::{Action, KvmGuest, wait_until};
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::paged::evict;
use ebb_tests::redis::Redis;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{GUEST_MIB, SWEEP, paged_guest};

const EVICT: &[&str] = &[
    "evict-protected",
    "evict-checked",
    "evict-written",
    "evict-published",
    "evict-punched",
];
const FAULT: &[&str] = &[
    "fault-read",
    "fault-fetched",
    "fault-installed",
    "fault-zeroed",
];
/// A write to a protected page, which is rare.
const UNPROTECT: &[&str] = &["fault-unprotecting", "fault-unprotected"];
const DISCARD: &[&str] = &["discard-forgotten", "discard-punched"];
const POOL: &[&str] = &["move-read", "pool-released"];
const MOVE: &[&str] = &["move-written", "move-published"];
const CLEAN: &[&str] = &["clean-read"];
const REMOTE: &[&str] = &["remote-written"];
const TRIM: &[&str] = &["clean-discarded"];
const COLLAPSE: &[&str] = &["collapse-begun", "collapse-ordered", "collapse-answered"];
const SPLIT: &[&str] = &["split-ordered", "split-proved"];
const ERASE: &[&str] = &["discard-erased"];
const SHARE: &[&str] = &["share-written", "merge-read"];
const JOIN: &[&str] = &["share-joining"];
const DELTA: &[&str] = &["delta-based", "delta-encoded"];
const RECOMPRESS: &[&str] = &["recompressed"];
/// Each of these is passed once in a daemon's life.
const RESTART: &[&str] = &["restart-recorded", "restart-adopted"];
const ATTACH: &str = "vm-admitted";
const DETACH: &str = "vm-detached";

const ALL: &[&[&str]] = &[
    EVICT,
    FAULT,
    UNPROTECT,
    DISCARD,
    POOL,
    MOVE,
    CLEAN,
    REMOTE,
    TRIM,
    COLLAPSE,
    SPLIT,
    ERASE,
    SHARE,
    JOIN,
    DELTA,
    RECOMPRESS,
    RESTART,
    &[ATTACH, DETACH],
];

#[test]
fn every_crash_point_in_the_source_is_listed_here() -> Result<()> {
    let mut named = BTreeSet::new();
    find_points(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("../backend/src"),
        &mut named,
    )?;
    assert_eq!(named, ALL.concat().into_iter().map(str::to_owned).collect());
    Ok(())
}

#[test]
fn a_crash_at_any_step_loses_nothing_in_the_pool() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::new(&["--pool", "64M"])?;
    crash_at_each(daemon, "lc", &[EVICT, FAULT, DISCARD, POOL, MOVE, RESTART])
}

#[test]
fn a_crash_at_any_step_loses_nothing_on_a_disk() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--pool", "0"])?;
    daemon.add_disk("--ssd", "ssd", "64M");
    crash_at_each(
        daemon,
        "be",
        &[EVICT, FAULT, UNPROTECT, DISCARD, TRIM, RESTART],
    )
}

#[test]
fn a_crash_at_any_step_of_cleaning_loses_nothing() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--pool", "0", "--encrypt"])?;
    daemon.add_disk("--ssd", "ssd", "10M");
    crash_at_each(daemon, "be", &[CLEAN, MOVE])
}

#[test]
fn a_crash_at_any_step_of_a_spill_loses_nothing() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--pool", "1M", "--encrypt"])?;
    daemon.add_disk("--ssd", "ssd", "64M");
    daemon.add_disk("--hdd", "hdd", "64M");
    crash_at_each(daemon, "lc", &[POOL, MOVE])
}

#[test]
fn a_crash_at_any_step_loses_nothing_in_remote_ram() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let daemon = Daemon::new(&["--pool", "0", "--remote", &redis.url(), "--remote-only"])?;
    crash_at_each(daemon, "be", &[REMOTE, EVICT, FAULT])
}

#[test]
fn a_crash_at_any_step_of_a_collapse_or_a_split_loses_nothing() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let mut daemon = Daemon::with_ssd(&["--pool", "0"])?;
    let vmm = KvmGuest::test_vmm(GUEST_MIB, 2);
    let mut guest = KvmGuest::boot(daemon.run(&["--name", "vm"], &vmm))?.filled(Content::Mix)?;
    let busy = Job::new(Workload::Uniform).ops(1000).write_percent(50);
    let stir = |guest: &mut KvmGuest| guest.run(busy.cpus(2)).map(drop);
    for point in COLLAPSE {
        crash_during(&mut daemon, &mut guest, point, stir)?;
    }
    // The block cannot be split, so a discard in it has to write zeros.
    let (pinned, discarded) = (guest.span(3000..3001)?, guest.span(3001..3002)?);
    wait_until("the guest is on huge pages", || {
        Ok(daemon.vm("vm")?.huge_bytes >= 16 * MIB)
    })?;
    guest.act(Action::RegisterBuffers(pinned))?;
    crash_during(&mut daemon, &mut guest, ERASE[0], |guest| {
        guest.act(Action::Discard(discarded))?;
        guest.run(Job::new(Workload::ExpectZeros).pages(3001..3002))?;
        Ok(())
    })?;
    guest.act(Action::UnregisterBuffers)?;
    for point in [SPLIT, &EVICT[3..]].concat() {
        daemon.ebb(&["hold", "vm"])?;
        wait_until("the guest is on huge pages again", || {
            Ok(daemon.vm("vm")?.huge_bytes >= 16 * MIB)
        })?;
        daemon.ebb(&["release", "vm"])?;
        let reclaim = Mutex::new(daemon.command(&["reclaim", "vm", "3M"]));
        crash_during(&mut daemon, &mut guest, point, |guest| {
            reclaim.lock().expect("nothing panics").output()?;
            stir(guest)
        })?;
    }
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_crash_at_any_step_loses_nothing_in_cloud_hypervisor() -> Result<()> {
    require!(Need::Kvm, Need::Root, Need::CloudHypervisor, TERMINAL);
    let mut daemon = Daemon::with_ssd(&["--pool", "0"])?;
    let vmm = CloudHypervisor::new(&daemon, "vm");
    let mut guest = vmm.boot(&daemon, &[], "--memory size=32M")?;
    guest.run(Job::fill(Content::Random))?;
    let busy = Job::new(Workload::Uniform).ops(1000).write_percent(50);
    let stir = |guest: &mut KvmGuest| guest.run(busy.cpus(2)).map(drop);
    for point in COLLAPSE {
        crash_during(&mut daemon, &mut guest, point, stir)?;
    }
    let reclaim = Mutex::new(daemon.command(&["reclaim", "vm", "3M"]));
    for point in [SPLIT, EVICT, &FAULT[..3], RESTART].concat() {
        crash_during(&mut daemon, &mut guest, point, |guest| {
            reclaim.lock().expect("nothing panics").output()?;
            stir(guest)
        })?;
    }
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_crash_at_any_step_of_sharing_loses_nothing_and_leaks_nothing() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd_of("64M", &["--pool", "0", "--encrypt"])?;
    let (mut guest, seeds) = (paged_guest(&daemon, "be")?, AtomicU64::new(0));
    for point in [JOIN, SHARE, MOVE, &EVICT[3..]].concat() {
        crash_during(&mut daemon, &mut guest, point, |guest| {
            let seed = seeds.fetch_add(1, Ordering::Relaxed);
            guest.run(Job::fill(Content::Repeated).pages(0..3000).seed(seed))?;
            churn(guest, seed)
        })?;
    }
    guest.run(Job::fill(Content::Repeated))?;
    evict(&daemon, "be", &guest)?;
    wait_until("only the 256 pages are stored", || {
        Ok(daemon.tier("ssd")?.used_bytes < 2 * MIB)
    })?;
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_crash_at_any_step_of_writing_changes_loses_nothing() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd_of("64M", &["--pool", "0", "--encrypt"])?;
    let mut guest = paged_guest(&daemon, "be")?.filled(Content::PatchedRandom)?;
    for point in [DELTA, &EVICT[2..]].concat() {
        crash_during(&mut daemon, &mut guest, point, |guest| {
            guest.run(SWEEP.write_percent(50)).map(drop)
        })?;
    }
    guest.run(SWEEP.write_percent(50))?;
    ensure!(daemon.vm("be")?.counts.delta_evicted_pages > 0);
    Ok(())
}

#[test]
fn a_crash_while_records_are_compressed_again_loses_nothing() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--ram", "20M"])?.started()?;
    let vmm = daemon.run(&[], &KvmGuest::test_vmm(GUEST_MIB + 8, 1));
    let mut guest = KvmGuest::boot(vmm)?.filled(Content::Text)?;
    crash_during(&mut daemon, &mut guest, RECOMPRESS[0], |guest| {
        guest.run(SWEEP)?;
        guest
            .run(SWEEP.pages(0..1).lasting(Duration::from_secs(2)))
            .map(drop)
    })
}

#[test]
fn a_vm_is_paged_or_gone_after_a_crash_in_its_attach_or_its_detach() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let mut daemon = Daemon::with_ssd(&["--pool", "0"])?;
    let mut guest = KvmGuest::boot(KvmGuest::test_vmm(GUEST_MIB, 1))?.filled(Content::Repeated)?;
    let pid = guest.vmm_pid()?.to_string();
    let attach = ["attach", "--name=vm", "--dedup=web", &pid];
    for (point, words) in [(ATTACH, &attach[..]), (DETACH, &["detach", "vm"])] {
        daemon.environment = vec![("EBB_TEST_CRASH".into(), format!("{point}:1"))];
        daemon.restart()?;
        daemon.environment.clear();
        complaint(&mut daemon.command(words))?;
        daemon.restart()?;
        wait_until("the VM is gone", || Ok(daemon.status()?.vms.is_empty()))?;
        guest.run(SWEEP)?;
        daemon.ebb(&attach)?;
        evict(&daemon, "vm", &guest)?;
        wait_until("its group shares again", || {
            Ok(daemon.tier("ssd")?.used_bytes < 2 * MIB)
        })?;
    }
    guest.run(SWEEP).map(drop)
}

fn crash_at_each(mut daemon: Daemon, class: &str, points: &[&[&str]]) -> Result<()> {
    daemon.start()?;
    let mut guest = paged_guest(&daemon, class)?;
    let seeds = AtomicU64::new(0);
    for point in points.concat() {
        crash_during(&mut daemon, &mut guest, point, |guest| {
            churn(guest, seeds.fetch_add(1, Ordering::Relaxed))
        })?;
    }
    ensure!(
        daemon.vm(class)?.counts.loaded_pages > 0,
        "no page had left"
    );
    Ok(())
}

/// Repeats `work` while one daemon dies at `point` and the next takes over, and then checks the guest.
fn crash_during(
    daemon: &mut Daemon,
    guest: &mut KvmGuest,
    point: &str,
    work: impl Fn(&mut KvmGuest) -> Result<()> + Sync,
) -> Result<()> {
    let has_recovered = AtomicBool::new(false);
    daemon.stop(Signal::KILL)?;
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            while !has_recovered.load(Ordering::Relaxed) {
                work(guest)?;
            }
            Ok(())
        });
        let crashed = crash_at(daemon, point, || worker.is_finished());
        has_recovered.store(true, Ordering::Relaxed);
        let worked: Result<()> = worker.join().expect("the guest's thread does not panic");
        worked.and(crashed)
    })
    .and_then(|()| guest.run(SWEEP).map(drop))
    .with_context(|| format!("at {point}"))
}

/// Runs a daemon until it dies at `point`, and starts the next.
fn crash_at(daemon: &mut Daemon, point: &str, has_failed: impl Fn() -> bool) -> Result<()> {
    let pass = if [RESTART, TRIM, SPLIT, JOIN, RECOMPRESS]
        .concat()
        .contains(&point)
    {
        1
    } else {
        3
    };
    daemon.environment = vec![("EBB_TEST_CRASH".into(), format!("{point}:{pass}"))];
    daemon.spawn()?;
    daemon.environment.clear();
    let mut ending = None;
    wait_until("the point is reached", || {
        ending = daemon.try_wait()?;
        Ok(ending.is_some() || has_failed())
    })?;
    let has_fired = daemon.log().contains(&format!("crash point {point}\n"));
    daemon.start()?;
    ensure!(
        has_fired && ending.and_then(|it| it.signal()) == Some(libc::SIGKILL),
        "it ended with {ending:?}"
    );
    Ok(())
}

/// Reads, writes and discards.
fn churn(guest: &mut KvmGuest, seed: u64) -> Result<()> {
    let some = 1000..1512;
    let span = guest.span(some.clone())?;
    let scattered = Job::new(Workload::Uniform).ops(1000).write_percent(50);
    guest.run(scattered.cpus(2).seed(seed))?;
    guest.run(SWEEP.pages(some.clone()))?;
    guest.run(SWEEP.pages(some.clone()).write_percent(100))?;
    guest.act(Action::Discard(span))?;
    guest.run(Job::new(Workload::ExpectZeros).pages(some.clone()))?;
    guest.run(Job::fill(Content::Mix).pages(some)).map(drop)
}

fn find_points(folder: &Path, named: &mut BTreeSet<String>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            find_points(&path, named)?;
        } else {
            let source = fs::read_to_string(path)?;
            let calls = source.split("crash_point!(").skip(1);
            named.extend(calls.filter_map(|call| Some(call.split('"').nth(1)?.to_owned())));
        }
    }
    Ok(())
}
