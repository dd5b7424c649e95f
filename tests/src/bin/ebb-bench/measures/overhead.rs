//! What Ebb costs a guest that has all the RAM it wants.

use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Depth, Job, Workload};
use ebb_tests::guest::{KvmGuest, LinuxGuest};

use super::Findings;
use crate::bench::{Bench, micros, time};
use crate::fixture::{Shape, VM, serve};
use crate::row::{Row, Series};
use crate::sample::Sample;

const MEMFD: &str = "plain memfd";
const HUGE: &str = "private huge pages";

#[derive(Clone, Copy, PartialEq)]
enum Backing {
    Ebb,
    Memfd,
    HugePages,
}

impl Backing {
    fn with_guest<T>(
        self,
        shape: Shape,
        work: impl FnOnce(&mut KvmGuest) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::Ebb => {
                let daemon = serve(2 * shape.ram_mib(), &[])?;
                let mut guest = shape.boot_under(&daemon, VM, &[])?;
                work(&mut guest)
            }
            Self::Memfd => work(&mut KvmGuest::boot(shape.vmm())?),
            Self::HugePages => work(&mut KvmGuest::boot(shape.private_vmm())?),
        }
    }

    /// Fills a guest, and returns what each visit of `job` then costs.
    fn pace(self, shape: Shape, job: Job) -> Result<Sample> {
        self.with_guest(shape, |guest| {
            guest.run(shape.fill(Content::Text))?;
            Sample::of_job(guest, job)
        })
    }
}

fn timed(label: &str, samples: &[Sample]) -> Series {
    Series::timed(label, samples, |sample| *sample)
}

pub fn steady(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(256, 16));
    let [long, short] = bench
        .scale([22_000, 2000], [300, 300])
        .map(Duration::from_millis);
    let job = shape
        .touch(Workload::Uniform)
        .depth(Depth::Full)
        .write_percent(10);
    let backings = [Backing::Ebb, Backing::Memfd, Backing::HugePages];
    let [ebb, memfd, huge] = bench.interleave(backings, |backing, seed| {
        let span = if backing == Backing::Ebb { long } else { short };
        backing.pace(shape, job.lasting(span).seed(seed))
    })?;
    let row = |label, baseline: &[Sample]| {
        let pair = [timed("Ebb", &ebb), timed(label, baseline)];
        Row::ratio(format!("No pressure, against {label}"), "µs a visit", pair).at_most(1.02)
    };
    Ok(Findings {
        rows: vec![row(MEMFD, &memfd), row(HUGE, &huge)],
        method: format!(
            "The guest checks whole pages at random over {} MiB, and rewrites one in ten. It runs \
             for {long:?} under Ebb, which samples each block every 20 s, and for {short:?} without.",
            shape.mib
        ),
    })
}

pub fn huge_pages(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(256, 16));
    let span = Duration::from_millis(bench.scale(500, 100));
    let row = |title, depth| {
        let job = shape.touch(Workload::Uniform).depth(depth).lasting(span);
        let backings = [Backing::Memfd, Backing::HugePages];
        let [small, huge] = bench.interleave(backings, |backing, _| backing.pace(shape, job))?;
        let pair = [timed(MEMFD, &small), timed(HUGE, &huge)];
        anyhow::Ok(Row::ratio(title, "µs a visit", pair))
    };
    Ok(Findings {
        rows: vec![
            row("4 KiB mappings, a word a visit", Depth::Word)?,
            row("4 KiB mappings, a page a visit", Depth::Full)?,
        ],
        method: format!(
            "With no Ebb, the guest reads at random over {} MiB for {span:?}. One word a visit is \
             the worst case for the TLB.",
            shape.mib
        ),
    })
}

pub fn first_touch(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(128, 16));
    let row = |title, job: Job| {
        let [ebb, memfd] = bench.interleave([Backing::Ebb, Backing::Memfd], |backing, seed| {
            backing.with_guest(shape, |guest| Sample::of_job(guest, job.seed(seed)))
        })?;
        let pair = [timed("Ebb", &ebb), timed(MEMFD, &memfd)];
        anyhow::Ok(Row::ratio(title, "µs a page", pair).at_most(1.2))
    };
    let scattered = shape.touch(Workload::Permutation).write_percent(100);
    Ok(Findings {
        rows: vec![
            row("First touch, in order", shape.fill(Content::Same))?,
            row("First touch, scattered", scattered.content(Content::Same))?,
        ],
        method: format!("A new guest writes each page of {} MiB once.", shape.mib),
    })
}

pub fn linux_boot(bench: &Bench) -> Result<Findings> {
    let image = LinuxGuest::initramfs()?.build()?;
    let [ebb, memfd] = bench.interleave([true, false], |is_paged, _| {
        let daemon = is_paged.then(|| serve(512, &[])).transpose()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args(["-object", "memory-backend-memfd,id=ram,size=256M,share=on"]);
        qemu.args(["-m", "256M", "-machine", "memory-backend=ram"]);
        if let Some(daemon) = &daemon {
            qemu = daemon.run(&[], &qemu);
        }
        Ok(micros(time(|| LinuxGuest::boot(qemu))?) / 1000.0)
    })?;
    let pair = [Series::plain("Ebb", &ebb), Series::plain(MEMFD, &memfd)];
    Ok(Findings {
        rows: vec![Row::ratio("Linux boot, emulated", "ms", pair).at_most(1.2)],
        method: "From QEMU's start until the shell of a 256 MiB Linux guest answers. Emulation \
                 slows both sides, so Ebb's share would be larger on KVM."
            .to_owned(),
    })
}
