//! How long an idle guest, emptied of all its pages, takes to get its working set back.

use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Visit, Workload};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, TIMEOUT};
use ebb_tests::procfs::vmstat;

use super::Findings;
use crate::bench::{Bench, time};
use crate::fixture::{Shape, VM, ensure_nearly_all, serve};
use crate::kernel_settings::{Advice, Contender, Setting};
use crate::kernel_swap::SwapFile;
use crate::plan::Plan;
use crate::row::{Row, Series};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Side {
    FromSsd,
    /// The same, with `ebb warm` before the first visit.
    Warmed,
    WithPool,
}

#[derive(Clone, Copy)]
struct Load {
    shape: Shape,
    /// The working set is visited once in each.
    busy_seconds: usize,
}

/// A guest under a daemon of its own.
struct Sleeper {
    guest: KvmGuest,
    daemon: Daemon,
    plan: Plan,
    side: Side,
}

pub fn wake(bench: &Bench) -> Result<Findings> {
    let (mib, busy_seconds) = bench.scale((256, 45), (32, 1));
    let shape = Shape::of_mib(mib);
    let load = Load {
        shape,
        busy_seconds,
    };
    let sides = [Side::FromSsd, Side::Warmed, Side::WithPool];
    let mut sleepers = bench.interleave(sides, |side, seed| load.boot(side, seed))?;
    load.use_and_leave(
        bench,
        &mut sleepers.iter_mut().flatten().collect::<Vec<_>>(),
    )?;

    let trial = |contender, seed| match contender {
        Contender::Kernel(setting) => load.under_kernel(setting, seed),
        Contender::Other(side) => sleepers[side as usize].remove(0).wake(),
    };
    let ([ssd, warmed, pooled], kernel) =
        bench.against_kernel(sides, &[Advice::Random], |millis| *millis, trial)?;
    let mut kernel = kernel.ranked(Series::plain);
    let pair = [Series::plain("Ebb, from SSD", &ssd), kernel.remove(0)];
    let row = Row::ratio("An idle guest gets its working set back", "ms", pair)
        .beside_all(kernel)
        .beside(Series::plain("Ebb, from SSD, by `ebb warm`", &warmed))
        .beside(Series::plain("Ebb, with its pool", &pooled));
    Ok(Findings {
        rows: vec![row.at_most(0.2)],
        method: format!(
            "A guest fills {mib} MiB with text. Its working set is a quarter of the pages, picked at \
             random, and it visits them once a second for {busy_seconds} s, each time in a new order. \
             It then halts until `--reclaim-idle 1s` has emptied it; the kernel's guest is paged out at \
             once. The time, by the host's clock, is that of one more pass in a new order, with \
             `ebb warm` included where it is used. The side that is judged has `--pool 0`, so that it \
             reads the disk as the kernel does. Ebb's guests wait together, and are timed one by one."
        ),
    })
}

impl Load {
    fn plan(self, seed: u64) -> Result<Plan> {
        let mut random = fastrand::Rng::with_seed(seed);
        let pages = u32::try_from(self.shape.pages())?;
        let mut visits: Vec<_> = (0..pages).map(|page| Visit::new(page, false)).collect();
        random.shuffle(&mut visits);
        visits.truncate(visits.len() / 4);
        let shuffled = |_| {
            random.shuffle(&mut visits);
            visits.clone()
        };
        let passes: Vec<_> = (0..=self.busy_seconds).map(shuffled).collect();
        Plan::replaying(self.shape.touch(Workload::Replay), &passes)
    }

    fn boot(self, side: Side, seed: u64) -> Result<Sleeper> {
        let flags: &[&str] = match side {
            Side::WithPool => &[],
            Side::FromSsd | Side::Warmed => &["--pool", "0"],
        };
        let (daemon, plan) = (serve(2 * self.shape.ram_mib(), flags)?, self.plan(seed)?);
        let qos = ["--name", VM, "--reclaim-idle", "1s"];
        let mut guest = KvmGuest::boot(daemon.run(&qos, &plan.equip(self.shape.vmm())))?;
        guest.run(self.shape.fill(Content::Text).seed(seed))?;
        Ok(Sleeper {
            guest,
            daemon,
            plan,
            side,
        })
    }

    /// Has all guests use their working sets, and then waits until Ebb has emptied them.
    fn use_and_leave(self, bench: &Bench, sleepers: &mut [&mut Sleeper]) -> Result<()> {
        for pass in 0..self.busy_seconds {
            bench.check_interrupt()?;
            for sleeper in sleepers.iter_mut() {
                sleeper.guest.run(sleeper.plan.rehearsals[pass])?;
            }
            thread::sleep(SECOND);
        }
        let mut waited = Duration::ZERO;
        for sleeper in sleepers {
            if bench.is_quick {
                // A guest is not seen to be idle for most of a minute.
                sleeper.daemon.ebb(&["reclaim", VM])?;
            }
            // A hundredth of the guest is 4% of its working set.
            while sleeper.guest.ram()?.allocated_bytes()? > self.shape.bytes() / 100 {
                bench.check_interrupt()?;
                ensure!(
                    waited < TIMEOUT,
                    "the trial is void: an idle guest stays in RAM"
                );
                thread::sleep(SECOND);
                waited += SECOND;
            }
        }
        Ok(())
    }

    fn under_kernel(self, setting: Setting, seed: u64) -> Result<f64> {
        let (shape, plan) = (self.shape, self.plan(seed)?);
        // Made first, it is dropped last, when it has no pages to bring back.
        let swap = SwapFile::for_guest(shape)?;
        let mut guest = KvmGuest::boot(plan.equip(setting.vmm(shape)))?;
        guest.run(shape.fill(Content::Text).seed(seed))?;
        for &job in &plan.rehearsals {
            guest.run(job)?;
        }
        swap.evict(&mut guest, shape)?;
        let before = vmstat("pswpin")?;
        let taken = time(|| guest.run(plan.timed))?;
        let read_pages = vmstat("pswpin")? - before;
        ensure_nearly_all("the pages swapped in", read_pages, plan.timed_pages)?;
        Ok(millis(taken))
    }
}

impl Sleeper {
    fn wake(mut self) -> Result<f64> {
        let before = self.daemon.vm(VM)?.counts.loaded_pages;
        let taken = time(|| {
            if self.side == Side::Warmed {
                self.daemon.ebb(&["warm", VM])?;
            }
            self.guest.run(self.plan.timed)
        })?;
        let loaded_pages = self.daemon.vm(VM)?.counts.loaded_pages - before;
        ensure_nearly_all(
            "the pages that Ebb loaded",
            loaded_pages,
            self.plan.timed_pages,
        )?;
        Ok(millis(taken))
    }
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
