//! Runs the daemon's own guest on this host's KVM.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use super::measure_until;
use super::pager::Pager;
use super::ram::Ram;
use crate::sys::userfault::{Protection, Userfault};

/// No test depends on how fast the host is.
const PATIENCE: Duration = Duration::from_secs(60);

/// The sole use of KVM in this process, so that no test sees another's guest. If the host has no KVM,
/// this says so by the test's name.
fn claim_kvm() -> Option<MutexGuard<'static, ()>> {
    static KVM: Mutex<()> = Mutex::new(());
    let claim = KVM.lock().unwrap_or_else(PoisonError::into_inner);
    let Err(error) = kvm_ioctls::Kvm::new().and_then(|kvm| kvm.create_vm()) else {
        return Some(claim);
    };
    let is_in_ci = env::var_os("CI").is_some_and(|value| value == "true");
    assert!(
        !(is_in_ci && fs::exists("/dev/kvm").unwrap()),
        "CI must not skip for a broken /dev/kvm: {error}"
    );
    let thread = thread::current();
    let test = thread.name().unwrap_or("a test");
    // `eprintln!` would be captured, and a passing test's output is never shown.
    let _ = writeln!(io::stderr(), "SKIPPED {test}: needs /dev/kvm ({error})");
    None
}

/// The guest's descriptors, mappings and threads.
fn remains() -> Vec<String> {
    let entries = |folder| fs::read_dir(folder).unwrap().flatten().map(|it| it.path());
    let files = entries("/proc/self/fd").flat_map(fs::read_link);
    let threads = entries("/proc/self/task").flat_map(|it| fs::read_to_string(it.join("comm")));
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let marks = [
        "/dev/kvm",
        ":kvm-",
        "memfd:ebb-calibration",
        "calibration\n",
    ];
    (files.map(|path| path.display().to_string()))
        .chain(threads)
        .chain(maps.lines().map(str::to_owned))
        .filter(|name| marks.iter().any(|mark| name.contains(mark)))
        .collect()
}

fn assert_nothing_remains() {
    // The kernel lists a thread for a moment after its work has ended.
    let start = Instant::now();
    while !remains().is_empty() {
        assert!(start.elapsed() < PATIENCE, "{:?}", remains());
        thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn every_cost_is_measured_and_nothing_remains() {
    let Some(_kvm) = claim_kvm() else { return };
    let start = Instant::now();
    let costs = measure_until(start + PATIENCE).unwrap();
    println!("{costs:?} in {:?}", start.elapsed());
    let faults = [costs.unseen, costs.unseen_awake, costs.retouch];
    let others = [costs.eviction, costs.fast_decode, costs.dense_decode];
    let has_zero = faults.iter().chain(&others).any(Duration::is_zero);
    assert!(!has_zero, "{costs:?}");
    assert!(costs.retouch < costs.unseen, "{costs:?}");
    assert_nothing_remains();
}

#[test]
fn a_deadline_ends_the_guest_and_nothing_remains() {
    let Some(_kvm) = claim_kvm() else { return };
    // The pauses between the lone faults alone take longer than any of these.
    for millis in [0, 10, 25, 45] {
        let error = measure_until(Instant::now() + Duration::from_millis(millis)).unwrap_err();
        assert!(error.to_string().contains("in time"), "{error}");
        assert_nothing_remains();
    }
}

#[test]
fn the_ram_leaves_the_userfaultfd_before_that_is_closed() {
    let Some(_kvm) = claim_kvm() else { return };
    let (ram, userfault) = Ram::new().unwrap();
    let other = Userfault::adopt(userfault.as_fd().try_clone_to_owned().unwrap()).unwrap();
    let copy = |target| {
        other.copy(
            ram.host_address_of(target),
            &[0; 4096],
            Protection::Writable,
        )
    };
    let pager = Pager::new(&ram, userfault, Instant::now());
    copy(0).unwrap();
    drop(pager);
    assert_eq!(copy(1).unwrap_err().kind(), io::ErrorKind::NotFound);
}
