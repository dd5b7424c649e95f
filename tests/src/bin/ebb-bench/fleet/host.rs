//! The fleet's host: its pager, and the balloon that takes its RAM away.
//!
//! Unlike a file that fills RAM, a balloon lowers `MemTotal`, from which both pagers take sizes.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ebb_tests::MIB;
use ebb_tests::emulated_host::{EmulatedHost, Machine};
use ebb_tests::guest::{Qmp, wait_until};
use serde_json::json;
use tempfile::TempDir;

use super::{Fleet, Prices, Software};
use crate::nested::{self, NestedGuest, Traffic};

/// Ebb's `--reserve`. This is the least of its default, which would count the empty host's files too.
pub const RESERVE_MIB: u64 = 32;
/// How much of the fleet's RAM zswap's pool may take.
pub const POOL_PERCENT: u64 = 75;

/// Room for the host's own kernel and files.
const HOST_MIB: u64 = 384;
/// The kernel drops clean copies once its swap is half full.
const DISK_BYTES: u64 = 4 << 30;
/// On tmpfs, the host's own files could be swapped out, which would give the kernel's side more RAM.
const KERNEL_ARGS: &str = "rootfstype=ramfs transparent_hugepage=never sysctl.vm.panic_on_oom=1";

const LEAST_BALLOON_STEP_MIB: u64 = 4;
const POLL: Duration = Duration::from_millis(200);
const SHRINK_TIMEOUT: Duration = Duration::from_secs(60);

const BALLOON: &str = "virtio-balloon-pci,free-page-reporting=on";

const KSM: &str = "/sys/kernel/mm/ksm";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Ebb,
    Kernel,
}

impl Side {
    /// From the lone faults and the direct reads of the benchmarks' page. The kernel's pool costs its fault on
    /// a page that is only unmapped, and zstd's decoding.
    pub fn prices(self) -> Prices {
        let (pool_fault, disk_wait) = match self {
            Self::Ebb => (121.0, 181.0),
            Self::Kernel => (35.0, 135.0),
        };
        Prices {
            pool_fault,
            disk_wait,
            guest_read: 150.0,
        }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Ebb => "Ebb",
            Self::Kernel => "KSM, zswap and swap",
        }
    }
}

pub struct Host {
    pub shell: EmulatedHost,
    side: Side,
    qemu: String,
    monitor: Qmp,
    size_mib: u64,
    /// What was free before the pager or any guest started.
    empty_free_mib: u64,
    balloon_mib: u64,
    _folder: TempDir,
}

impl Host {
    /// With RAM to spare for all guests.
    pub fn boot(fleet: Fleet, software: &Software, side: Side) -> Result<Self> {
        let (files, qemu) = nested::host_files(&software.image, fleet.guest_mib)?;
        let folder = TempDir::new()?;
        let socket = folder.path().join("qmp");
        let mut hardware = Qmp::args(&socket).join(" ") + " -device virtio-balloon-pci";
        for (index, disk) in software.data_disks.iter().enumerate() {
            // In high slots, so that the swap disk stays the first.
            hardware += &format!(
                " -drive if=none,id=data{index},format=raw,snapshot=on,file={} \
                  -device virtio-blk-pci,drive=data{index},addr={:#x}",
                disk.display(),
                16 + index
            );
        }
        let size_mib = HOST_MIB + fleet.plenty_mib;
        let machine = Machine {
            memory_mib: size_mib,
            disk_bytes: DISK_BYTES,
            hardware: &hardware,
            kernel: KERNEL_ARGS,
        };
        let mut shell = EmulatedHost::boot_on(files.virtio("virtio_balloon")?, machine)?;
        Traffic::start_counting(&mut shell)?;
        shell.run("mount -o remount,size=100% /dev/shm")?;
        // zswap's shrinker does nothing for the root cgroup.
        shell.confine("max")?;
        let mut host = Self {
            empty_free_mib: free_mib(&mut shell)?,
            monitor: Qmp::connect(&socket)?,
            shell,
            side,
            qemu,
            size_mib,
            balloon_mib: 0,
            _folder: folder,
        };
        host.start_pager().map(|()| host)
    }

