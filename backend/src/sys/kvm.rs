//! A KVM machine whose one vCPU runs 64-bit code in ring 3, with interrupts on.
//!
//! Only with interrupts on does KVM fault asynchronously, as it does for a real guest. No code runs in
//! ring 0, which some nested hosts emulate. There are no gates, so any exception ends the guest.

use std::io;
use std::marker::PhantomData;

use kvm_bindings::{
    KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE, KVM_MAX_CPUID_ENTRIES, kvm_irqchip, kvm_regs,
    kvm_segment, kvm_userspace_memory_region,
};
use kvm_ioctls::{Kvm, VcpuExit, VcpuFd, VmFd};

use super::mapping::Mapping;

/// Its RAM starts at address zero, where the caller puts the root of the page tables.
pub struct Machine<'ram> {
    vm: VmFd,
    ram: PhantomData<&'ram Mapping>,
}

pub struct Vcpu<'ram> {
    fd: VcpuFd,
    ram: PhantomData<&'ram ()>,
}

impl<'ram> Machine<'ram> {
    pub fn new(kvm: &Kvm, ram: &'ram Mapping) -> io::Result<(Self, Vcpu<'ram>)> {
        let vm = kvm.create_vm()?;
        let slot = kvm_userspace_memory_region {
            memory_size: ram.bytes() as u64,
            userspace_addr: ram.address_of(0) as u64,
            ..Default::default()
        };
        // SAFETY: the machine and its vCPU borrow the mapping, to whose bytes nothing refers.
        unsafe { vm.set_user_memory_region(slot) }?;
        vm.create_irq_chip()?;
        for chip_id in [KVM_IRQCHIP_PIC_MASTER, KVM_IRQCHIP_PIC_SLAVE] {
            let mut masked = kvm_irqchip {
                chip_id,
                ..Default::default()
            };
            masked.chip.pic.imr = u8::MAX;
            vm.set_irqchip(&masked)?;
        }
        let fd = vm.create_vcpu(0)?;
        fd.set_cpuid2(&kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?)?;
        enter_ring_3(&fd)?;
        let ram = PhantomData;
        let machine = Self {
            vm,
            ram: PhantomData,
        };
        Ok((machine, Vcpu { fd, ram }))
    }
}

impl Drop for Machine<'_> {
    /// Takes the RAM away, which ends a run on another thread without a signal. This waits for a
    /// fault that is under way.
    fn drop(&mut self) {
        let empty_slot = kvm_userspace_memory_region::default();
        // SAFETY: an empty slot gives the guest no memory.
        let _ = unsafe { self.vm.set_user_memory_region(empty_slot) };
    }
}

impl Vcpu<'_> {
    /// The rate of the guest's time-stamp counter.
    pub fn cycles_per_millisecond(&self) -> io::Result<u32> {
        Ok(self.fd.get_tsc_khz()?)
    }

    /// Runs from these registers until the guest writes to an address beyond its RAM.
    pub fn run(&mut self, registers: kvm_regs) -> io::Result<()> {
        const INTERRUPTS_ON: u64 = 0x202;
        self.fd.set_regs(&kvm_regs {
            rflags: INTERRUPTS_ON,
            ..registers
        })?;
        loop {
            match self.fd.run() {
                Ok(VcpuExit::MmioWrite(..)) => return Ok(()),
                Ok(exit) => return Err(io::Error::other(format!("it crashed ({exit:?})"))),
                Err(error) if error.errno() == libc::EINTR => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

fn enter_ring_3(vcpu: &VcpuFd) -> io::Result<()> {
    const PAGING_AND_PROTECTION: u64 = 0x8001_0033;
    const WIDE_PAGE_TABLES: u64 = 0x20;
    const LONG_MODE: u64 = 0x500;
    let segment = |index: u16, type_, l| kvm_segment {
        selector: index << 3 | 3,
        type_,
        l,
        db: 1 - l,
        limit: u32::MAX,
        present: 1,
        dpl: 3,
        s: 1,
        g: 1,
        ..Default::default()
    };
    let (code, data) = (segment(1, 0xb, 1), segment(2, 0x3, 0));
    let mut special = vcpu.get_sregs()?;
    [special.cs, special.ds, special.es, special.ss] = [code, data, data, data];
    [special.cr0, special.cr3, special.cr4] = [PAGING_AND_PROTECTION, 0, WIDE_PAGE_TABLES];
    special.efer = LONG_MODE;
    special.idt.limit = 0;
    Ok(vcpu.set_sregs(&special)?)
}
