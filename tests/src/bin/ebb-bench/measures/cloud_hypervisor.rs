//! Whether cloud-hypervisor fares as well under Ebb as QEMU does.

use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::Accel;
use ebb_images::kvm;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::cloud_hypervisor::CloudHypervisor;
use ebb_tests::guest::program::{self, Program, ProgramGuest, Setup, Workload};
use ebb_tests::guest::{self, KvmGuest};

use super::Findings;
use super::no_pressure::Chase;
use crate::bench::{Bench, time};
use crate::fixture::{VM, serve};
use crate::row::{Row, Series};

fn with_one_cpu(daemon: &Daemon) -> CloudHypervisor {
    let mut vmm = CloudHypervisor::new(daemon, VM);
    vmm.cpus = 1;
    vmm
}

pub fn no_pressure(bench: &Bench) -> Result<Findings> {
    let chase = Chase::new(bench);
    let memory = format!("--memory size={}M", chase.shape.ram_mib() + 2);
    let [ebb, stock] = bench.interleave([true, false], |is_paged, seed| {
        let daemon = serve(2 * chase.shape.ram_mib(), &[])?;
        let vmm = with_one_cpu(&daemon);
        if is_paged {
            chase.paged_by(&daemon, vmm.boot(&daemon, &[], &memory)?, seed)
        } else {
            chase.stock(
                KvmGuest::boot(vmm.on_terminal(&vmm.with_guest(&memory)))?,
                seed,
            )
        }
    })?;
    let title = "No pressure in cloud-hypervisor: dependent random reads";
    Ok(chase.findings(title, "stock cloud-hypervisor", ebb, stock))
}

pub fn program(bench: &Bench) -> Result<Findings> {
    let setup = Setup::new(Program::Sqlite, bench.scale(192, 16));
    let (budget, batches) = (format!("{}M", setup.mib * 5 / 8), bench.scale(1000, 5));
    let ram = format!("{}M", setup.ram_mib() + 2);
    let [outside, inside] = bench.interleave([true, false], |is_cloud_hypervisor, seed| {
        let (daemon, load) = (
            serve(1024, &["--ram", &budget])?,
            setup.seed(seed).load().to_string(),
        );
        let command = if is_cloud_hypervisor {
            let vmm = with_one_cpu(&daemon);
            let mut command = vmm.with_image(program::elf(), &format!("--memory size={ram}"));
            command.args(["--cmdline", &load]);
            vmm.paged(&daemon, &[], &command)
        } else {
            let mut qemu = guest::qemu();
            qemu.args(kvm::qemu_args(program::elf(), Accel::Kvm, 1));
            qemu.args(["-m", &ram, "-append", &load]);
            daemon.run(&["--name", VM], &qemu)
        };
        let mut guest = ProgramGuest::boot_scripted(command)?;
        guest.run(Workload::Hot, batches)?;
        let took = time(|| guest.run(Workload::Hot, batches))?;
        ensure!(
            daemon.vm(VM)?.counts.loaded_pages > 0,
            "the trial is void: nothing was paged"
        );
        Ok(took.div_f64(batches as f64))
    })?;
    let millis = |time: &Duration| time.as_secs_f64() * 1e3;
    let pair = [
        Series::of("cloud-hypervisor", &outside, millis),
        Series::of("QEMU", &inside, millis),
    ];
    Ok(Findings {
        rows: vec![
            Row::ratio("SQLite under a budget, in either VMM", "ms a batch", pair).at_most(1.1),
        ],
        method: format!(
            "SQLite has {} MiB of records, of which a third is hot, and the budget is {budget}. After {batches} \
             batches as many again are timed by the host's clock.",
            setup.mib
        ),
    })
}