    fn start_pager(&mut self) -> Result<()> {
        match self.side {
            Side::Ebb => nested::serve_ebb(&mut self.shell, &format!("--reserve {RESERVE_MIB}M")),
            Side::Kernel => {
                nested::turn_on_zswap(&mut self.shell)?;
                // Without the shrinker, a full pool keeps its cold pages and sends hot ones to the disk.
                self.shell
                    .run("echo Y > /sys/module/zswap/parameters/shrinker_enabled")?;
                nested::turn_on_swap(&mut self.shell)
            }
        }
    }

    /// Boots a guest, and waits until it has loaded its data.
    pub fn start_guest(&mut self, number: usize) -> Result<NestedGuest> {
        let prefix = match self.side {
            Side::Ebb => format!("ebb run --name guest{number} --dedup fleet --balloon auto --"),
            Side::Kernel => String::new(),
        };
        let disk = ('b'..='z').nth(number).context("too many guests")?;
        let drive = format!("file=/dev/vd{disk},if=virtio,format=raw,cache=none");
        let command = format!("{prefix} {} -drive {drive} -device {BALLOON}", self.qemu);
        let guest = NestedGuest::start(&mut self.shell, number, &command)?;
        guest.expect(&mut self.shell, "ready")?;
        guest.type_line(&mut self.shell, &Software::start_line(number))?;
        guest.expect(&mut self.shell, "loaded").map(|()| guest)
    }

    /// How many reads the guests have made of their own disks.
    pub fn guest_reads(&mut self) -> Result<u64> {
        let said = self
            .shell
            .run("cat /sys/block/vd[b-z]/stat | awk '{ reads += $1 } END { print reads }'")?;
        said.parse()
            .with_context(|| format!("the disks' counters read `{said}`"))
    }

    /// All that is in use now, and was not on the empty host.
    pub fn used_mib(&mut self) -> Result<u64> {
        Ok(self.ram_mib().saturating_sub(free_mib(&mut self.shell)?))
    }

    /// All the RAM that the empty host did not use.
    pub fn ram_mib(&self) -> u64 {
        self.empty_free_mib - self.balloon_mib
    }

    /// Lowers [`Self::ram_mib`], at a pace that the pager can follow.
    pub fn shrink_to(&mut self, ram_mib: u64) -> Result<()> {
        if self.side == Side::Kernel {
            self.size_zswap_for(ram_mib)?;
        }
        let mut last_step = Instant::now();
        while self.ram_mib() > ram_mib {
            let room_mib = self.room_mib()?;
            if room_mib >= LEAST_BALLOON_STEP_MIB {
                self.inflate_by(room_mib.min(self.ram_mib() - ram_mib))?;
                last_step = Instant::now();
            } else {
                ensure!(last_step.elapsed() < SHRINK_TIMEOUT, "{NO_ROOM}");
                thread::sleep(POLL);
            }
        }
        Ok(())
    }

    /// The kernel reclaims as the balloon allocates. Ebb needs time, and most of its reserve to work in.
    fn room_mib(&mut self) -> Result<u64> {
        let available_mib = self.shell.count("/proc/meminfo", "MemAvailable:")? / 1024;
        Ok(match self.side {
            Side::Ebb => available_mib.saturating_sub(RESERVE_MIB - 2 * LEAST_BALLOON_STEP_MIB),
            Side::Kernel => available_mib.max(4 * LEAST_BALLOON_STEP_MIB),
        })
    }

    fn inflate_by(&mut self, mib: u64) -> Result<()> {
        self.balloon_mib += mib;
        let left_bytes = (self.size_mib - self.balloon_mib) * MIB;
        self.monitor
            .execute("balloon", json!({"value": left_bytes}))?;
        wait_until(BALLOON_INFLATED, || {
            Ok(self.monitor.execute("query-balloon", json!({}))?["actual"] == left_bytes)
        })
    }

