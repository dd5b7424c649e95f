//! When the host runs out of memory, best-effort VMs die first, and the largest of them first.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::{self, Content};
use ebb_images::{Accel, QEMU};
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::guest::{KvmGuest, wait_until, wrap};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{assert_says, built_program, require};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

use crate::on_own_thread;

fn file(guest: &KvmGuest, name: &str) -> Result<String> {
    Ok(format!("/proc/{}/{name}", guest.vmm_pid()?))
}

fn adjustment(guest: &KvmGuest) -> Result<i64> {
    Ok(fs::read_to_string(file(guest, "oom_score_adj")?)?
        .trim()
        .parse()?)
}

/// The pages by which the kernel ranks it. `oom_score` is the same, but too coarse for small guests.
fn badness(guest: &KvmGuest) -> Result<i64> {
    let sizes = fs::read_to_string(file(guest, "statm")?)?;
    let resident: i64 = sizes.split(' ').nth(1).context("no RSS")?.parse()?;
    let host = rustix::system::sysinfo();
    let total = (host.totalram + host.totalswap) * u64::from(host.mem_unit) / 4096;
    Ok(resident + adjustment(guest)? * i64::try_from(total / 1000)?)
}

#[test]
fn a_small_best_effort_vm_ranks_above_a_large_latency_critical_one() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::with_ssd(&[])?;
    let boot = |name, mib, class| {
        let vm = PagedVm::boot(&daemon, name, mib, &["--class", class])?;
        anyhow::Ok(vm.filled(Content::Random)?.guest)
    };
    let (db, batch) = (boot("db", 128, "lc")?, boot("batch", 16, "be")?);
    let chosen = boot("chosen", 16, "be")?;
    wait_until("it ranks higher", || Ok(badness(&batch)? > badness(&db)?))?;
    assert_eq!(adjustment(&db)?, 0);

    // The next daemon must tell the operator's value from its forerunner's.
    wait_until("it is adjusted", || Ok(adjustment(&chosen)? > 0))?;
    fs::write(file(&chosen, "oom_score_adj")?, "777")?;
    daemon.restart()?;
    daemon.ebb(&["set", "batch", "--class", "lc"])?;
    daemon.ebb(&["set", "db", "--class", "be"])?;
    wait_until("they have changed places", || {
        Ok(adjustment(&batch)? == 0 && adjustment(&db)? > 0)
    })?;
    daemon.ebb(&["detach", "db"])?;
    wait_until("it is as it was", || Ok(adjustment(&db)? == 0))?;
    assert_eq!(adjustment(&chosen)?, 777);
    Ok(())
}

/// The packaged service is root with no right to write other users' files.
#[test]
fn the_service_ranks_another_users_vm_or_says_that_it_cannot() -> Result<()> {
    require!(
        Need::Qemu,
        Need::Mounts,
        Need::Program("setpriv", "util-linux")
    );
    let daemon = on_own_thread(|| {
        remove_capability_from_bounding_set(CapabilitySet::DAC_OVERRIDE)?;
        Daemon::with_ssd(&[])
    })?;
    for folder in [daemon.socket().with_file_name(""), daemon.path("")] {
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    for (from, name) in [(&*built_program("ebb"), "ebb"), (KvmGuest::elf(), "guest")] {
        succeed(Command::new("install").arg(from).arg(daemon.path(name)))?;
    }
    let mut qemu = Command::new(QEMU);
    qemu.args(kvm::qemu_args(&daemon.path("guest"), Accel::Tcg, 1));
    let mut run = Command::new(daemon.path("ebb"));
    run.args(daemon.run(&[], qemu.args(["-m", "16M"])).get_args());
    // As under libvirt, the VMM has other mounts than the daemon.
    let boot = |preparation: &str| {
        let script = format!("{preparation} exec setpriv \"$@\"");
        let mut as_nobody = Command::new("unshare");
        as_nobody.args(["--mount", "sh", "-c", &script, "sh"]);
        as_nobody.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        as_nobody.args(["--inh-caps=+sys_ptrace", "--ambient-caps=+sys_ptrace"]);
        as_nobody.current_dir("/");
        KvmGuest::boot(wrap(as_nobody, &run))
    };
    let guest = boot("")?;
    wait_until("it is adjusted", || Ok(adjustment(&guest)? > 0))?;
    assert_eq!(fs::metadata(file(&guest, "oom_score_adj")?)?.uid(), 65534);
    assert_eq!(daemon.status()?.problems, []);

    // A container may mask the file, so that the VMM sends another.
    let _masked = boot("mount --bind /dev/null /proc/$$/oom_score_adj &&")?;
    assert_says(&daemon.problem("oom_score")?.cause, "Permission denied");
    Ok(())
}
