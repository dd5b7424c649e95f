//! `ebb demo`: boots Linux under a limit, has it use far more, and checks its data.
//!
//! The daemon is a private one, as for `ebb run`, so its supervisor cleans up however this ends.

use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ebb_images::linux::{Image, Initramfs, Kernel, Series, Shell};
use ebb_images::{Accel, QEMU, console, find_program};
use ebb_protocol::control::{Action, VmStatus};
use ebb_protocol::userfault::Userfault;
use ebb_protocol::{Class, Qos, format_bytes};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::client::Daemons;
use crate::run::private;

const GUEST_BYTES: u64 = 256 << 20;
const LIMIT_BYTES: u64 = 32 << 20;
/// Beside a slow disk, a pool that sizes itself would take nearly all that the guest writes.
const POOL_BYTES: u64 = 48 << 20;

/// Each program that the demo needs, and the package that has it.
const PROGRAMS: [(&str, &str); 3] = [
    (QEMU, "qemu-system-x86"),
    ("busybox", "busybox-static"),
    ("xz", "xz-utils"),
];

/// Some nested hosts emulate a guest's kernel code, and Linux takes minutes to boot on their KVM.
const KVM_BOOT_TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(600);
const ROW_PERIOD: Duration = Duration::from_millis(500);

/// Writes files of text, program code and zeros, each shifted so that no two are alike. Each
/// one's checksum is taken while it is still hot.
const WRITE_FILES: &str = "
    set -e
    cd /tmp
    [ -e seed ] || { seq 200000; cat /bin/busybox /dev/zero; } | head -c 4194304 > seed
    for n in $files; do
        { seq $n; cat seed; } > $n
        md5sum $n >> sums
    done";
const FILES_EACH_TIME: u32 = 16;
const CHECK_FILES: &str = "cd /tmp && md5sum -c sums";

pub fn demo() -> Result<()> {
    check_programs()?;
    Userfault::new()?;
    let interrupted = Interrupted::watch()?;
    let outcome = with_own_daemon(&interrupted);
    // Ctrl-C ends QEMU too, and how that looked from here is of no interest.
    interrupted.check().and(outcome)
}

fn check_programs() -> Result<()> {
    let missing: Vec<&str> = PROGRAMS
        .into_iter()
        .filter(|(program, _)| find_program(program).is_none())
        .map(|(_, package)| package)
        .collect();
    ensure!(
        missing.is_empty(),
        "the demo needs more packages; run `apt-get install {}`",
        missing.join(" ")
    );
    Ok(())
}

fn with_own_daemon(interrupted: &Interrupted) -> Result<()> {
    say("Building a guest from this distribution's kernel, which is downloaded once.")?;
    let image = Initramfs::new(&Kernel::fetch(Series::default())?)?.build()?;
    let accel = choose_accel(&image);
    interrupted.check()?;
    let (socket, liveness_pipe) = private::start(&["--pool", &POOL_BYTES.to_string()])?;
    let outcome = Guest::boot(&image, accel, &socket, interrupted).and_then(Guest::perform);
    drop(liveness_pipe);
    let deadline = Instant::now() + Duration::from_secs(5);
    while socket.parent().is_some_and(Path::exists) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(10));
    }
    outcome
}

fn choose_accel(image: &Image) -> Accel {
    let kvm = File::options().read(true).write(true).open("/dev/kvm");
    let mut trial = Command::new(QEMU);
    trial.args(image.qemu_args(Accel::Kvm, 1));
    trial.args(["-m", &format!("{GUEST_BYTES}B")]);
    if kvm.is_ok() && Shell::boots_by(trial, Instant::now() + KVM_BOOT_TIMEOUT) {
        Accel::Kvm
    } else {
        Accel::Tcg
    }
}

struct Guest<'a> {
    shell: Shell,
    daemon: Daemons,
    interrupted: &'a Interrupted,
}