    /// zswap's bound is a share of `MemTotal`, which includes what the empty host uses.
    fn size_zswap_for(&mut self, ram_mib: u64) -> Result<()> {
        let total_mib = self.shell.count("/proc/meminfo", "MemTotal:")? / 1024;
        let percent = (POOL_PERCENT * ram_mib).div_ceil(total_mib + ram_mib - self.ram_mib());
        self.shell
            .run(&format!(
                "echo {percent} > /sys/module/zswap/parameters/max_pool_percent"
            ))
            .map(drop)
    }

    /// Has KSM scan all guests once, flat out, and returns how many pages it saves.
    ///
    /// It then rests, since it would take the only processor from the guests.
    pub fn scan_with_ksm(&mut self) -> Result<u64> {
        let said = self.shell.run(&format!(
            "cd {KSM}; echo 1 > use_zero_pages; echo 1000 > pages_to_scan; echo 1 > sleep_millisecs
             read before < full_scans; echo 1 > run
             while read scans < full_scans; [ $scans = $before ]; do sleep 1; done
             echo 0 > run; echo $(($(cat pages_sharing) + $(cat ksm_zero_pages)))"
        ))?;
        said.parse().with_context(|| format!("KSM says `{said}`"))
    }

    /// Where the RAM is, in MiB.
    pub fn describe_ram(&mut self) -> Result<String> {
        self.shell.run(&format!(
            r#"awk '/^(MemAvailable|AnonPages|Shmem|SwapCached|Zswap|Zswapped|Slab|PageTables):/ {{ printf "%s %d, ", $1, $2 / 1024 }}
                    FILENAME ~ /ksm/ {{ merged += $1 }} END {{ printf "saved by KSM: %d", merged / 256 }}
                ' /proc/meminfo {KSM}/pages_sharing {KSM}/ksm_zero_pages
               df -m /dev/shm | awk 'NR == 2 {{ print ", /dev/shm:", $3 }}'
               for name in ebb qemu-system-x86_64; do for pid in $(pidof $name); do
                   awk -v name=$name '$1 == "RssAnon:" {{ printf "%s: %d, ", name, $2 / 1024 }}' /proc/$pid/status
               done; done; echo
               ebb status 2>/dev/null || true"#
        ))
    }

    /// Why the fleet cannot go on, if `error` came from a lack of RAM. Wrong data never does.
    pub fn shortage_behind(&mut self, error: &anyhow::Error) -> Option<&'static str> {
        let mut said = format!("{error:#}");
        if said.contains("QEMU") {
            // The monitor is gone, and the host's last words are on its console.
            said += &format!("{:?}", self.shell.run("true"));
        }
        let causes = [
            // The end of the panic that `panic_on_oom` causes. Its start has scrolled away.
            ("Kernel Offset:", "the host ran out of memory"),
            (NO_ROOM, NO_ROOM),
            (BALLOON_INFLATED, NO_ROOM),
            ("did not answer in time", "the guests all but stopped"),
        ];
        let cause = causes.into_iter().find(|(sign, _)| said.contains(sign));
        cause.map(|(_, cause)| cause)
    }
}

const NO_ROOM: &str = "the pager could free no more RAM";
const BALLOON_INFLATED: &str = "the balloon is inflated";

/// `MemFree` leaves out the free pages that each processor keeps at hand, which can be tens of MiB.
fn free_mib(shell: &mut EmulatedHost) -> Result<u64> {
    let said = shell.run(
        r#"awk '$1 == "MemFree:" { kib += $2 } $1 == "count:" { kib += 4 * $2 }
                END { print int(kib / 1024) }' /proc/meminfo /proc/zoneinfo"#,
    )?;
    said.parse()
        .with_context(|| format!("free RAM reads `{said}`"))
}
