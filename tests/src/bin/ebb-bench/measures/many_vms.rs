//! What a page costs with many VMs, and with few.

use std::time::Duration;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::guest::KvmGuest;
use ebb_tests::procfs::vmstat;

use super::Findings;
use super::scaling::{LINEAR, boot_many, memory_row};
use crate::bench::{Bench, micros};
use crate::fixture::{Shape, ensure_nearly_all, serve};
use crate::kernel_settings::{Contender, Setting};
use crate::kernel_swap::SwapFile;
use crate::row::{Row, Series};
use crate::sample::{Sample, combined};
use crate::usage::{cpu_time, daemon_mib};

const MANY: u64 = 20;
const FEW: u64 = 2;
const LIMIT_MIB: u64 = 16;

#[derive(Default)]
struct Cost {
    whole_host: Sample,
    daemon_cpu_micros: f64,
    daemon_mib: f64,
}

pub fn cpu_a_page(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(48, 20));
    let host_cpu = |cost: &Cost| cost.whole_host.cpu_micros;
    let trial = |contender, kernels_count| match contender {
        Contender::Kernel(setting) => under_kernel(setting, shape, kernels_count),
        Contender::Other(count) => under_ebb(shape, count),
    };
    let ([many, few], kernel_many) =
        bench.against_kernel([MANY, FEW], &[], host_cpu, |side, _| trial(side, MANY))?;
    let ([], kernel_few) = bench.against_kernel([], &[], host_cpu, |side, _| trial(side, FEW))?;

    let series = |count, label: &str, costs: &[Cost], value: fn(&Cost) -> f64| {
        let series = Series::of(format!("{label}, {count} VMs"), costs, value);
        series.with_time(costs, |cost| cost.whole_host)
    };
    let row = |whose, value| {
        let pair = [(MANY, &many), (FEW, &few)].map(|(count, it)| series(count, "Ebb", it, value));
        let title = format!("{whose} CPU, ten times the VMs");
        Row::ratio(title, "µs a page", pair).at_most(LINEAR)
    };
    let memory = |count, costs: &[Cost]| {
        let daemon = Series::of("daemon", costs, |cost| cost.daemon_mib);
        memory_row(&format!("{count} VMs"), daemon, count * shape.ram_mib())
    };
    Ok(Findings {
        rows: vec![
            row("Daemon's", |cost| cost.daemon_cpu_micros),
            row("Host's", host_cpu)
                .beside_all(kernel_many.ranked(|label, it| series(MANY, &label, it, host_cpu)))
                .beside_all(kernel_few.ranked(|label, it| series(FEW, &label, it, host_cpu))),
            memory(FEW, &few),
            memory(MANY, &many),
        ],
        method: format!(
            "All guests at once fill {} MiB each and read it back, each under `--limit {LIMIT_MIB}M`. \
             The kernel has no limit, and does less: its guests are evicted once, whole, between the \
             two passes. The p99 is that of the worst guest and pass.",
            shape.mib
        ),
    })
}

fn under_ebb(shape: Shape, count: u64) -> Result<Cost> {
    let daemon = serve(2 * count * shape.ram_mib(), &[])?;
    let limit = format!("{LIMIT_MIB}M");
    let mut guests = boot_many(&daemon, count, shape, &["--limit", &limit])?;
    let before = cpu_time(daemon.pid()?)?;
    let filling = on_all(&mut guests, shape.fill(Content::Text))?;
    let reading = on_all(&mut guests, shape.touch(Workload::Sweep))?;
    let spent = cpu_time(daemon.pid()?)? - before;

    let vms = daemon.status()?.vms;
    let loaded_pages = vms.iter().map(|vm| vm.counts.loaded_pages).sum();
    let least_pages = count * Shape::of_mib(shape.mib - LIMIT_MIB).pages();
    ensure_nearly_all("the pages that Ebb loaded", loaded_pages, least_pages)?;
    Ok(Cost {
        whole_host: filling.then(reading),
        daemon_cpu_micros: micros(spent) / (count * shape.pages()) as f64,
        daemon_mib: daemon_mib(&daemon)?,
    })
}

fn under_kernel(setting: Setting, shape: Shape, count: u64) -> Result<Cost> {
    // Made first, it is dropped last, when it has no pages to bring back.
    let swap = SwapFile::for_guest(Shape::of_mib(count * shape.ram_mib()))?;
    let boot = |_| KvmGuest::boot(setting.vmm(shape));
    let mut guests: Vec<_> = (0..count).map(boot).collect::<Result<_>>()?;
    let mut whole_host = on_all(&mut guests, shape.fill(Content::Text))?;
    for guest in &mut guests {
        let eviction = swap.evict(guest, shape)?;
        whole_host.micros += eviction.micros / count as f64;
        whole_host.cpu_micros += eviction.cpu_micros / count as f64;
    }
    let before = vmstat("pswpin")?;
    let reading = on_all(&mut guests, shape.touch(Workload::Sweep))?;
    let read_pages = vmstat("pswpin")? - before;
    ensure_nearly_all("the pages swapped in", read_pages, count * shape.pages())?;
    Ok(Cost {
        whole_host: whole_host.then(reading),
        ..Cost::default()
    })
}

fn on_all(guests: &mut [KvmGuest], job: Job) -> Result<Sample> {
    Sample::of_visits(|| {
        guests.iter_mut().try_for_each(|guest| guest.start(job))?;
        let reports = guests.iter_mut().map(KvmGuest::finish);
        combined(reports.collect::<Result<_>>()?, Duration::max)
    })
}
