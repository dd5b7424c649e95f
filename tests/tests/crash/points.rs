//! The daemon kills itself at each named step, and a busy guest loses nothing.
//!
//! Only a debug build has the points.

#![cfg(debug_assertions)]

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, KvmGuest, wait_until};
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::redis::Redis;
use ebb_tests::require;
use rustix::process::Signal;

use crate::{SWEEP, paged_guest};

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
/// A write to a protected page, which is rare unless pages come in clean from a disk.
const UNPROTECT: &[&str] = &["fault-unprotecting", "fault-unprotected"];
const DISCARD: &[&str] = &["discard-forgotten", "discard-punched"];
const POOL: &[&str] = &["move-read", "pool-released"];
const MOVE: &[&str] = &["move-written", "move-published"];
const CLEAN: &[&str] = &["clean-read"];
const REMOTE: &[&str] = &["remote-written"];
const TRIM: &[&str] = &["clean-discarded"];
/// Each of these is passed once in a daemon's life.
const RESTART: &[&str] = &["restart-recorded", "restart-adopted"];

const ALL: &[&[&str]] = &[
    EVICT, FAULT, UNPROTECT, DISCARD, POOL, MOVE, CLEAN, REMOTE, TRIM, RESTART,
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

fn crash_at_each(mut daemon: Daemon, class: &str, points: &[&[&str]]) -> Result<()> {
    daemon.start()?;
    let mut guest = paged_guest(&daemon, class)?;
    for point in points.concat() {
        let has_recovered = AtomicBool::new(false);
        daemon.stop(Signal::KILL)?;
        thread::scope(|scope| {
            let work = scope.spawn(|| churn(&mut guest, &has_recovered));
            let crashed = crash_at(&mut daemon, point, || work.is_finished());
            has_recovered.store(true, Ordering::Relaxed);
            work.join()
                .expect("the guest's thread does not panic")
                .and(crashed)
        })
        .and_then(|()| guest.run(SWEEP))
        .with_context(|| format!("at {point}"))?;
    }
    ensure!(
        daemon.vm(class)?.counts.loaded_pages > 0,
        "no page had left"
    );
    Ok(())
}

/// Runs a daemon until it dies at `point`, and starts the next.
fn crash_at(daemon: &mut Daemon, point: &str, has_failed: impl Fn() -> bool) -> Result<()> {
    let pass = if RESTART.contains(&point) || TRIM.contains(&point) {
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

/// Reads, writes and discards until told to stop.
fn churn(guest: &mut KvmGuest, must_stop: &AtomicBool) -> Result<()> {
    let some = 1000..1512;
    let span = guest.span(some.clone())?;
    for seed in (0..).take_while(|_| !must_stop.load(Ordering::Relaxed)) {
        guest.run(
            Job::new(Workload::Uniform)
                .ops(1000)
                .write_percent(50)
                .cpus(2)
                .seed(seed),
        )?;
        guest.run(SWEEP.pages(some.clone()))?;
        guest.run(SWEEP.pages(some.clone()).write_percent(100))?;
        guest.act(Action::Discard(span))?;
        guest.run(Job::new(Workload::ExpectZeros).pages(some.clone()))?;
        guest.run(Job::fill(Content::Mix).pages(some.clone()))?;
    }
    Ok(())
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
