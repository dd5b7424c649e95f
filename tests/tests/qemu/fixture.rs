//! A daemon, and QEMUs with monitors. They are emulated, since not every KVM can save a vCPU's state.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};
use ebb_images::Accel;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, LinuxGuest, Qmp, Ram, wait_for};
use serde_json::{Value, json};

pub const SWEEP: Job = Job::new(Workload::Sweep);

/// The KVM guest's limit, which leaves over 80% of it evicted.
pub const LIMIT_BYTES: u64 = 8 * MIB;
pub const GUEST_MIB: u64 = 48;

/// The most that it may take at any moment.
pub const PEAK_BYTES: u64 = LIMIT_BYTES * 11 / 10;

const LINUX_LIMIT: &str = "64M";

pub struct Host {
    pub daemon: Daemon,
}

impl Host {
    pub fn new() -> Result<Self> {
        let daemon = Daemon::with_ssd(&["--pool", "0"])?;
        Ok(Self { daemon })
    }

    /// QEMU with the KVM guest and a monitor, without Ebb.
    pub fn plain_qemu(&self, name: &str, args: &[&str]) -> Command {
        let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
        qemu.args(["-m", &GUEST_MIB.to_string()]).args(args);
        qemu.args(Qmp::args(&self.daemon.path(name)));
        qemu
    }

    /// The same under a limit.
    pub fn limited_qemu(&self, name: &str, args: &[&str]) -> Command {
        let flags = ["--name", name, "--limit", &LIMIT_BYTES.to_string()];
        self.daemon.run(&flags, &self.plain_qemu(name, args))
    }

    /// Boots that, and fills it.
    pub fn evicted_guest(&self, name: &str, args: &[&str]) -> Result<(KvmGuest, Qmp)> {
        let guest = KvmGuest::boot(self.limited_qemu(name, args))?.filled(Content::Mix)?;
        self.check_evicted(name, &guest.ram()?)?;
        Ok((guest, self.monitor(name)?))
    }

    /// Checks that the KVM guest settles under its limit, with the rest of it stored.
    pub fn check_evicted(&self, name: &str, ram: &Ram) -> Result<()> {
        ram.wait_until_within(LIMIT_BYTES)?;
        let vm = self.daemon.vm(name)?;
        ensure!(vm.stored_bytes.total() > 32 * MIB, "{vm:?}");
        Ok(())
    }

    /// Linux as the VM `linux`, under a limit, with one virtio driver.
    pub fn linux(&self, driver: &str, args: &[&str]) -> Result<(LinuxGuest, Qmp)> {
        let image = LinuxGuest::initramfs()?.virtio(driver)?.build()?;
        let mut qemu = LinuxGuest::qemu(&image, 1);
        qemu.args(args).args(Qmp::args(&self.daemon.path("linux")));
        let flags = ["--name", "linux", "--limit", LINUX_LIMIT];
        let guest = LinuxGuest::boot(self.daemon.run(&flags, &qemu))?;
        Ok((guest, self.monitor("linux")?))
    }

    /// An empty file to use as a disk.
    pub fn image(&self, name: &str, mib: u64) -> Result<PathBuf> {
        let path = self.daemon.path(name);
        File::create(&path)?.set_len(mib * MIB)?;
        Ok(path)
    }

    pub fn monitor(&self, name: &str) -> Result<Qmp> {
        Qmp::connect_when_ready(&self.daemon.path(name))
    }
}

pub fn enable(qmp: &mut Qmp, capability: &str) -> Result<Value> {
    let capabilities = json!({"capabilities": [{"capability": capability, "state": true}]});
    qmp.execute("migrate-set-capabilities", capabilities)
}

/// Waits for a migration's end, and returns whether it succeeded.
pub fn has_succeeded(qmp: &mut Qmp) -> Result<bool> {
    wait_for("the migration ends", || {
        let status = ask(qmp, "query-migrate")?["status"].take();
        Ok((status == "completed" || status == "failed").then(|| status == "completed"))
    })
}

/// Runs a command that takes no arguments.
pub fn ask(qmp: &mut Qmp, command: &str) -> Result<Value> {
    qmp.execute(command, json!({}))
}

/// Runs a command of the human monitor, which prints something only if it fails.
pub fn tell(qmp: &mut Qmp, line: &str) -> Result<()> {
    let said = qmp.execute("human-monitor-command", json!({"command-line": line}))?;
    ensure!(said == "", "`{line}` said {said}");
    Ok(())
}

/// Prints the random seed over and over. It is a byte short of a mebibyte, so no two pages are equal.
fn content(mib: u64) -> String {
    format!("{{ cat $(yes seed | head -n {mib}); head -c {mib} seed; }}")
}

/// Fills a file in the Linux guest's RAM.
pub fn write_file(guest: &mut LinuxGuest, name: &str, mib: u64) -> Result<()> {
    guest.run(&format!(
        "cd /tmp; [ -e seed ] || head -c 1048575 /dev/urandom > seed
         {} > {name}",
        content(mib)
    ))?;
    Ok(())
}

/// The script that checks such a file.
pub fn check_file(name: &str, mib: u64) -> String {
    let content = content(mib);
    format!("cd /tmp; [ \"$({content} | md5sum)\" = \"$(md5sum < {name})\" ]")
}

/// Has the Linux guest put files first in memory that is added, and be able to give it up again.
pub const ONLINE_AS_MOVABLE: &str =
    "echo online_movable > /sys/devices/system/memory/auto_online_blocks";
