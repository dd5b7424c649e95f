//! A real `vfio-pci` device, on an emulated host with an IOMMU. It is QEMU's `edu`, which can do DMA.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_images::linux::Series;
use ebb_protocol::control::VmState;
use ebb_tests::emulated_host::{EmulatedHost, QEMU_COMMAND};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::fixture::{SWEEP, ZEROS};

const HARDWARE: &str = "-M q35 -device intel-iommu,intremap=on,caching-mode=on -device edu,addr=8";
const DEVICE: &str = "/sys/bus/pci/devices/0000:00:08.0";
const PASSED_THROUGH: &str = "vfio-pci,host=00:08.0,id=edu,addr=5";
/// The usual firmware. The small one does not boot beside a VFIO device, with or without Ebb.
const BIOS: &str = "/usr/share/seabios/bios-256k.bin";
/// That firmware loads QEMU's helper for Windows XP, which traps the guest's writes to the APIC's task
/// priority. On an emulated host the guest does not survive that.
const NO_VAPIC: &str = "-global kvm-apic.vapic=false";
const FILL: Job = Job::fill(Content::Random);

fn boot() -> Result<EmulatedHost> {
    let files = EmulatedHost::with_qemu(EmulatedHost::files(Series::V6_1)?)?;
    let files = files.module("vfio_iommu_type1")?.module("vfio_pci")?;
    let files = files.file(BIOS, fs::read(BIOS)?);
    let mut host = EmulatedHost::boot_with(files, 640, HARDWARE, "intel_iommu=on iomem=relaxed")?;
    host.run(&format!(
        "echo vfio-pci > {DEVICE}/driver_override && echo 0000:00:08.0 > /sys/bus/pci/drivers_probe"
    ))?;
    Ok(host)
}

fn start_guest(host: &mut EmulatedHost, more: &str) -> Result<u64> {
    let monitor = "-monitor tcp:127.0.0.1:4444,server=on,wait=off";
    host.start_guest(&format!(
        "ebb run --name vm --limit 8M -- {QEMU_COMMAND} -bios {BIOS} {NO_VAPIC} -m 32 {monitor} {more}"
    ))
}

/// Types a command at QEMU's monitor, and waits until it is done.
fn tell(host: &mut EmulatedHost, command: &str) -> Result<()> {
    host.run(&format!(
        "cd /tmp; : > said
         (echo '{command}'; echo 'info status'; until grep -q 'VM status' said; do sleep 0.1; done) |
             nc 127.0.0.1 4444 > said"
    ))
    .map(drop)
}

/// Has the device write zeros to a page of the arena, and the guest check that they arrived.
fn zero_by_dma(host: &mut EmulatedHost, page: u64) -> Result<()> {
    let address = host.locate(page)?;
    host.run(&format!(
        r"set -e; printf '\006' | dd of={DEVICE}/config bs=1 seek=4 conv=notrunc
         bar=$(head -n 1 {DEVICE}/resource | cut -d ' ' -f 1)
         for half in 0 2048; do
             devmem $((bar + 0x80)) 32 0x40000; devmem $((bar + 0x88)) 32 $(({address} + half))
             devmem $((bar + 0x90)) 32 2048; devmem $((bar + 0x98)) 32 3
             until [ $(($(devmem $((bar + 0x98))) & 1)) = 0 ]; do sleep 0.05; done
         done"
    ))?;
    host.run_job(ZEROS.pages(page..page + 1))
}

fn works_with_its_device(host: &mut EmulatedHost) -> Result<()> {
    let vm = host.vm()?;
    assert!(
        vm.reason
            .as_ref()
            .is_some_and(|reason| reason.contains("VFIO")),
        "{vm:?}"
    );
    assert!(vm.pinned_bytes >= 31 * MIB, "{vm:?}");
    zero_by_dma(host, 100)?;
    host.run_job(SWEEP)
}

#[test]
fn a_vm_runs_with_a_vfio_device_from_the_start_or_plugged_in_later() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut host = boot()?;
    host.serve("--pool 0")?;
    start_guest(&mut host, &format!("-device {PASSED_THROUGH}"))?;
    host.run_job(FILL)?;
    host.kill_daemon()?;
    host.serve("--pool 0")?;
    wait_until("it is back", || {
        Ok(host.run("ebb status")?.contains("VFIO"))
    })?;
    works_with_its_device(&mut host)?;
    host.end_guest()?;

    start_guest(&mut host, "")?;
    host.run_job(FILL.pages(0..5000))?;
    assert!(host.vm()?.stored_bytes.ssd > 8 * MIB);
    tell(&mut host, &format!("device_add {PASSED_THROUGH}"))?;
    works_with_its_device(&mut host)?;

    // The guest knows nothing of hot-plug, so the monitor writes to ACPI's ejection port for it.
    tell(&mut host, "device_del edu")?;
    tell(&mut host, "o /w 0xae08 0x20")?;
    wait_until("it is paged again", || {
        Ok(host.vm()?.state == VmState::Paging)
    })?;
    wait_until("it is under its limit", || {
        Ok(host.allocated_bytes()? <= 8 * MIB)
    })?;
    host.run_job(SWEEP)
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "a release build keeps its guards")]
fn without_the_hold_vfio_cannot_map_the_guests_memory() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let mut host = boot()?;
    host.serve_without("device", "")?;
    let failure = start_guest(&mut host, &format!("-device {PASSED_THROUGH}")).unwrap_err();
    assert!(failure.to_string().contains("Bad address"), "{failure}");
    Ok(())
}
