//! The KVM guest, and its driver.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process;
use std::time::Duration;

use anyhow::{Context, Result};
use ebb_images::Accel;
use ebb_images::kvm::{self, Command, Content, Depth, Job, MAX_CPUS, Refusal, Reply, Workload};
use ebb_tests::guest::{KvmGuest, Qmp, TIMEOUT, wait_until, wrap};
use ebb_tests::needs::Need;
use ebb_tests::require;
use serde_json::json;

use crate::{MIB, with_memfd};

fn checks_itself(command: process::Command, cpus: usize) -> Result<()> {
    use Workload::{Collide, Permutation, Stride, Sweep, Uniform, Zipf};
    let mut guest = KvmGuest::boot(command)?;
    for &content in Content::ALL {
        let fill = Job::fill(content).pages(0..1001).cpus(cpus);
        assert_eq!(guest.run(fill)?.ops, 1001);
        for workload in [Sweep, Stride, Uniform, Zipf, Permutation, Collide] {
            let job = Job::new(workload).pages(0..1001).cpus(cpus);
            let report = guest.run(job.write_percent(50))?;
            let visitors = if workload == Collide { cpus as u64 } else { 1 };
            assert_eq!(report.ops, 1001 * visitors);
            assert!(report.p50 <= report.p99);
        }
    }
    guest.start(Command::Idle(Duration::from_millis(20)))?;
    assert_eq!(guest.finish()?.ops, 0);
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn its_workloads_run_with_interrupts_on() -> Result<()> {
    const INTERRUPT_FLAG: u64 = 1 << 9;
    require!(Need::Qemu);
    let (folder, mut qemu) = (tempfile::tempdir()?, KvmGuest::qemu(Accel::Tcg, 1));
    qemu.args(["-m", "24M"])
        .args(Qmp::args(&folder.path().join("qmp")));
    let mut guest = KvmGuest::boot(qemu)?;
    let mut qmp = Qmp::connect(&folder.path().join("qmp"))?;
    guest.start(Job::new(Workload::Sweep).lasting(TIMEOUT))?;
    let mut registers = String::new();
    wait_until("it is in ring 3", || {
        let command = json!({"command-line": "info registers"});
        registers = qmp.execute("human-monitor-command", command)?.to_string();
        Ok(registers.contains("CPL=3"))
    })?;
    let flags = registers.split_once("RFL=").context("no flags")?.1;
    assert_ne!(u64::from_str_radix(&flags[..8], 16)? & INTERRUPT_FLAG, 0);
    Ok(())
}

#[test]
fn it_checks_itself_under_the_test_vmm() -> Result<()> {
    require!(Need::Kvm);
    checks_itself(KvmGuest::test_vmm(32, MAX_CPUS), MAX_CPUS)
}

#[test]
fn it_checks_itself_under_qemu() -> Result<()> {
    require!(Need::Kvm, Need::Qemu);
    checks_itself(with_memfd(KvmGuest::qemu(Accel::Kvm, 2), 32), 2)
}

#[test]
fn it_checks_itself_when_emulated() -> Result<()> {
    require!(Need::Qemu);
    checks_itself(with_memfd(KvmGuest::qemu(Accel::Tcg, 3), 32), 3)
}

/// cloud-hypervisor takes serial input only from a terminal, so the guest gets a script.
#[test]
fn it_checks_itself_under_cloud_hypervisor() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor);
    let jobs = [Job::fill(Content::Mix), Job::new(Workload::Sweep)];
    let mut command = process::Command::new("cloud-hypervisor");
    command.args(["--cpus", "boot=2", "--memory", "size=64M,shared=on"]);
    command.args(["--serial", "tty", "--console", "off", "--cmdline"]);
    command.arg(kvm::script(&jobs.map(|job| job.cpus(2).into())));
    command.arg("--kernel").arg(KvmGuest::elf());
    let mut guest = KvmGuest::boot(command)?;
    for _ in jobs {
        assert_eq!(guest.finish()?.ops, guest.pages());
    }
    Ok(())
}

#[test]
fn it_runs_the_script_on_its_command_line() -> Result<()> {
    require!(Need::Qemu);
    let fill = Job::fill(Content::Text).pages(0..5);
    let mut qemu = with_memfd(KvmGuest::qemu(Accel::Tcg, 1), 32);
    qemu.args(["-append", &kvm::script(&[fill.into(), Command::Exit])]);
    let mut guest = KvmGuest::boot(qemu)?;
    assert_eq!(guest.finish()?.ops, 5);
    assert_eq!(guest.reply()?, Reply::Bye);
    Ok(())
}

