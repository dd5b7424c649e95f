//! A guest reads a direct disk while its memory is paged: under Ebb, and under the kernel's swap.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ebb_images::Accel;
use ebb_images::kvm::{Content, Depth, Job, Report, Workload};
use ebb_protocol::Size;
use ebb_protocol::control::{Action, Request, Response};
use ebb_tests::daemon::{Daemon, disk_folder};
use ebb_tests::guest::KvmGuest;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, to_pid};
use rustix::process::{PidfdFlags, pidfd_open};
use tempfile::TempDir;

use super::Findings;
use crate::bench::{Bench, micros};
use crate::fixture::{Shape, VM, ensure_nearly_all, serve};
use crate::kernel_swap::SwapFile;
use crate::row::{Row, Series};
use ebb_tests::procfs::vmstat;

/// The guest reads into this much of its memory, and the rest is evicted meanwhile.
const BUFFER_MIB: u64 = 4;

/// Both sides evict at this pace.
const STEP_MIB: u64 = 4;
const STEP_PERIOD: Duration = Duration::from_millis(50);

pub fn direct_reads(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(256, 32));
    type Trial = fn(Shape, u64, bool) -> Result<Report>;
    let sides: [(Trial, bool); 4] = [
        (under_ebb, true),
        (under_kernel, true),
        (under_ebb, false),
        (under_kernel, false),
    ];
    let [ebb, kernel, idle_ebb, unpaged] = bench.interleave(sides, |(trial, is_paged), seed| {
        trial(shape, seed, is_paged)
    })?;
    let row = |title, unit, value: fn(&Report) -> f64| {
        let pair = [
            Series::of("Ebb", &ebb, value),
            Series::of("kernel swap", &kernel, value),
        ];
        Row::ratio(title, unit, pair)
            .beside(Series::of("Ebb, evicting nothing", &idle_ebb, value))
            .beside(Series::of("stock QEMU, evicting nothing", &unpaged, value))
    };
    let iops = |reads: &Report| reads.ops as f64 / reads.elapsed.as_secs_f64();
    Ok(Findings {
        rows: vec![
            row("Direct reads while paging", "IOPS", iops).at_least(0.95),
            row("Their 99th percentile", "µs", |reads| micros(reads.p99)).at_most(1.05),
        ],
        method: format!(
            "Under QEMU and KVM, the guest fills {} MiB with text. It then reads 4 KiB blocks of a virtio \
             disk with `cache=none,aio=native`, at random and one at a time, into {BUFFER_MIB} MiB of that. \
             Meanwhile {STEP_MIB} MiB of the rest is evicted every {} ms: by Ebb's `reclaim`, or by \
             `MADV_PAGEOUT` on private huge pages. The image and the swap files share one disk.",
            shape.mib,
            STEP_PERIOD.as_millis()
        ),
    })
}

/// The guest, filled and with its buffer saved to its disk.
struct Reader {
    guest: KvmGuest,
    shape: Shape,
    _folder: TempDir,
}

impl Reader {
    fn boot(shape: Shape, launch: impl FnOnce(Command) -> Command) -> Result<Self> {
        let folder = disk_folder()?;
        let image = folder.path().join("image");
        File::create(&image)?.set_len(BUFFER_MIB * MIB)?;
        let mut qemu = KvmGuest::qemu(Accel::Kvm, 1);
        qemu.args(["-m", &shape.ram_mib().to_string()]);
        qemu.args(KvmGuest::disk_args(&image, "cache=none,aio=native"));
        let mut guest = KvmGuest::boot(launch(qemu))?;
        guest.run(Job::fill(Content::Text).pages(mibs(BUFFER_MIB..shape.mib)))?;
        for workload in [Workload::Fill, Workload::Save, Workload::Load] {
            guest.run(Job::new(workload).pages(mibs(0..BUFFER_MIB)))?;
        }
        Ok(Self {
            guest,
            shape,
            _folder: folder,
        })
    }

    /// Nearly all that is not the buffer.
    fn steps(&self) -> u64 {
        (self.shape.mib - 2 * BUFFER_MIB) / STEP_MIB
    }

