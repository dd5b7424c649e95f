//! The virtual machine and its vCPUs.

use anyhow::{Context, Result, bail};
use ebb_images::kvm::VISIT_LIST_ADDRESS;
use ebb_programs::BATCH_PORT;
use kvm_bindings::{KVM_MAX_CPUID_ENTRIES, kvm_regs, kvm_segment, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VcpuExit, VcpuFd, VmFd};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EventFd};

use crate::batches::Batches;
use crate::boot::START_INFO;
use crate::memory::{Mapping, Memory, Region};
use crate::serial::Serial;
use crate::visit_list::VisitList;

const POWER_PORT: u16 = 0x600;
/// Three pages in the hole below 4 GiB, which some Intel processors need to run real mode.
const TSS_ADDRESS: usize = 0xfffb_d000;
/// RAM takes at most two slots.
const VISIT_LIST_SLOT: u32 = 2;

pub struct Machine {
    kvm: Kvm,
    vm: VmFd,
}

impl Machine {
    pub fn new(memory: &'static Memory) -> Result<Self> {
        let kvm = Kvm::new().context("cannot open /dev/kvm")?;
        let vm = kvm.create_vm()?;
        vm.set_tss_address(TSS_ADDRESS)?;
        vm.create_irq_chip()?;
        for (slot, region) in (0..).zip(memory.regions()) {
            add_slot(&vm, slot, &memory.mapping, &region)?;
        }
        Ok(Self { kvm, vm })
    }

    pub fn add_visit_list(&self, list: &'static VisitList) -> Result<()> {
        let region = Region {
            address: VISIT_LIST_ADDRESS,
            offsets: 0..list.mapping.bytes(),
        };
        add_slot(&self.vm, VISIT_LIST_SLOT, &list.mapping, &region)
    }

    /// An event that pulses an interrupt line.
    pub fn interrupt(&self, line: u32) -> Result<EventFd> {
        let event = EventFd::new(EFD_CLOEXEC)?;
        self.vm.register_irqfd(&event, line)?;
        Ok(event)
    }

    /// The first vCPU starts at `entry`, and KVM holds the rest until the guest starts them.
    pub fn vcpus(&self, count: u8, entry: u64) -> Result<Vec<VcpuFd>> {
        let cpuid = self.kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?;
        let mut vcpus = Vec::new();
        for id in 0..count {
            let vcpu = self.vm.create_vcpu(id.into())?;
            vcpu.set_cpuid2(&cpuid)?;
            vcpus.push(vcpu);
        }
        enter_protected_mode(&vcpus[0], entry)?;
        Ok(vcpus)
    }
}

fn add_slot(vm: &VmFd, slot: u32, mapping: &'static Mapping, region: &Region) -> Result<()> {
    let region = kvm_userspace_memory_region {
        slot,
        flags: 0,
        guest_phys_addr: region.address,
        memory_size: region.offsets.len() as u64,
        userspace_addr: mapping.start_of(&region.offsets) as u64,
    };
    // SAFETY: the mapping lasts for ever, and KVM refuses regions that overlap.
    unsafe { vm.set_user_memory_region(region) }.context("KVM refuses the RAM")
}

fn enter_protected_mode(vcpu: &VcpuFd, entry: u64) -> Result<()> {
    const CODE: u8 = 0xb;
    const DATA: u8 = 0x3;
    const PROTECTED: u64 = 1;
    let flat = |selector, type_| kvm_segment {
        selector,
        type_,
        limit: u32::MAX,
        present: 1,
        db: 1,
        s: 1,
        g: 1,
        ..kvm_segment::default()
    };
    let mut special = vcpu.get_sregs()?;
    special.cs = flat(0x08, CODE);
    [special.ds, special.es, special.ss] = [flat(0x18, DATA); 3];
    special.cr0 |= PROTECTED;
    vcpu.set_sregs(&special)?;
    Ok(vcpu.set_regs(&kvm_regs {
        rip: entry,
        rbx: START_INFO as u64,
        ..vcpu.get_regs()?
    })?)
}

/// Runs a vCPU until the guest turns itself off.
pub fn run(mut vcpu: VcpuFd, serial: &Serial, mut batches: Batches) -> Result<()> {
    loop {
        match vcpu.run() {
            Ok(VcpuExit::IoOut(POWER_PORT, _)) => return Ok(()),
            Ok(VcpuExit::IoOut(BATCH_PORT, ticks)) => {
                batches.end_one(u32::from_le_bytes(ticks.try_into()?))?;
            }
            Ok(VcpuExit::IoOut(port, &[byte])) => {
                batches.print();
                serial.write(port, byte);
            }
            Ok(VcpuExit::IoIn(port, data)) => data.fill(serial.read(port)),
            Ok(exit) => bail!("the guest crashed: {exit:?}"),
            Err(error) if matches!(error.errno(), libc::EINTR | libc::EAGAIN) => {}
            Err(error) => return Err(error).context("KVM cannot run the guest"),
        }
    }
}
