//! Redis in a Linux guest that has half its RAM, inside an emulated host with cgroups and zswap.

use std::fs;

use anyhow::{Result, ensure};
use ebb_images::QEMU;
use ebb_images::linux::Image;
use ebb_tests::MIB;
use ebb_tests::emulated_host::{CGROUPS, EmulatedHost};
use ebb_tests::guest::LinuxGuest;

use super::Findings;
use crate::bench::Bench;
use crate::nested::{self, NestedGuest, Traffic};
use crate::row::{Row, Series};

const GUEST_MIB: u64 = 256;
const HOST_MIB: u64 = 768;
/// What `--ram` leaves of the cgroup for the daemon, its page map and QEMU's own growth.
const RESERVE_MIB: u64 = 16;

/// English text that every Debian and Ubuntu machine has.
const CORPUS: &str = "/usr/share/common-licenses/GPL-3";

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

#[derive(Clone, Copy, PartialEq)]
enum Pager {
    Ebb,
    Swap,
    Zswap,
}

#[derive(Clone, Copy)]
struct Load {
    total_mib: u64,
    keys: u64,
    requests: u64,
}

struct Outcome {
    written_mib: f64,
    waits: f64,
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
    let pagers = [Pager::Zswap, Pager::Swap, Pager::Ebb];
    let [zswap, swap, ebb] = bench
        .once()
        .interleave(pagers, |pager, _| load.run(pager, &image))?;

    let row = |what, unit, value: fn(&Outcome) -> f64, label, kernel: &[Outcome]| {
        let pair = [
            Series::of("Ebb", &ebb, value),
            Series::of(label, kernel, value),
        ];
        Row::ratio(format!("Redis: {what}, against {label}"), unit, pair)
    };
    let writes = |label, runs| row("writes", "MiB", |run| run.written_mib, label, runs);
    let waits = |label, runs| row("waits", "reads", |run| run.waits, label, runs);
    let pool = [
        Series::of("taken", &zswap, |run| run.zswap_mib),
        Series::of("charged to the cgroup", &zswap, |run| run.zswap_charged_mib),
    ];
    Ok(Findings {
        rows: vec![
            writes("kernel swap", &swap).at_most(0.3),
            writes("zswap", &zswap).at_most(0.7),
            waits("kernel swap", &swap).at_most(0.7),
            waits("zswap", &zswap).at_most(0.7),
            Row::ratio("Redis: zswap's pool", "MiB", pool),
        ],
        method: format!(
            "One run each, in an emulated Linux 6.12 host. A {GUEST_MIB} MiB guest, its pager and what \
             QEMU takes after starting share one cgroup of {total_mib} MiB. Ebb's `--ram` is \
             {RESERVE_MIB} MiB less, and its other settings are the defaults. The kernel has 4 KiB \
             pages, and zswap has zstd, zsmalloc and no bound but the cgroup. Redis loads {keys} \
             values, each 1,000 bytes of English, and serves {requests} Zipf requests, a tenth of them \
             writes. Writes count from the load on, and waits from the requests on. {}",
            Traffic::METHOD
        ),
    })
}

impl Load {
    fn run(self, pager: Pager, image: &Image) -> Result<Outcome> {
        let (files, qemu) = nested::host_files(image, GUEST_MIB)?;
        // This kernel's zswap would send huge pages to the disk.
        let host = &mut EmulatedHost::boot_with(files, HOST_MIB, "", "transparent_hugepage=never")?;
        Traffic::start_counting(host)?;
        let group = host.confine(&format!("{}M", self.total_mib))?;
        let prefix = self.start_pager(host, pager)?;
        let guest = start_guest(host, &format!("{prefix} {qemu}"), &group)?;
        guest.run(
            host,
            "redis-server --save \"\" --daemonize yes; until redis-cli -x set corpus </corpus; do sleep 1; done",
        )?;

        let start = Traffic::read(host)?;
        guest.run(host, &self.script("load"))?;
        let loaded = Traffic::read(host)?;
        guest.run(host, &self.script("serve"))?;
        let end = Traffic::read(host)?;
        let zswap_stores = host.count("/proc/vmstat", "zswpout")?;
        ensure!(
            (zswap_stores > 0) == (pager == Pager::Zswap),
            "the trial is void: zswap stored {zswap_stores} pages"
        );
        let zswap_kib = host.count("/proc/meminfo", "Zswap:")?;
        let zswap_charged_bytes = host.count(&format!("{group}/memory.stat"), "zswap")?;
        Ok(Outcome {
            written_mib: (end - start).written_mib(),
            waits: (end - loaded).disk_waits as f64,
            zswap_mib: zswap_kib as f64 / 1024.0,
            zswap_charged_mib: zswap_charged_bytes as f64 / MIB as f64,
        })
    }

    /// Returns what goes in front of QEMU.
    fn start_pager(self, host: &mut EmulatedHost, pager: Pager) -> Result<&'static str> {
        if pager == Pager::Ebb {
            nested::serve_ebb(host, &format!("--ram {}M", self.total_mib - RESERVE_MIB))?;
            return Ok("ebb run --");
        }
        if pager == Pager::Zswap {
            nested::turn_on_zswap(host)?;
        }
        nested::turn_on_swap(host).map(|()| "")
    }

    fn script(self, phase: &str) -> String {
        let Self { keys, requests, .. } = self;
        format!("redis-cli --eval /workload.lua , {phase} {keys} {requests} | grep -x done")
    }
}

/// QEMU joins the cgroup when it has set itself up, and what it took until then stays outside.
fn start_guest(host: &mut EmulatedHost, qemu: &str, group: &str) -> Result<NestedGuest> {
    host.run("cd /tmp; mkfifo monitor.in monitor.out")?;
    let script = format!("echo 0 > {CGROUPS}/cgroup.procs; {qemu} -S -monitor pipe:monitor");
    let guest = NestedGuest::start(host, 0, &script)?;
    host.run(&format!(
        "cd /tmp; echo info status > monitor.in; grep -q paused monitor.out
         pidof {QEMU} > {group}/cgroup.procs && echo cont > monitor.in"
    ))?;
    guest.expect(host, "ready").map(|()| guest)
}
