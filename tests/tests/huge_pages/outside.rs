//! An agent makes and splits huge pages as the plug-in does.

use anyhow::Result;
use ebb_images::Accel;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::VmDetails;
use ebb_tests::daemon::{Daemon, Rights};
use ebb_tests::guest::cloud_hypervisor::{CloudHypervisor, TERMINAL};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::{PagedVm, evict};
use ebb_tests::{MIB, assert_says, procfs, require};

use crate::leaving::discard_parts_of_blocks;
use crate::{GUEST_MIB, HUGE_BYTES, SWEEP, daemon, huge_guest, wait_for_huge_pages};

fn huge_under_agent(daemon: &Daemon) -> Result<PagedVm<'_>> {
    let vm = PagedVm::boot(daemon, "vm", GUEST_MIB, &["--outside"])?.filled(Content::Random)?;
    wait_for_huge_pages(&vm).map(|()| vm)
}

fn lacks(daemon: &Daemon) -> Result<Vec<String>> {
    let status = serde_json::from_str(&daemon.ebb(&["status", "--json"])?)?;
    let lacks = VmDetails::of_all(&status)?.remove(0).lacks;
    Ok(Vec::from_iter(lacks.into_iter().map(|lack| lack.what)))
}

#[test]
fn a_part_of_a_huge_page_leaves_or_is_discarded_with_or_without_privilege() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    for rights in [Rights::Full, Rights::Unprivileged] {
        let daemon = Daemon::weakened(rights, None)?;
        let mut vm = huge_under_agent(&daemon)?;
        assert!(lacks(&daemon)?.is_empty());
        discard_parts_of_blocks(&mut vm)?;
        let before = vm.allocated_bytes()?;
        vm.ebb("reclaim", &["5M"])?;
        assert_eq!(before - vm.allocated_bytes()?, 5 * MIB, "{rights:?}");
        evict(&daemon, "vm", &vm.guest)?;
        vm.check()?;
    }
    Ok(())
}

#[test]
fn an_attached_vm_gets_huge_pages_from_a_confined_thread() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let daemon = daemon()?;
    let mut vm = huge_guest(&daemon)?;
    let pid = vm.guest.vmm_pid()?.to_string();
    for _ in 0..2 {
        evict(&daemon, "vm", &vm.guest)?;
        daemon.ebb(&["detach", "vm"])?;
        daemon.ebb(&["attach", "--name", "vm", &pid])?;
        wait_for_huge_pages(&vm)?;
        vm.check()?;
    }
    let mut advisers = Vec::new();
    for task in std::fs::read_dir(format!("/proc/{pid}/task"))? {
        let status = task?.path().join("status").display().to_string();
        if procfs::field(&status, "Name")? == "ebb-adviser" {
            advisers.push(procfs::field(&status, "Seccomp_filters")?.parse::<u32>()?);
        }
    }
    let others = procfs::field(&format!("/proc/{pid}/status"), "Seccomp_filters")?;
    assert_eq!(advisers, [others.parse::<u32>()? + 1]);
    Ok(())
}

#[test]
fn status_says_why_an_attached_qemu_gets_none_exactly_if_it_gets_none() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let (daemon, mut qemu) = (daemon()?, KvmGuest::qemu(Accel::Tcg, 1));
    qemu.args("-m 24M -machine memory-backend=ram -sandbox on,spawn=deny -object".split(' '));
    qemu.arg("memory-backend-memfd,id=ram,size=24M,share=on");
    let mut guest = KvmGuest::boot(qemu)?.filled(Content::Random)?;
    let pid = guest.vmm_pid()?;
    daemon.ebb(&["attach", "--name", "vm", &pid.to_string()])?;
    // Where it maps its RAM depends on its version, and on the kernel's.
    let maps = std::fs::read_to_string(format!("/proc/{pid}/maps"))?;
    let ram = maps.lines().find(|it| it.contains("memory-backend-memfd"));
    let address = u64::from_str_radix(ram.unwrap().split('-').next().unwrap(), 16)?;
    if address % (2 * MIB) == 0 {
        assert!(lacks(&daemon)?.is_empty());
        wait_until("it has huge pages", || {
            Ok(daemon.vm("vm")?.huge_bytes >= HUGE_BYTES)
        })?;
    } else {
        assert_eq!(lacks(&daemon)?, ["huge pages"]);
        assert_says(&daemon.ebb(&["status"])?, "vm: it gets no huge pages");
    }
    guest.run(SWEEP).map(drop)
}

#[test]
fn cloud_hypervisor_gets_huge_pages_also_after_a_reboot_and_they_leave_in_part() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let vmm = CloudHypervisor::new(&daemon, "vm");
    let mut guest = vmm.boot(&daemon, &[], "--memory size=32M")?;
    let rollup = format!("/proc/{}/smaps_rollup", guest.vmm_pid()?);
    for _ in 0..2 {
        guest.run(Job::fill(Content::Random))?;
        wait_until("the guest is on huge pages", || {
            guest.run(Job::new(Workload::Uniform))?;
            Ok(procfs::bytes(&rollup, "ShmemPmdMapped")? >= HUGE_BYTES)
        })?;
        let (ram, before) = (guest.ram()?, guest.ram()?.allocated_bytes()?);
        daemon.ebb(&["reclaim", "vm", "5M"])?;
        assert_eq!(before - ram.allocated_bytes()?, 5 * MIB);
        guest.run(SWEEP)?;
        vmm.remote(&["reboot"])?;
        guest.reply()?;
    }
    Ok(())
}