    /// Has the guest read for as long as the steps take. `evict` is given each one's number.
    fn read_during(&mut self, seed: u64, evict: impl Fn(u64) -> Result<()>) -> Result<Report> {
        let time_of = |step| anyhow::Ok(STEP_PERIOD * u32::try_from(step)?);
        let reads = Job::new(Workload::Load)
            .pages(mibs(0..BUFFER_MIB))
            .depth(Depth::Word);
        self.guest
            .start(reads.seed(seed).lasting(time_of(self.steps())?))?;
        let start = Instant::now();
        for step in 0..self.steps() {
            thread::sleep(time_of(step)?.saturating_sub(start.elapsed()));
            evict(step)?;
        }
        let is_on_time = start.elapsed() < time_of(self.steps() + 2)?;
        ensure!(
            is_on_time,
            "the trial is void: eviction fell behind its pace"
        );
        self.guest.finish()
    }
}

fn under_ebb(shape: Shape, seed: u64, is_paged: bool) -> Result<Report> {
    let daemon = serve(4 * shape.ram_mib(), &[])?;
    let mut reader = Reader::boot(shape, |qemu| daemon.run(&["--name", VM], &qemu))?;
    if !is_paged {
        return reader.read_during(seed, |_| Ok(()));
    }
    let reads = reader.read_during(seed, |_| reclaim_step(&daemon))?;
    let stored_bytes = daemon.vm(VM)?.stored_bytes.ssd;
    ensure_nearly_all(
        "the bytes on Ebb's SSD",
        stored_bytes + BUFFER_MIB * MIB,
        reader.steps() * STEP_MIB * MIB,
    )?;
    Ok(reads)
}

/// Starting a process for each step would be a load that the other side has not.
fn reclaim_step(daemon: &Daemon) -> Result<()> {
    let action = Action::Reclaim(Some(Size::Bytes(STEP_MIB * MIB)));
    let request = serde_json::to_string(&Request::Vm {
        name: VM.parse()?,
        action,
    })? + "\n";
    let mut stream = UnixStream::connect(daemon.socket())?;
    stream.write_all(request.as_bytes())?;
    let last = BufReader::new(stream)
        .lines()
        .last()
        .context("no answer")??;
    ensure!(
        matches!(serde_json::from_str(&last)?, Response::Done),
        "{last}"
    );
    Ok(())
}

fn under_kernel(shape: Shape, seed: u64, is_paged: bool) -> Result<Report> {
    let _swap = SwapFile::for_guest(shape)?;
    let mut reader = Reader::boot(shape, |qemu| qemu)?;
    if !is_paged {
        return reader.read_during(seed, |_| Ok(()));
    }
    let (pid, before) = (reader.guest.vmm_pid()?, vmstat("pswpout")?);
    let cold = ram_address(pid, shape)? + reader.guest.locate(mibs(0..BUFFER_MIB).end)?.address;
    let reads = reader.read_during(seed, |step| page_out(pid, cold + step * STEP_MIB * MIB))?;
    let expected = mibs(0..reader.steps() * STEP_MIB).end;
    ensure_nearly_all(
        "the pages that the kernel wrote",
        vmstat("pswpout")? - before,
        expected,
    )?;
    Ok(reads)
}

/// Where QEMU has mapped the guest's RAM, which is known by its size.
fn ram_address(pid: u32, shape: Shape) -> Result<u64> {
    let start_if_ram = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        let [start, end] = [start, end].map(|text| u64::from_str_radix(text, 16).unwrap_or(0));
        (end - start == shape.ram_mib() * MIB).then_some(start)
    };
    let maps = fs::read_to_string(format!("/proc/{pid}/maps"))?;
    maps.lines()
        .find_map(start_if_ram)
        .context("QEMU has no mapping of that size")
}

fn page_out(pid: u32, address: u64) -> Result<()> {
    let process = pidfd_open(to_pid(pid)?, PidfdFlags::empty())?;
    ebb_agent::page_out(process, address, STEP_MIB * MIB)
        .map_err(|error| anyhow!("cannot page QEMU out: {error}"))
}
