//! Starts either pager on the emulated host's disk, and counts what it does there.

use std::ops::Sub;

use anyhow::{Context, Result, ensure};
use ebb_tests::MIB;
use ebb_tests::emulated_host::{DISK, EmulatedHost};

const METRICS: &str = "127.0.0.1:9464";
const SECTOR_BYTES: u64 = 512;
const SWAP_IN_EVENT: &str = "/sys/kernel/tracing/events/kprobes/swap_in";

/// Starts the daemon, with the metrics that [`Traffic`] reads.
pub fn serve_ebb(host: &mut EmulatedHost, flags: &str) -> Result<()> {
    host.serve(&format!("--metrics {METRICS} {flags}"))
}

pub fn turn_on_swap(host: &mut EmulatedHost) -> Result<()> {
    host.run(&format!(
        "set -e; echo 0 > /sys/block/vda/queue/rotational; mkswap {DISK}; swapon {DISK}"
    ))
    .map(drop)
}

/// With the codec and the allocator that hold the most.
pub fn turn_on_zswap(host: &mut EmulatedHost) -> Result<()> {
    let settings = host.run(
        "set -e; cd /sys/module/zswap/parameters
         echo zstd > compressor; echo zsmalloc > zpool; echo Y > enabled
         echo $(cat compressor zpool enabled)",
    )?;
    ensure!(settings == "zstd zsmalloc Y", "zswap has {settings}");
    Ok(())
}

/// Counts since the host started. Each sums Ebb's and the kernel's, of which only one pages.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub written_bytes: u64,
    /// Faults on a page that had to come from the disk.
    pub disk_waits: u64,
    /// Faults on a page that was compressed in RAM.
    pub pool_faults: u64,
}

impl Traffic {
    /// How waits are counted, for a measure's method.
    pub const METHOD: &str = "Writes are the disk's own count. The kernel's waits are counted by a \
        probe on `swapin_readahead`: the major faults whose own page came from the disk and not \
        from zswap, with readahead at its default. Faults on a page that readahead is still reading \
        are left out. Ebb's waits are all faults on a page from the disk, even one already being read.";

    /// Starts to count the kernel's waits.
    ///
    /// `pgmajfault` counts faults that zswap serves too, and `pswpin` counts readahead. But a page
    /// that zswap gives back is dirty, which is bit 4 of its flags, and one from the disk is not.
    pub fn start_counting(host: &mut EmulatedHost) -> Result<()> {
        let release = host.run("uname -r")?;
        ensure!(
            release.starts_with("6.12."),
            "counting the kernel's waits takes Debian's Linux 6.12, and apt gave {release}"
        );
        host.run(&format!(
            "set -e; mount -t tracefs none /sys/kernel/tracing; cd /sys/kernel/tracing
             echo 4 > buffer_size_kb
             echo 'r64:swap_in swapin_readahead dirty=+0($retval):b1@4/32' > kprobe_events
             echo hist:keys=dirty > {SWAP_IN_EVENT}/trigger"
        ))
        .map(drop)
    }

    pub fn read(host: &mut EmulatedHost) -> Result<Self> {
        let said = host.run(&format!(
            r#"wget -qO- http://{METRICS}/metrics 2>/dev/null | awk '
                 FILENAME ~ /vda/ {{ sectors = $7 }}
                 /^ebb_fault_latency_seconds_count.*ssd/ {{ disk += $2 }}
                 /^ebb_fault_latency_seconds_count.*pool/ {{ pool += $2 }}
                 $2 == "dirty:" {{ if ($3) pool += $6; else disk += $6 }}
                 $1 == "swpin_zero" {{ zeros = $2 }}
                 END {{ print sectors, disk + 0, pool + 0, zeros + 0 }}
             ' - /sys/block/vda/stat {SWAP_IN_EVENT}/hist /proc/vmstat"#
        ))?;
        let numbers: Vec<u64> = said.split(' ').map_while(|it| it.parse().ok()).collect();
        let numbers = <[u64; 4]>::try_from(numbers).ok();
        let [sectors, disk_waits, pool_faults, zeros] =
            numbers.with_context(|| format!("the host's counters read `{said}`"))?;
        Ok(Self {
            written_bytes: sectors * SECTOR_BYTES,
            // The kernel keeps pages of zeros in a bitmap, and they too come back clean.
            disk_waits: disk_waits.saturating_sub(zeros),
            pool_faults,
        })
    }

    pub fn written_mib(&self) -> f64 {
        self.written_bytes as f64 / MIB as f64
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            written_bytes: self.written_bytes - earlier.written_bytes,
            disk_waits: self.disk_waits.saturating_sub(earlier.disk_waits),
            pool_faults: self.pool_faults - earlier.pool_faults,
        }
    }
}
