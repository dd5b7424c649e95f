//! Pages guests that check themselves, while the daemon is killed, stalled and reconfigured, and its
//! files, disks and remotes fail.
//!
//! `docs/reference/guarantees.md` has the command for a full run. A seed repeats the choices, but not the timing.

mod emulated;
mod failures;
mod growth;
mod guests;
mod operator;
mod reattach;
mod tally;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Parser;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::wait_until;
use fastrand::Rng;

use failures::FailureInjector;
use growth::Growth;
use guests::Guest;
use operator::Operator;
use tally::Tally;

/// A guest or a command that takes longer than this has hung. On an emulated host, one job can take minutes.
const TIMEOUT: Duration = Duration::from_secs(600);

/// One daemon lives through this last part of the run, so that a leak in it has time to show.
const CALM_DIVISOR: u32 = 4;

const REPORT_PERIOD: Duration = Duration::from_secs(30);

/// Fails on a wrong byte, a hang, or growth in memory or descriptors.
#[derive(Parser)]
struct Args {
    /// How long to run, once the guests have booted.
    #[arg(long, default_value_t = 1200)]
    seconds: u64,
    /// Fail with fewer kills than this.
    #[arg(long, default_value_t = 0)]
    kills: u64,
    /// Fail with fewer faults than this.
    #[arg(long, default_value_t = 0)]
    faults: u64,
    /// Seeds every choice [default: from the clock].
    #[arg(long)]
    seed: Option<u64>,
    /// Run inside an emulated host with Linux 6.1.
    #[arg(long)]
    emulated: bool,
    /// This is that host, which is slow and cannot run the Linux guest.
    #[arg(long, hide = true)]
    inside: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let seed = args
        .seed
        .unwrap_or(SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
    if args.emulated {
        let Args {
            seconds,
            kills,
            faults,
            ..
        } = args;
        return emulated::run(
            &format!("--seconds={seconds} --kills={kills} --faults={faults} --seed={seed}"),
            seconds,
        );
    }
    println!(
        "seed {seed}, on Linux {}",
        rustix::system::uname().release().to_string_lossy()
    );
    // The guests' data fits these tiers only while it compresses well.
    let mut daemon = Daemon::new(&["--encrypt", "--pool", "12M"])?;
    daemon.add_disk("--ssd", "ssd", "32M");
    let mut failures = FailureInjector::prepare(&mut daemon, args.inside)?;
    daemon.start()?;
    let length = Duration::from_secs(args.seconds);
    let tally = boot(&daemon, !args.inside)
        .and_then(|guests| {
            soak(
                &mut daemon,
                &mut failures,
                guests,
                length,
                Rng::with_seed(seed),
            )
        })
        .inspect_err(|_| eprintln!("the daemon's log:\n{}", daemon.log()))?;
    println!("{tally}");
    ensure!(tally.kills >= args.kills, "too few kills");
    ensure!(tally.faults >= args.faults, "too few faults");
    println!("no wrong byte, no page lost, no hang and no growth");
    Ok(())
}

/// One guest is attached again meanwhile, so that even a short run has that.
fn boot(daemon: &Daemon, with_linux: bool) -> Result<Vec<Guest>> {
    thread::scope(|scope| {
        let reattached = scope.spawn(|| reattach::run(daemon));
        let guests = Guest::boot_all(daemon, with_linux);
        reattached.join().map_err(|_| anyhow!("a panic"))??;
        guests
    })
}

fn soak(
    daemon: &mut Daemon,
    failures: &mut FailureInjector,
    guests: Vec<Guest>,
    length: Duration,
    mut rng: Rng,
) -> Result<Tally> {
    let vms = guests.iter().map(Guest::vm).collect::<Result<_>>()?;
    let mut operator = Operator::new(daemon, failures, vms, rng.fork());
    let is_over = &AtomicBool::new(false);
    let (tally, guests) = thread::scope(|scope| {
        let start = |guest: Guest| {
            let rng = rng.fork();
            scope.spawn(move || guest.work(rng, is_over))
        };
        let workers: Vec<_> = guests.into_iter().map(start).collect();
        let tally = disturb(&mut operator, length, &workers);
        let tally = operator.end_failure().and(tally);
        is_over.store(true, Ordering::Relaxed);
        let tally = tally.inspect_err(|error| eprintln!("{error:#}; waiting for the guests"));
        let join = |worker: ScopedJoinHandle<_>| worker.join().map_err(|_| anyhow!("a panic"))?;
        (
            tally,
            workers.into_iter().map(join).collect::<Result<Vec<()>>>(),
        )
    });
    guests?;
    let tally = tally?;
    check_nothing_is_left(daemon)?;
    Ok(tally)
}

/// Returns early if a guest has failed.
fn disturb(
    operator: &mut Operator,
    length: Duration,
    workers: &[ScopedJoinHandle<Result<()>>],
) -> Result<Tally> {
    let (start, mut next_report) = (Instant::now(), REPORT_PERIOD);
    let mut growth = Growth::default();
    while start.elapsed() < length {
        ensure!(
            !workers.iter().any(ScopedJoinHandle::is_finished),
            "a guest has failed"
        );
        let is_calm = start.elapsed() > length - length / CALM_DIVISOR;
        operator.act(!is_calm)?;
        for vm in &operator.vms {
            growth.sample(&format!("the VMM of {}", vm.name), vm.pid)?;
        }
        // A command that is under way has a connection, which is no leak.
        if is_calm && !operator.has_commands() {
            growth.sample("the daemon", operator.daemon.pid()?)?;
        }
        if start.elapsed() > next_report {
            println!("after {} s: {}", next_report.as_secs(), operator.tally()?);
            next_report += REPORT_PERIOD;
        }
    }
    growth.check()?;
    operator.finish()
}

fn check_nothing_is_left(daemon: &Daemon) -> Result<()> {
    wait_until("the ended VMs' space is free", || {
        let status = daemon.status()?;
        Ok(status.vms.is_empty() && status.tiers.values().all(|tier| tier.used_bytes == 0))
    })?;
    let log = daemon.log();
    let is_alarming = |line: &&str| {
        [
            "panicked",
            "session_failed",
            "fault_lost",
            "punch_failed",
            "vm_stopped",
            "vm_not_served",
            "is damaged",
        ]
        .iter()
        .any(|word| line.contains(word))
    };
    log.lines()
        .find(is_alarming)
        .map_or(Ok(()), |line| Err(anyhow!("{line}")))
        .context("the daemon complained")
}