#[test]
fn it_notices_a_flipped_bit_and_a_stale_page() -> Result<()> {
    require!(Need::Qemu);
    let mut guest = KvmGuest::boot(with_memfd(KvmGuest::qemu(Accel::Tcg, 1), 32))?;
    let (ram, address) = (guest.ram()?, guest.locate(7)?.address);
    let sweep = Job::new(Workload::Sweep).pages(0..16);
    guest.run(Job::fill(Content::Text).pages(0..16))?;

    let mut page = [0; 4096];
    ram.file().read_exact_at(&mut page, address)?;
    ram.file().write_all_at(&[page[4095] ^ 1], address + 4095)?;
    assert!(guest.run(sweep).is_err());
    guest.start(sweep.write_percent(100))?;
    let report = guest.report()?;
    let damage = report.damage.unwrap();
    assert_eq!((report.errors, damage.page, damage.offset), (1, 7, 4088));
    assert_eq!(damage.expected ^ damage.found, 1 << 56);

    guest.run(sweep)?;
    ram.file().write_all_at(&page, address)?;
    guest.start(sweep.depth(Depth::Word))?;
    assert_eq!(guest.report()?.damage.unwrap().page, 7);
    Ok(())
}

#[test]
fn it_refuses_what_it_cannot_do_and_goes_on() -> Result<()> {
    require!(Need::Qemu);
    let mut guest = KvmGuest::boot(with_memfd(KvmGuest::qemu(Accel::Tcg, 1), 32))?;
    let sweep = Job::new(Workload::Sweep);
    guest.console().send("dance")?;
    guest.start(sweep.pages(0..guest.pages() + 1))?;
    guest.start(sweep.cpus(MAX_CPUS + 1))?;
    for reason in [Refusal::Syntax, Refusal::Range, Refusal::Cpus] {
        assert_eq!(guest.reply()?, Reply::Refused(reason));
    }
    assert_eq!(guest.run(sweep.ops(9))?.ops, 9);
    Ok(())
}

#[test]
fn thinking_uses_up_a_timed_job() -> Result<()> {
    require!(Need::Qemu);
    let mut guest = KvmGuest::boot(with_memfd(KvmGuest::qemu(Accel::Tcg, 1), 32))?;
    let job = Job::new(Workload::Uniform).lasting(Duration::from_millis(50));
    assert!(guest.run(job.think(Duration::from_millis(10)))?.ops <= 6);
    Ok(())
}

#[test]
fn a_guest_of_256_gib_stays_sparse() -> Result<()> {
    require!(Need::Kvm);
    let mut guest = KvmGuest::boot(KvmGuest::test_vmm(256 << 10, 2))?;
    let last = guest.pages() - 1024..guest.pages();
    assert!(guest.locate(last.start)?.address > 256 << 30);
    guest.run(Job::fill(Content::Random).pages(last.clone()))?;
    guest.run(Job::new(Workload::Sweep).pages(last).cpus(2))?;
    assert!((4 * MIB..32 * MIB).contains(&guest.ram()?.allocated_bytes()?));
    Ok(())
}

#[test]
fn its_vcpus_sleep_when_it_is_idle() -> Result<()> {
    require!(Need::Kvm);
    let mut guest = KvmGuest::boot(KvmGuest::test_vmm(32, 4))?;
    guest.run(Job::fill(Content::Same).cpus(4))?;
    let threads = format!("/proc/{}/task", guest.vmm_pid()?);
    wait_until("no thread runs", || {
        for thread in fs::read_dir(&threads)? {
            if fs::read_to_string(thread?.path().join("status"))?.contains("(running)") {
                return Ok(false);
            }
        }
        Ok(true)
    })
}

#[test]
fn the_driver_finds_a_wrapped_vmm_and_ends_it() -> Result<()> {
    require!(Need::Qemu);
    let mut timeout = process::Command::new("timeout");
    timeout.arg("600");
    let qemu = with_memfd(KvmGuest::qemu(Accel::Tcg, 1), 32);
    let mut guest = KvmGuest::boot(wrap(timeout, &qemu))?;
    let pid = guest.vmm_pid()?;
    assert_ne!(pid, guest.console().pid());

    guest.set_timeout(Duration::from_millis(10));
    assert!(guest.reply().unwrap_err().to_string().contains("in time"));
    drop(guest);
    assert!(!Path::new(&format!("/proc/{pid}")).exists());
    Ok(())
}

#[test]
fn the_driver_quotes_a_vmm_that_fails_to_start() -> Result<()> {
    require!(Need::Qemu);
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.arg("-no-such-flag");
    let error = KvmGuest::boot(qemu).err().unwrap();
    assert!(error.to_string().contains("-no-such-flag"), "{error}");
    Ok(())
}
