//! What an operator's everyday commands cost under Ebb, against plain QEMU.

use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_images::Accel;
use ebb_images::kvm::{Content, PAGE_BYTES, Workload};
use ebb_images::linux::KERNEL_ARGS;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, LinuxGuest, Qmp, migration, wait_until};
use ebb_tests::{MIB, procfs};
use serde_json::{Value, json};

use super::Findings;
use crate::bench::{Bench, time};
use crate::fixture::{Shape, VM, ensure_nearly_all, serve};
use crate::row::{Row, Series};

const PLAIN: &str = "plain QEMU";

/// The flags of `ebb run`, or none for a QEMU without it.
type Side<'a> = Option<&'a [&'a str]>;

/// `qemu` with a monitor, under Ebb or not.
fn on(side: Side, daemon: &Daemon, name: &str, mut qemu: Command) -> Command {
    qemu.args(Qmp::args(&daemon.path(name)));
    match side {
        Some(qos) => daemon.run(&[&["--name", name], qos].concat(), &qemu),
        None => qemu,
    }
}

fn monitor(daemon: &Daemon, name: &str) -> Result<Qmp> {
    Qmp::connect_when_ready(&daemon.path(name))
}

fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

pub fn migration(bench: &Bench) -> Result<Findings> {
    let shape = Shape::of_mib(bench.scale(128, 32));
    let (limit, most) = (format!("{}M", shape.mib * 3 / 4), 8 * shape.bytes());
    let mut rows = Vec::new();
    for (order, workload) in [
        ("in order", Workload::Sweep),
        ("at random", Workload::Uniform),
    ] {
        let sides: [Side; 3] = [Some(&[]), Some(&["--limit", &limit]), None];
        let [free, limited, plain] = bench.interleave(sides, |side, seed| {
            let (daemon, mut qemu) = (serve(1024, &[])?, KvmGuest::qemu(Accel::Kvm, 1));
            qemu.args(["-m", &shape.ram_mib().to_string()]);
            let mut guest = KvmGuest::boot(on(side, &daemon, VM, qemu))?;
            guest.run(shape.fill(Content::Random).seed(seed))?;
            guest.start(shape.touch(workload).lasting(Duration::from_secs(3600)))?;
            thread::sleep(Duration::from_secs(bench.scale(3, 1)));
            migration::send(&mut monitor(&daemon, VM)?, 32 * MIB, most)
        })?;
        let series = |label: &str, trials: &[migration::Sent]| {
            let converged = trials.iter().filter(|it| it.has_converged).count();
            let label = format!("{label}, {converged} of {} converged", trials.len());
            Series::of(label, trials, |it| mib(it.bytes))
        };
        for (case, trials) in [
            ("no limit", free),
            (&format!("a limit of {limit}"), limited),
        ] {
            let title = format!("Live migration of a guest that reads {order}, with {case}");
            let pair = [series("Ebb", &trials), series(PLAIN, &plain)];
            rows.push(Row::ratio(title, "MiB sent", pair).at_most(1.1));
        }
    }
    let method = format!(
        "A KVM guest keeps reading {} MiB of incompressible pages, and is migrated at 32 MiB/s with the \
         default downtime. The count ends when QEMU stops the guest, and includes what is left then. A \
         migration that has sent {} MiB has not converged.",
        shape.mib,
        most / MIB
    );
    Ok(Findings { rows, method })
}

/// One save or restore.
#[derive(Clone, Copy)]
struct Transfer {
    time: Duration,
    peak_bytes: u64,
}

fn transfer(
    side: Side,
    daemon: &Daemon,
    name: &str,
    guest: &KvmGuest,
    request: (&str, Value),
) -> Result<Transfer> {
    let (mut qmp, pid) = (monitor(daemon, name)?, guest.vmm_pid()?);
    let mut work = || {
        time(|| {
            qmp.execute(request.0, request.1.clone())?;
            wait_until("it is transferred", || {
                let state = qmp.execute("query-migrate", json!({}))?;
                ensure!(state["status"] != "failed", "{state}");
                Ok(state["status"] == "completed")
            })
        })
    };
    let (time, shared_bytes) = match side {
        Some(_) => guest.ram()?.peak_during(work)?,
        None => (work()?, 0),
    };
    let private = |pid| procfs::bytes(&format!("/proc/{pid}/status"), "RssAnon");
    let daemon_bytes = side.map_or(Ok(0), |_| private(daemon.pid()?))?;
    let peak_bytes = shared_bytes + private(pid)? + daemon_bytes;
    Ok(Transfer { time, peak_bytes })
}

pub fn save_and_restore(bench: &Bench) -> Result<Findings> {
    let (used, size_mib) = (Shape::of_mib(bench.scale(128, 16)), bench.scale(4096, 256));
    let memfd = format!("memory-backend-memfd,id=pc.ram,size={size_mib}M");
    let qemu = |has_memfd: bool, args: &[&str]| {
        let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
        qemu.args(["-m", &size_mib.to_string()]).args(args);
        if has_memfd {
            qemu.args(["-machine", "memory-backend=pc.ram", "-object", &memfd]);
        }
        qemu
    };
    let sides: [(Side, bool); 3] = [(Some(&[]), false), (None, false), (None, true)];
    let [ebb, plain, shared] = bench.interleave(sides, |(side, has_memfd), seed| {
        let daemon = serve(2048, &["--ram", "1G"])?;
        let file = daemon.path("saved").display().to_string();
        let mut source = KvmGuest::boot(on(side, &daemon, "source", qemu(has_memfd, &[])))?;
        source.run(used.fill(Content::Random).seed(seed))?;
        let mut qmp = monitor(&daemon, "source")?;
        qmp.execute("stop", json!({}))?;
        qmp.execute(
            "migrate-set-parameters",
            json!({"max-bandwidth": 1_u64 << 40}),
        )?;
        drop(qmp);
        let request = ("migrate", json!({"uri": format!("exec:cat >'{file}'")}));
        let saved = transfer(side, &daemon, "source", &source, request)?;

        let mut target = source.destination(on(
            side,
            &daemon,
            VM,
            qemu(has_memfd, &["-incoming", "defer"]),
        ))?;
        drop(source);
        let request = (
            "migrate-incoming",
            json!({"uri": format!("exec:cat '{file}'")}),
        );
        let restored = transfer(side, &daemon, VM, &target, request)?;
        monitor(&daemon, VM)?.execute("cont", json!({}))?;
        target.run(used.touch(Workload::Sweep))?;
        Ok([saved, restored])
    })?;
    let mut rows = Vec::new();
    for (index, what) in ["Saving", "Restoring"].into_iter().enumerate() {
        let series = |label, trials: &[[Transfer; 2]]| {
            Series::of(label, trials, |it| it[index].time.as_secs_f64())
        };
        let pair = [series("Ebb", &ebb), series(PLAIN, &plain)];
        rows.push(
            Row::ratio(format!("{what} a guest that has touched little"), "s", pair)
                .at_most(2.0)
                .beside(series("plain QEMU on a memfd", &shared)),
        );
        let more = |(ebb, plain): (&[Transfer; 2], &[Transfer; 2])| {
            mib(ebb[index].peak_bytes) - mib(plain[index].peak_bytes)
        };
        let more = Series::plain("Ebb", &Vec::from_iter(ebb.iter().zip(&plain).map(more)));
        rows.push(
            Row::value(format!("{what} it: RAM beyond {PLAIN}'s"), "MiB", more).at_most(64.0),
        );
    }
    let method = format!(
        "A stopped, emulated guest of {size_mib} MiB that has filled {} MiB is migrated to a file, and from \
         there into a new QEMU. The budget is 1 GiB. RAM is the peak of the guest's memfd, and the private \
         memory of QEMU and the daemon at the end.",
        used.mib
    );
    Ok(Findings { rows, method })
}

struct Inflation {
    time: Duration,
    loaded_bytes: u64,
}

/// Has a Linux guest fill `mib` of its RAM and free that, and then takes as much with the balloon.
fn inflate(side: Side, mib: u64, evicts: bool, kernel_args: &str) -> Result<Inflation> {
    const KEPT_MIB: u64 = 160;
    let daemon = serve(2048, &[])?;
    let image = LinuxGuest::initramfs()?.virtio("virtio_balloon")?.build()?;
    let mut qemu = LinuxGuest::qemu(&image, 1);
    qemu.args([
        "-m",
        &(KEPT_MIB + mib).to_string(),
        "-device",
        "virtio-balloon",
    ]);
    qemu.args(["-append", &format!("{KERNEL_ARGS} {kernel_args}")]);
    let mut guest = LinuxGuest::boot(on(side, &daemon, VM, qemu))?;
    guest.run(&format!(
        "cd /tmp; head -c 1048575 /dev/urandom > seed; cat $(yes seed | head -n {mib}) > junk; rm junk"
    ))?;
    if evicts && side.is_some() {
        daemon.ebb(&["reclaim", VM])?;
        ensure_nearly_all(
            "the stored bytes",
            daemon.vm(VM)?.stored_bytes.total(),
            mib * MIB,
        )?;
        // The kernel's own pages come back first.
        guest.run("sleep 1")?;
    }
    let loaded_pages = || side.map_or(Ok(0), |_| daemon.vm(VM).map(|it| it.counts.loaded_pages));
    let (mut qmp, before) = (monitor(&daemon, VM)?, loaded_pages()?);
    let time = time(|| {
        qmp.execute("balloon", json!({"value": KEPT_MIB * MIB}))?;
        wait_until("the balloon has its size", || {
            Ok(qmp.execute("query-balloon", json!({}))?["actual"] == KEPT_MIB * MIB)
        })
    })?;
    let loaded_bytes = (loaded_pages()? - before) * PAGE_BYTES;
    Ok(Inflation { time, loaded_bytes })
}

pub fn balloon(bench: &Bench) -> Result<Findings> {
    let taken_mib = bench.scale(352, 32);
    let mut rows = Vec::new();
    for (case, evicts, kernel_args) in [
        ("resident memory", false, ""),
        ("evicted memory", true, ""),
        (
            "evicted memory, with `init_on_alloc=0`",
            true,
            "init_on_alloc=0",
        ),
    ] {
        let sides: [Side; 2] = [Some(&[]), None];
        let [ebb, plain] = bench.interleave(sides, |side, _| {
            inflate(side, taken_mib, evicts, kernel_args)
        })?;
        let seconds = |it: &Inflation| it.time.as_secs_f64();
        let pair = [
            Series::of("Ebb", &ebb, seconds)
                .noting("read", "MiB", &ebb, |it| Some(mib(it.loaded_bytes))),
            Series::of(PLAIN, &plain, seconds),
        ];
        rows.push(Row::ratio(format!("Inflating a balloon over {case}"), "s", pair).at_most(2.0));
    }
    let method = format!(
        "An emulated Debian kernel fills {taken_mib} MiB with a file and deletes it. The balloon then takes as \
         much. Plain QEMU's memory is always resident."
    );
    Ok(Findings { rows, method })
}
