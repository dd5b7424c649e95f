//! A whole guest goes out and comes back: under Ebb, under the kernel's swap, and on the bare disk.

use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::kvm::{Content, Job, Report, Workload};
use ebb_tests::guest::KvmGuest;

use super::Findings;
use crate::bare_disk::BareDisk;
use crate::bench::{Bench, micros, micros_a_visit, time};
use crate::fixture::{Shape, VM, ensure_nearly_all, serve};
use crate::kernel_swap::SwapFile;
use crate::row::{Row, Series};
use ebb_tests::procfs::vmstat;

const PER_PAGE: &str = "µs a page";
const KERNEL: &str = "kernel swap";

pub fn sequential(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(256, 16));
    let text = RoundTrip::new(shape, Content::Text, Workload::Sweep).compare(bench)?;
    let random = RoundTrip::new(shape, Content::Random, Workload::Sweep).compare(bench)?;
    let pooled = RoundTrip {
        is_pooled: true,
        ..RoundTrip::new(shape, Content::Text, Workload::Sweep)
    };
    let pooled = pooled.compare(bench)?;
    Ok(Findings {
        rows: vec![
            text.reading("Sequential swap-in, text").at_least(5.0),
            random
                .reading("Sequential swap-in, incompressible")
                .at_least(5.0),
            pooled.reading("Sequential swap-in from the pool"),
            text.writing("Eviction to disk, text").at_least(1.0),
            random
                .writing("Eviction to disk, incompressible")
                .at_least(1.0),
        ],
        method: format!(
            "The guest fills {} MiB, is evicted whole, and reads a word of each page in order. \
             Ebb's eviction is one `ebb reclaim`. The kernel has private memory on huge pages, as \
             under stock QEMU; its eviction is `MADV_PAGEOUT` until the writes end, and the swap \
             cache is then emptied, untimed. Each side's counters must show that the pass read the \
             disk. The bare disk moves as many bytes as the guest has, 1 MiB at a time. \
             Text shrinks about 2.8 times under lz4.",
            shape.mib
        ),
    })
}

pub fn random_pool(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip {
        is_pooled: true,
        ..RoundTrip::scattered(bench, Content::Text)
    };
    let sides = trip.compare(bench)?;
    let tail = [
        Series::of("Ebb's p99", &sides.ebb, |trip| micros(trip.pass.p99)),
        Series::of("Ebb's median", &sides.ebb, |trip| micros(trip.pass.p50)),
    ];
    let bare = RoundTrip::scattered(bench, Content::Same);
    let [bare] = bench.interleave([bare], RoundTrip::under_ebb)?;
    let bare = Series::of("same-filled pages", &bare, |trip| {
        micros_a_visit(&trip.pass)
    });
    let row = sides.reading("Random faults from the pool").beside(bare);
    Ok(Findings {
        rows: vec![
            row.at_least(5.0),
            Row::ratio("Slow faults from the pool", "µs", tail).at_most(2.0),
        ],
        method: trip.method(
            "The VM is `lc`, so its text goes to the pool; the kernel's is on disk. Same-filled \
             pages need no read and no decompression, so they show what the trip alone costs.",
        ),
    })
}

pub fn random_ssd(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip::scattered(bench, Content::Random);
    let row = trip
        .compare(bench)?
        .reading("Random faults from SSD, 1 vCPU");
    Ok(Findings {
        rows: vec![row.at_least(1.0)],
        method: trip.method("Pages are incompressible."),
    })
}

pub fn random_ssd_in_parallel(bench: &Bench) -> Result<Findings> {
    let mut trip = RoundTrip::scattered(bench, Content::Random);
    trip.shape.cpus = 8;
    let row = trip
        .compare(bench)?
        .reading("Random faults from SSD, 8 vCPUs");
    Ok(Findings {
        rows: vec![row.at_least(1.2)],
        method: trip.method("Pages are incompressible, and 8 vCPUs or threads divide them."),
    })
}

pub fn recurring(bench: &Bench) -> Result<Findings> {
    let trip = RoundTrip {
        rehearsals: 1,
        ..RoundTrip::scattered(bench, Content::Text)
    };
    let row = trip
        .compare(bench)?
        .reading("A recurring scattered sequence");
    Ok(Findings {
        rows: vec![row.at_least(5.0)],
        method: trip.method(
            "The guest is then evicted again, and a second pass in that order is the one timed. \
             Pages are text, on disk.",
        ),
    })
}

#[derive(Clone, Copy)]
struct RoundTrip {
    shape: Shape,
    content: Content,
    order: Workload,
    is_pooled: bool,
    /// How often the guest goes out and comes back before the pass that counts.
    rehearsals: u32,
}

struct Timing {
    eviction: Duration,
    pass: Report,
}

struct DiskTiming {
    writing: Duration,
    reading: Duration,
}

impl RoundTrip {
    fn new(shape: Shape, content: Content, order: Workload) -> Self {
        Self {
            shape,
            content,
            order,
            is_pooled: false,
            rehearsals: 0,
        }
    }

    fn scattered(bench: &Bench, content: Content) -> Self {
        let shape = Shape::of_mib(bench.scale(64, 16));
        Self::new(shape, content, Workload::Permutation)
    }

