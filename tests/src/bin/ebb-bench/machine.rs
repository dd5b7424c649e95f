//! Says where and how the figures were taken.

use std::process::Command;
use std::thread;

use anyhow::Result;
use ebb_tests::daemon::{disk_folder, succeed};

use crate::bench::Bench;
use ebb_tests::procfs::{self, setting};

pub fn describe(bench: &Bench) -> Result<String> {
    let processor = procfs::field("/proc/cpuinfo", "model name")?;
    let is_virtual = procfs::field("/proc/cpuinfo", "flags")?.contains("hypervisor");
    let kind = if is_virtual {
        "a virtual machine, so guests are nested and its host may cache the disk"
    } else {
        "bare metal"
    };
    let cores = thread::available_parallelism()?;
    let ram_gib = procfs::bytes("/proc/meminfo", "MemTotal")? as f64 / f64::from(1 << 30);
    let kernel = setting("/proc/sys/kernel/osrelease");
    let huge_pages = setting("/sys/kernel/mm/transparent_hugepage/enabled");
    let page_cluster = setting("/proc/sys/vm/page-cluster");
    let load = setting("/proc/loadavg");
    let load = load.split(' ').next().unwrap_or_default();
    let (disk, repetitions) = (disk()?, bench.repetitions);
    let warning = if bench.is_quick || cfg!(debug_assertions) {
        "**A quick run or a debug build: these figures only show that the measures work.**\n\n"
    } else {
        ""
    };
    let settings = if bench.kernel_pages.is_some() {
        "**The kernel was given one setting, which may not be its best.**"
    } else {
        "The kernel swaps private memory. The first repetition tries it on huge and on 4 KiB pages, each \
         with no advice and with the `madvise` advice that suits the row. The best advice for each page \
         size goes on. The faster of the two is named first, and is the one that counts."
    };
    Ok(format!(
        "{warning}\
         - Machine: {processor}, {cores} cores, {ram_gib:.1} GiB; {kind}. Load at the start: {load}.\n\
         - Kernel: Linux {kernel}, huge pages `{huge_pages}`, `vm.page-cluster` {page_cluster}.\n\
         - Disk: {disk}. All swap files are on it, and bypass the page cache.\n\
         - Repetitions: {repetitions}. The sides take turns, each time with a new guest and daemon. \
         Cells give the **median** and the range, and results compare medians.\n\
         - Beside a median, p99 is that of one visit by the guest's clock. CPU is the time for each page \
         or visit in which any of the host's cores was not idle, by `/proc/stat`, so it includes the \
         guest, kernel workers, spinning, and anything else that the machine runs.\n\
         - {settings}\n\
         - Unless a method says otherwise, Ebb has its default settings, and the guest is the KVM test guest \
         under `ebb-test-vmm`. Its content is synthetic, and it checks what it reads."
    ))
}

fn disk() -> Result<String> {
    let folder = disk_folder()?;
    let mut findmnt = Command::new("findmnt");
    findmnt.args([
        "--noheadings",
        "--raw",
        "--output=FSTYPE,SOURCE",
        "--target",
    ]);
    let found = succeed(findmnt.arg(folder.path()))?;
    Ok(found.trim().replace(' ', " on "))
}
