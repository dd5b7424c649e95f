//! Records the pages that a Linux guest touches while `redis-benchmark` drives Redis.

use std::fs::{self, File};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ebb_images::kvm::Visit;
use ebb_tests::guest::{LinuxGuest, wait_until};

use crate::fixture::{VM, serve};

const GUEST_RAM: &str = "192M";
/// Touches of pages that are within this limit go unseen.
const LIMIT: &str = "16M";
const NO_PREFETCH: [&str; 4] = ["--without", "strides", "--without", "sequences"];
const TIMEOUT: Duration = Duration::from_secs(1800);
/// Longer than `ebb trace` takes to begin, or to pass on its last events.
const TRACE_LAG: Duration = Duration::from_secs(1);

const START: &str = "redis-server --daemonize yes --bind 127.0.0.1 --save '' >/dev/null
                     until redis-cli ping; do sleep 1; done";
const BENCHMARK: &str = "redis-benchmark --csv -r 100000 -d 512";
const POPULATE: &str = "-t set -n 300000 -P 64";
/// Its default tests, but for `PING` and `LRANGE`, which move data over the socket and touch
/// nothing new.
const SUITE: &str =
    "-n 5000 -t set,get,incr,lpush,rpush,lpop,rpop,sadd,hset,spop,zadd,zpopmin,mset";

pub fn record(destination: &Path) -> Result<()> {
    let mut files = LinuxGuest::initramfs()?;
    for program in ["redis-server", "redis-cli", "redis-benchmark"] {
        files = files.program(program)?;
    }
    let image = files.build()?;
    let mut qemu = LinuxGuest::qemu(&image, 1);
    qemu.args(["-m", GUEST_RAM]);
    let daemon = serve(1024, &NO_PREFETCH)?;
    let qemu = daemon.run(&["--name", VM, "--class", "lc"], &qemu);
    let mut guest = LinuxGuest::boot_within(qemu, TIMEOUT)?;
    guest.run(START)?;
    guest.run(&format!("{BENCHMARK} {POPULATE}"))?;
    daemon.ebb(&["set", VM, "--limit", LIMIT])?;
    daemon.ebb(&["reclaim", VM])?;

    let log = daemon.path("trace");
    let mut tracer = daemon.command(&["trace", VM, "--seconds", &TIMEOUT.as_secs().to_string()]);
    let mut tracer = tracer.stdout(File::create(&log)?).spawn()?;
    let outcome = wait_until("the trace begins", || Ok(log.metadata()?.len() > 0))
        .and_then(|()| guest.run(&format!("{BENCHMARK} {SUITE} && {BENCHMARK} {SUITE}")));
    thread::sleep(TRACE_LAG);
    tracer.kill()?;
    tracer.wait()?;
    outcome?;

    let visits = faults_in(&fs::read_to_string(log)?)?;
    ensure!(!visits.is_empty(), "the guest took no fault");
    eprintln!("Recorded {} visits", visits.len());
    let written = fs::write(destination, super::encode(&visits));
    written.with_context(|| format!("cannot write {}", destination.display()))
}

/// Leaves out the touches that ageing found. They come in batches that share one time, sorted by
/// page and not in the guest's order.
fn faults_in(log: &str) -> Result<Vec<Visit>> {
    let whole_lines = &log[..log.rfind('\n').unwrap_or(0)];
    let events: Vec<_> = whole_lines.lines().map(parse).collect::<Result<_>>()?;
    let batches = events.chunk_by(|a, b| a.0 == b.0);
    let faults = batches.filter(|batch| batch.len() == 1);
    Ok(faults.map(|batch| batch[0].1).collect())
}

fn parse(line: &str) -> Result<(u64, Visit)> {
    let [time, access, page] = line.split(' ').collect::<Vec<_>>()[..] else {
        bail!("`ebb trace` printed {line:?}");
    };
    Ok((time.parse()?, Visit::new(page.parse()?, access == "w")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sampled_touches_and_a_cut_line_are_left_out() -> Result<()> {
        let visits = faults_in("1 r 7\n2 r 3\n2 r 4\n5 w 9\n6 r 1")?;
        assert_eq!(visits, [Visit::new(7, false), Visit::new(9, true)]);
        Ok(())
    }
}