    fn method(self, particulars: &str) -> String {
        format!(
            "{} MiB are filled in order and evicted as for `sequential`, and the guest reads a word \
             of each page once, in a scattered order that is new to the pager. {particulars} \
             The bare disk reads 4 KiB at a time.",
            self.shape.mib
        )
    }

    fn compare(self, bench: &Bench) -> Result<Sides> {
        type Trial = fn(RoundTrip, u64, &mut Sides) -> Result<()>;
        let trials: [Trial; 3] = [
            |trip, seed, sides| trip.under_ebb(seed).map(|t| sides.ebb.push(t)),
            |trip, seed, sides| trip.under_kernel(seed).map(|t| sides.kernel.push(t)),
            |trip, seed, sides| trip.on_bare_disk(seed).map(|t| sides.disk.push(t)),
        ];
        let mut sides = Sides {
            pages: self.shape.pages(),
            ..Sides::default()
        };
        bench.interleave(trials, |trial, seed| trial(self, seed, &mut sides))?;
        Ok(sides)
    }

    fn pass(self, seed: u64) -> Job {
        self.shape.touch(self.order).seed(seed)
    }

    /// Leaves the guest evicted for the pass that counts, and returns its first eviction's time.
    fn prepare(
        self,
        guest: &mut KvmGuest,
        seed: u64,
        evict: impl Fn(&mut KvmGuest) -> Result<Duration>,
    ) -> Result<Duration> {
        guest.run(self.shape.fill(self.content).seed(seed))?;
        let eviction = evict(guest)?;
        for _ in 0..self.rehearsals {
            guest.run(self.pass(seed))?;
            evict(guest)?;
        }
        Ok(eviction)
    }

    fn under_ebb(self, seed: u64) -> Result<Timing> {
        let shape = self.shape;
        let daemon = serve(4 * shape.ram_mib(), &[])?;
        let class = if self.is_pooled { "lc" } else { "be" };
        let mut guest = shape.boot_under(&daemon, VM, &["--class", class])?;
        let reclaim = |_: &mut KvmGuest| time(|| daemon.ebb(&["reclaim", VM]));
        let eviction = self.prepare(&mut guest, seed, reclaim)?;

        let (before, ssd_before) = (daemon.vm(VM)?, daemon.tier("ssd")?);
        let stored = before.stored_bytes;
        let stored_bytes = match self.content {
            Content::Same => stored.zero,
            _ if self.is_pooled => stored.pool,
            _ => stored.ssd,
        };
        ensure_nearly_all("the bytes in Ebb's tier", stored_bytes, shape.bytes())?;
        let left_bytes = guest.ram()?.allocated_bytes()?;
        ensure!(
            left_bytes < shape.bytes() / 20,
            "{left_bytes} bytes stayed in RAM"
        );

        let pass = guest.run(self.pass(seed))?;
        let loaded_pages = daemon.vm(VM)?.counts.loaded_pages - before.counts.loaded_pages;
        ensure_nearly_all("the pages that Ebb loaded", loaded_pages, shape.pages())?;
        let read_bytes = daemon.tier("ssd")?.read_bytes - ssd_before.read_bytes;
        if self.content != Content::Same {
            ensure_nearly_all("the bytes that Ebb read", read_bytes, ssd_before.used_bytes)?;
        }
        Ok(Timing { eviction, pass })
    }

    fn under_kernel(self, seed: u64) -> Result<Timing> {
        let shape = self.shape;
        // Made first, it is dropped last, when it has no pages to bring back.
        let swap = SwapFile::for_guest(shape)?;
        let mut guest = KvmGuest::boot(shape.private_vmm())?;
        let eviction = self.prepare(&mut guest, seed, |guest| swap.evict(guest, shape))?;

        let before = vmstat("pswpin")?;
        let pass = guest.run(self.pass(seed))?;
        let read_pages = vmstat("pswpin")? - before;
        ensure_nearly_all("the pages that the kernel read", read_pages, shape.pages())?;
        Ok(Timing { eviction, pass })
    }

    fn on_bare_disk(self, seed: u64) -> Result<DiskTiming> {
        let disk = BareDisk::new(self.shape.bytes())?;
        let writing = disk.write_in_order()?;
        let reading = match self.order {
            Workload::Sweep => disk.read_in_order()?,
            _ => disk.read_at_random(self.shape.cpus, seed)?,
        };
        Ok(DiskTiming { writing, reading })
    }
}

#[derive(Default)]
struct Sides {
    pages: u64,
    ebb: Vec<Timing>,
    kernel: Vec<Timing>,
    disk: Vec<DiskTiming>,
}

impl Sides {
    fn reading(&self, title: &str) -> Row {
        self.row(title, |trip| trip.pass.elapsed, |disk| disk.reading)
    }

    fn writing(&self, title: &str) -> Row {
        self.row(title, |trip| trip.eviction, |disk| disk.writing)
    }

    fn row(
        &self,
        title: &str,
        of_pager: fn(&Timing) -> Duration,
        of_disk: fn(&DiskTiming) -> Duration,
    ) -> Row {
        let per_page = |time| micros(time) / self.pages as f64;
        let pagers = [("Ebb", &self.ebb), (KERNEL, &self.kernel)]
            .map(|(label, trips)| Series::of(label, trips, |trip| per_page(of_pager(trip))));
        let disk = Series::of("bare disk", &self.disk, |disk| per_page(of_disk(disk)));
        Row::speed(title, PER_PAGE, pagers).beside(disk)
    }
}
