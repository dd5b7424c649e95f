//! Redis in a Linux guest that has half its RAM, inside an emulated host with cgroups and zswap.

use std::fs;

use anyhow::{Context, Result, ensure};
use ebb_images::linux::{Image, Series as KernelSeries};
use ebb_images::{Accel, QEMU};
use ebb_tests::MIB;
use ebb_tests::emulated_host::{CGROUPS, DISK, EmulatedHost};
use ebb_tests::guest::LinuxGuest;

use super::Findings;
use crate::bench::Bench;
use crate::row::{Row, Series};

const GUEST_MIB: u64 = 256;
const HOST_MIB: u64 = 768;
/// What `--ram` leaves of the cgroup for the daemon, its page map and QEMU's own growth.
const RESERVE_MIB: u64 = 16;
const METRICS: &str = "127.0.0.1:9464";
const SECTOR_BYTES: u64 = 512;

/// English text that every Debian and Ubuntu machine has.
const CORPUS: &str = "/usr/share/common-licenses/GPL-3";
const LINUX_LOADER: &str = "/usr/share/qemu/linuxboot_dma.bin";

/// Takes `load` or `serve`, the number of keys and that of requests. It runs inside Redis, since a
/// client would spend the emulated processor on the network. A log-uniform rank is Zipf's law, and
/// the prime scatters the ranks over the keys.
const WORKLOAD: &str = "
local text, keys = redis.call('GET', 'corpus'), tonumber(ARGV[2])
local function write(key)
    local start = math.random(#text - 1000)
    redis.call('SET', key, text:sub(start, start + 999))
end
if ARGV[1] == 'load' then
    for key = 0, keys - 1 do write(key) end
else
    for request = 1, tonumber(ARGV[3]) do
        local key = math.floor(keys ^ math.random()) * 7919 % keys
        if request % 10 == 0 then write(key) else assert(#redis.call('GET', key) == 1000) end
    end
end
return 'done'
";

#[derive(Clone, Copy)]
enum Pager {
    /// With the VM's class, and the codec.
    Ebb(&'static str, &'static str),
    Swap(Pages),
    Zswap(Pages),
}

/// What the kernel gives the guest. Stock QEMU asks for huge pages, which this zswap sends to the disk.
#[derive(Clone, Copy)]
enum Pages {
    Huge,
    Small,
}

#[derive(Clone, Copy)]
struct Load {
    total_mib: u64,
    keys: u64,
    requests: u64,
}

struct Traffic {
    written_mib: f64,
    waiting_reads: f64,
    /// The frames that zswap's pool ends with.
    zswap_mib: f64,
    /// What the cgroup pays for them: the records' lengths, and not the room between them.
    zswap_charged_mib: f64,
}

pub fn redis(bench: &Bench) -> Result<Findings> {
    let (total_mib, keys, requests) =
        bench.scale((GUEST_MIB / 2, 100_000, 100_000), (112, 10_000, 2000));
    let load = Load {
        total_mib,
        keys,
        requests,
    };
    let files = LinuxGuest::initramfs()?
        .program("redis-server")?
        .program("redis-cli")?;
    let image = files
        .file("/corpus", fs::read(CORPUS)?)
        .file("/workload.lua", WORKLOAD)
        .build()?;
    let pagers = [
        Pager::Zswap(Pages::Small),
        Pager::Zswap(Pages::Huge),
        Pager::Swap(Pages::Small),
        Pager::Swap(Pages::Huge),
        Pager::Ebb("lc", "lz4"),
        Pager::Ebb("lc", "zstd"),
        Pager::Ebb("be", "lz4"),
    ];
    let [zswap, huge_zswap, swap, huge_swap, ebb, zstd, best_effort] = bench
        .once()
        .interleave(pagers, |pager, _| load.run(pager, &image))?;

    let row = |what, unit, value: fn(&Traffic) -> f64, label, [small, huge]: [&[Traffic]; 2]| {
        let mut kernel = [("4 KiB", small), ("huge", huge)]
            .map(|(size, runs)| Series::of(format!("{label}, {size} pages"), runs, value));
        kernel.sort_by(|a, b| a.median().total_cmp(&b.median()));
        let [better, worse] = kernel;
        let pair = [Series::of("Ebb, lc", &ebb, value), better];
        Row::ratio(format!("Redis: {what}, against {label}"), unit, pair)
            .beside(worse)
            .beside(Series::of("Ebb, lc, zstd", &zstd, value))
            .beside(Series::of("Ebb, be", &best_effort, value))
    };
    let writes = |label, runs| row("writes", "MiB", |run| run.written_mib, label, runs);
    let waits = |label, runs| row("waits", "reads", |run| run.waiting_reads, label, runs);
    let pool = [
        Series::of("taken", &zswap, |run| run.zswap_mib),
        Series::of("charged to the cgroup", &zswap, |run| run.zswap_charged_mib),
    ];
    Ok(Findings {
        rows: vec![
            writes("kernel swap", [&swap, &huge_swap]).at_most(0.3),
            writes("zswap", [&zswap, &huge_zswap]).at_most(0.7),
            waits("kernel swap", [&swap, &huge_swap]).at_most(0.7),
            waits("zswap", [&zswap, &huge_zswap]).at_most(0.7),
            Row::ratio("Redis: zswap's pool, 4 KiB pages", "MiB", pool),
        ],
        method: format!(
            "One run each, in an emulated Linux 6.1 host. A {GUEST_MIB} MiB guest, its pager and what \
             QEMU takes after starting share one cgroup of {total_mib} MiB; Ebb's `--ram` is \
             {RESERVE_MIB} MiB less. zswap has Debian's defaults. The kernel runs with and without huge \
             pages, and the better counts. Redis loads {keys} values, each 1,000 \
             bytes of English, and serves {requests} Zipf requests, a tenth of them writes. Writes are \
             the disk's count from the load on, and waits count from the requests on. They are the \
             kernel's major faults; for zswap, an estimate: the share of them that its disk has of \
             its swap-ins; for Ebb, every fault on a page from the disk, even one already being read."
        ),
    })
}

impl Load {
    fn run(self, pager: Pager, image: &Image) -> Result<Traffic> {
        let (mut host, qemu) = boot_host(image)?;
        let huge_pages = match pager {
            Pager::Swap(Pages::Huge) | Pager::Zswap(Pages::Huge) => "madvise",
            _ => "never",
        };
        host.run(&format!(
            "echo {huge_pages} > /sys/kernel/mm/transparent_hugepage/enabled"
        ))?;
        let group = host.confine(&format!("{}M", self.total_mib))?;
        let prefix = self.start_pager(&mut host, pager)?;
        // QEMU joins the cgroup when it has set itself up, and what it took until then stays outside.
        host.run(&format!(
            "cd /tmp; mkfifo in out monitor.in monitor.out; exec 3<>in 4<>out
             (echo 0 > {CGROUPS}/cgroup.procs
              {prefix} {qemu} -S -monitor pipe:monitor <&3; echo @ebb ended; sleep 1000) >&4 2>>log &
             echo info status > monitor.in; grep -q paused monitor.out
             pidof {QEMU} > {group}/cgroup.procs && echo cont > monitor.in"
        ))?;
        await_guest(&mut host, "ready")?;
        in_guest(
            &mut host,
            "redis-server --save \"\" --daemonize yes; until redis-cli -x set corpus </corpus; do sleep 1; done",
        )?;

        let start = Counters::read(&mut host)?;
        self.work(&mut host, "load")?;
        let loaded = Counters::read(&mut host)?;
        self.work(&mut host, "serve")?;
        let end = Counters::read(&mut host)?;
        ensure!(
            (end.zswap_stores > 0) == matches!(pager, Pager::Zswap(_)),
            "the trial is void: zswap stored {} pages",
            end.zswap_stores
        );
        let zswap_kib = host.count("/proc/meminfo", "Zswap:")?;
        let zswap_charged_bytes = host.count(&format!("{group}/memory.stat"), "zswap")?;
        Ok(Traffic {
            written_mib: ((end.written_sectors - start.written_sectors) * SECTOR_BYTES) as f64
                / MIB as f64,
            waiting_reads: end.waiting_reads_since(&loaded, pager),
            zswap_mib: zswap_kib as f64 / 1024.0,
            zswap_charged_mib: zswap_charged_bytes as f64 / MIB as f64,
        })
    }

    /// Returns what goes in front of QEMU.
    fn start_pager(self, host: &mut EmulatedHost, pager: Pager) -> Result<String> {
        if let Pager::Ebb(class, codec) = pager {
            let ram_mib = self.total_mib - RESERVE_MIB;
            host.run("ip link set lo up")?;
            host.serve(&format!(
                "--ram {ram_mib}M --codec {codec} --metrics {METRICS}"
            ))?;
            return Ok(format!("ebb run --class {class} --"));
        }
        let has_zswap = u8::from(matches!(pager, Pager::Zswap(_)));
        host.run(&format!(
            "set -e; echo {has_zswap} > /sys/module/zswap/parameters/enabled
             echo 0 > /sys/block/vda/queue/rotational; mkswap {DISK}; swapon {DISK}"
        ))?;
        Ok(String::new())
    }

    fn work(self, host: &mut EmulatedHost, phase: &str) -> Result<()> {
        let Self { keys, requests, .. } = self;
        let script =
            format!("redis-cli --eval /workload.lua , {phase} {keys} {requests} | grep -x done");
        in_guest(host, &script)
    }
}

/// Returns the host, and the command that boots `image` in it.
fn boot_host(image: &Image) -> Result<(EmulatedHost, String)> {
    let mut files = EmulatedHost::with_qemu(EmulatedHost::files(KernelSeries::V6_1Full)?)?;
    files = files.file(LINUX_LOADER, fs::read(LINUX_LOADER)?);
    let mut qemu = format!("{QEMU} -m {GUEST_MIB} -L /usr/share/qemu -bios qboot.rom");
    for word in image.qemu_args(Accel::Kvm, 1) {
        let word = word.to_str().context("a path is not UTF-8")?;
        if word.starts_with('/') {
            let copy = format!("/guest{word}");
            qemu += &format!(" '{copy}'");
            files = files.file(copy, fs::read(word)?);
        } else {
            qemu += &format!(" '{word}'");
        }
    }
    Ok((EmulatedHost::boot(files, HOST_MIB)?, qemu))
}

/// Runs one line, with no single quotes, in the guest's shell.
fn in_guest(host: &mut EmulatedHost, script: &str) -> Result<()> {
    host.run(&format!("echo '{script}' > /tmp/in"))?;
    await_guest(host, "status 0").with_context(|| format!("running `{script}`"))
}

/// The guest's marks are taken off its lines, since the host's own shell uses the same.
fn await_guest(host: &mut EmulatedHost, mark: &str) -> Result<()> {
    let said = host.run(
        "while read -r line; do echo \"${line#@ebb }\"; case $line in @ebb*) break; esac; done < /tmp/out",
    )?;
    ensure!(
        said.ends_with(mark),
        "the guest said: {said}\n{}",
        host.run("tail /tmp/log; dmesg | tail")?
    );
    Ok(())
}

struct Counters {
    ebb_waits: u64,
    written_sectors: u64,
    major_faults: u64,
    disk_swap_ins: u64,
    zswap_loads: u64,
    zswap_stores: u64,
}

impl Counters {
    fn read(host: &mut EmulatedHost) -> Result<Self> {
        let disk = host.run("cat /sys/block/vda/stat")?;
        let field = |index| {
            anyhow::Ok(
                disk.split_whitespace()
                    .nth(index)
                    .unwrap_or_default()
                    .parse()?,
            )
        };
        let ebb_waits = host.run(&format!(
            "wget -qO- http://{METRICS}/metrics 2>/dev/null |
             awk '/^ebb_fault_latency_seconds_count.*ssd/ {{ sum += $2 }} END {{ print sum + 0 }}'"
        ))?;
        let mut vmstat = |key| host.count("/proc/vmstat", key);
        Ok(Self {
            ebb_waits: ebb_waits.parse()?,
            written_sectors: field(6)?,
            major_faults: vmstat("pgmajfault")?,
            disk_swap_ins: vmstat("pswpin")?,
            zswap_loads: vmstat("zswpin")?,
            zswap_stores: vmstat("zswpout")?,
        })
    }

    fn waiting_reads_since(&self, earlier: &Self, pager: Pager) -> f64 {
        let growth = |counter: fn(&Self) -> u64| (counter(self) - counter(earlier)) as f64;
        let from_disk = growth(|now| now.disk_swap_ins);
        let disk_share = from_disk / (from_disk + growth(|now| now.zswap_loads));
        match pager {
            Pager::Ebb(..) => growth(|now| now.ebb_waits),
            Pager::Swap(_) | Pager::Zswap(_) => growth(|now| now.major_faults) * disk_share,
        }
    }
}