impl<'a> Guest<'a> {
    fn boot(
        image: &Image,
        accel: Accel,
        socket: &Path,
        interrupted: &'a Interrupted,
    ) -> Result<Self> {
        let (size, limit) = (format_bytes(GUEST_BYTES), format_bytes(LIMIT_BYTES));
        let how = match accel {
            Accel::Kvm => "on KVM",
            Accel::Tcg => "emulated, as KVM is missing or slow here",
        };
        say(&format!(
            "Booting Linux in QEMU ({how}) with {size} of memory and a limit of {limit}."
        ))?;
        let mut run = Command::new(env::current_exe()?);
        run.args(["run", "--name", "demo", "--socket"]).arg(socket);
        run.args(["--limit", &LIMIT_BYTES.to_string(), "--", QEMU]);
        run.args(image.qemu_args(accel, 1));
        run.args(["-m", &format!("{GUEST_BYTES}B")]);
        Ok(Self {
            shell: Shell::boot(run, Instant::now() + TIMEOUT)?,
            daemon: Daemons::find(Some(socket)),
            interrupted,
        })
    }

    fn perform(mut self) -> Result<()> {
        self.write_files(
            0,
            "The guest fills its memory. Cold pages go to a swap file, or to compressed RAM if that saves it time.",
        )?;
        let critical = Qos {
            class: Some(Class::Lc),
            ..Qos::default()
        };
        self.daemon.act(self.vm()?.name, Action::Set(critical))?;
        self.write_files(
            1,
            "Now it is latency-critical, so they go to compressed RAM first.",
        )?;
        let checked = self.watch("It reads everything back.", CHECK_FILES)?;
        let intact = checked.lines().filter(|line| line.ends_with("OK")).count();
        let vm = self.vm()?;
        self.shell.power_off(Instant::now() + TIMEOUT)?;

        let used_bytes = vm.resident_bytes + vm.stored_bytes.total();
        let cost_bytes = vm.resident_bytes + vm.pool_bytes;
        say(&format!(
            "\nAll {intact} files have the checksums that they were written with.\n\
             The guest used {} in {} of the host's RAM, compressed pages included.\n\
             RAM saved: {}",
            format_bytes(used_bytes),
            format_bytes(cost_bytes),
            format_bytes(used_bytes.saturating_sub(cost_bytes))
        ))
    }

    fn write_files(&mut self, round: u32, title: &str) -> Result<()> {
        let (first, last) = (round * FILES_EACH_TIME + 1, (round + 1) * FILES_EACH_TIME);
        let script = format!("files=$(seq {first} {last}){WRITE_FILES}");
        self.watch(title, &script).map(drop)
    }

    /// Runs a script in the guest, and shows where its pages are meanwhile. Returns its output.
    fn watch(&mut self, title: &str, script: &str) -> Result<String> {
        let heads = ["RESIDENT", "SAME-FILLED", "POOL", "SWAP FILE", "PAGED IN"];
        say(&format!("\n{title}\n{}", row(heads.map(String::from))))?;
        self.shell.start(script)?;
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let outcome = self.shell.finish(Instant::now() + ROW_PERIOD);
            self.interrupted.check()?;
            let output = match outcome {
                Err(console::Error::TimedOut { .. }) if Instant::now() < deadline => None,
                outcome => Some(outcome?),
            };
            say(&row(places(&self.vm()?)))?;
            match output {
                Some(output) if output.status == 0 => return Ok(output.text),
                Some(output) => bail!("the guest reports a failure:\n{}", output.text),
                None => {}
            }
        }
    }

    fn vm(&self) -> Result<VmStatus> {
        self.daemon.status()?.vms.pop().context("the VM has ended")
    }
}

fn places(vm: &VmStatus) -> [String; 5] {
    let stored = vm.stored_bytes;
    let loaded_bytes = vm.counts.loaded_pages * ebb_policy::PAGE_BYTES as u64;
    [
        vm.resident_bytes,
        stored.zero,
        stored.pool,
        stored.ssd,
        loaded_bytes,
    ]
    .map(format_bytes)
}

fn row(cells: [String; 5]) -> String {
    cells.map(|cell| format!("{cell:>13}")).concat()
}

fn say(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Turns the signals that would end the process into an error, so that everything is dropped.
struct Interrupted(Arc<AtomicBool>);

impl Interrupted {
    fn watch() -> io::Result<Self> {
        let flag = Arc::default();
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&flag))?;
        }
        Ok(Self(flag))
    }

    fn check(&self) -> Result<()> {
        ensure!(!self.0.load(Ordering::Relaxed), "interrupted");
        Ok(())
    }
}
