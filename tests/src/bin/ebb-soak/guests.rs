//! The guests, and the work with which each checks its own memory.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, KvmGuest, LinuxGuest};
use fastrand::Rng;

use crate::TIMEOUT;

/// The guests start in this group, and leave and join it as the run goes on.
pub const GROUP: &str = "soak";

const KVM_MIB: u64 = 64;
const KVM_CPUS: usize = 2;
const LINUX_FILES: u8 = 12;

/// Repeated pages are shared, and patched ones become deltas.
const CONTENTS: [Content; 6] = [
    Content::Random,
    Content::Text,
    Content::Mix,
    Content::Mix,
    Content::Repeated,
    Content::PatchedRandom,
];

/// An emulated guest that never rested would take the CPU that faults need.
const LINUX_REST: Duration = Duration::from_millis(700);

/// A guest as the operator knows it.
#[derive(Clone, Copy)]
pub struct Vm {
    pub name: &'static str,
    pub pid: u32,
    /// The lowest limit to give it.
    pub least_mib: u64,
}

pub enum Guest {
    Kvm(&'static str, KvmGuest),
    Linux(LinuxGuest),
}

impl Guest {
    /// An LC and a BE KVM guest of one group, and perhaps a Linux guest, each with its memory filled.
    pub fn boot_all(daemon: &Daemon, with_linux: bool) -> Result<Vec<Self>> {
        let linux = with_linux.then(|| Self::boot_linux(daemon));
        let others = ["lc", "be"]
            .into_iter()
            .map(|class| Self::boot_kvm(daemon, class));
        linux.into_iter().chain(others).collect()
    }

    fn boot_kvm(daemon: &Daemon, class: &'static str) -> Result<Self> {
        let flags = [
            "--name", class, "--class", class, "--limit", "16M", "--dedup", GROUP,
        ];
        let mut guest = KvmGuest::boot(daemon.run(&flags, &KvmGuest::test_vmm(KVM_MIB, KVM_CPUS)))?;
        guest.set_timeout(TIMEOUT);
        guest.run(Job::fill(Content::Mix))?;
        Ok(Self::Kvm(class, guest))
    }

    fn boot_linux(daemon: &Daemon) -> Result<Self> {
        let image = LinuxGuest::initramfs()?.build()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args(["-m", "160M"]);
        let mut guest = LinuxGuest::boot(daemon.run(&["--name", "linux"], &qemu))?;
        guest.set_timeout(TIMEOUT);
        guest.run("head -c 512k /dev/urandom > /tmp/noise; seq 80000 >> /tmp/noise")?;
        for file in 0..LINUX_FILES {
            rewrite_file(&mut guest, file, 0)?;
        }
        check_files(&mut guest, "*")?;
        daemon.ebb(&["set", "linux", "--limit", "32M"])?;
        Ok(Self::Linux(guest))
    }

    pub fn vm(&self) -> Result<Vm> {
        let (name, pid, least_mib) = match self {
            Self::Kvm(name, guest) => (*name, guest.vmm_pid()?, 6),
            Self::Linux(guest) => ("linux", guest.vmm_pid()?, 16),
        };
        Ok(Vm {
            name,
            pid,
            least_mib,
        })
    }

    /// Works until the run `is_over`, checks everything once more, and ends its VMM.
    pub fn work(self, mut rng: Rng, is_over: &AtomicBool) -> Result<()> {
        let name = self.vm()?.name;
        let goes_on = || !is_over.load(Ordering::Relaxed);
        let work = || match self {
            Self::Kvm(_, mut guest) => {
                while goes_on() {
                    kvm_round(&mut guest, &mut rng)?;
                }
                guest.run(Job::new(Workload::Sweep))?;
                guest.exit()
            }
            Self::Linux(mut guest) => {
                while goes_on() {
                    let file = rng.u8(..LINUX_FILES);
                    check_files(&mut guest, &file.to_string())?;
                    rewrite_file(&mut guest, file, rng.u32(..))?;
                    thread::sleep(LINUX_REST);
                }
                check_files(&mut guest, "*")?;
                guest.exit()
            }
        };
        let status = work().with_context(|| format!("in the guest {name}"))?;
        ensure!(status.success(), "the VMM of {name} ended with {status}");
        Ok(())
    }
}

fn kvm_round(guest: &mut KvmGuest, rng: &mut Rng) -> Result<()> {
    let (pages, seed) = (guest.pages(), rng.u64(..));
    match rng.u8(..16) {
        0 | 1 => {
            // With so few seeds, the guests often write equal pages.
            let fill = Job::fill(CONTENTS[rng.usize(..CONTENTS.len())]).seed(seed % 2);
            let part = part_of(0..pages, pages / 2, rng);
            // A fill reads nothing, so it would hide damage.
            guest.run(Job::new(Workload::Sweep).pages(part.clone()))?;
            guest.run(fill.pages(part))?;
        }
        2 => {
            let collide = Job::new(Workload::Collide).cpus(KVM_CPUS);
            guest.run(collide.pages(part_of(0..pages, 1024, rng)))?;
        }
        3 | 4 => {
            let part = part_of(1024..pages, 1024, rng);
            let span = guest.span(part.clone())?;
            guest.start(visits(0..part.start, rng))?;
            guest.act(if rng.bool() {
                Action::Discard(span)
            } else {
                Action::Remove(span)
            })?;
            guest.finish()?;
            guest.run(Job::new(Workload::ExpectZeros).pages(part))?;
        }
        _ => drop(guest.run(visits(0..pages, rng))?),
    }
    Ok(())
}

/// Mostly in orders that no prefetch foresees, which fault the most.
fn visits(pages: Range<u64>, rng: &mut Rng) -> Job {
    let workload = match rng.u8(..10) {
        0 => Workload::Sweep,
        1 => Workload::Stride,
        2 => Workload::Permutation,
        3 => Workload::Zipf,
        _ => Workload::Uniform,
    };
    Job::new(workload)
        .pages(pages)
        .lasting(Duration::from_millis(rng.u64(100..600)))
        .write_percent([0, 10, 30, 100][rng.usize(..4)])
        .cpus(rng.usize(1..=KVM_CPUS))
        .seed(rng.u64(..))
}

fn part_of(pages: Range<u64>, most_pages: u64, rng: &mut Rng) -> Range<u64> {
    let start = rng.u64(pages.clone());
    start..pages.end.min(start + rng.u64(1..=most_pages))
}

/// The files are in the guest's RAM. Each sum is taken of the bytes on their way there.
fn rewrite_file(guest: &mut LinuxGuest, file: u8, version: u32) -> Result<()> {
    let content = format!("(echo {file} {version}; cat /tmp/noise)");
    run_silent(
        guest,
        &format!("{content} | tee /tmp/file-{file} | md5sum > /tmp/file-{file}.sum"),
    )
}

fn check_files(guest: &mut LinuxGuest, pattern: &str) -> Result<()> {
    let check = "md5sum < ${sum%.sum} | cmp - $sum || exit";
    run_silent(
        guest,
        &format!("for sum in /tmp/file-{pattern}.sum; do {check}; done"),
    )
}

/// The output includes whatever errors the guest's kernel logs.
fn run_silent(guest: &mut LinuxGuest, script: &str) -> Result<()> {
    let said = guest.run(script)?;
    ensure!(said.is_empty(), "the guest said: {said}");
    Ok(())
}
