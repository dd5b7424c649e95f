//! The interrupt controllers. Every interrupt means the same: wake up and look again.

use core::arch::asm;

/// The one hardware interrupt.
pub const WAKE_VECTOR: u32 = 0x2f;

const ID: Register = Register(0xfee0_0020);
const END_OF_INTERRUPT: Register = Register(0xfee0_00b0);
const SPURIOUS: Register = Register(0xfee0_00f0);
const COMMAND: Register = Register(0xfee0_0300);
const DESTINATION: Register = Register(0xfee0_0310);
const TIMER: Register = Register(0xfee0_0320);
const LEGACY_PIC: Register = Register(0xfee0_0350);
const TIMER_START: Register = Register(0xfee0_0380);
const TIMER_LEFT: Register = Register(0xfee0_0390);
const TIMER_DIVISOR: Register = Register(0xfee0_03e0);
const IO_APIC_SELECT: Register = Register(0xfec0_0000);
const IO_APIC_DATA: Register = Register(0xfec0_0010);

struct Register(usize);

impl Register {
    fn read(&self) -> u32 {
        let value;
        // SAFETY: `boot.s` maps the controllers. A plain `mov` is what every VMM can emulate.
        unsafe { asm!("mov {:e}, [{}]", out(reg) value, in(reg) self.0, options(nostack)) };
        value
    }

    fn write(&self, value: u32) {
        // SAFETY: as for `read`; the registers overlap no RAM.
        unsafe { asm!("mov [{}], {:e}", in(reg) self.0, in(reg) value, options(nostack)) };
    }
}

/// Lets this vCPU be woken by its timer, the serial port and other vCPUs.
pub fn enable() {
    const ENABLED: u32 = 1 << 8;
    const MASKED: u32 = 1 << 16;
    const DIVIDE_BY_ONE: u32 = 0b1011;
    SPURIOUS.write(ENABLED | WAKE_VECTOR);
    LEGACY_PIC.write(MASKED);
    TIMER_DIVISOR.write(DIVIDE_BY_ONE);
    TIMER.write(WAKE_VECTOR);
}

/// This vCPU's address for [`wake`].
pub fn id() -> u32 {
    ID.read()
}

/// Halts until a wake-up. One that came since the last halt counts, so none is ever lost.
pub fn halt() {
    // SAFETY: the gate runs on a stack of its own and changes only `rax`.
    unsafe { asm!("hlt", out("rax") _, options(nostack)) };
    END_OF_INTERRUPT.write(0);
}

/// Ends a vCPU's present or next [`halt`].
pub fn wake(id: u32) {
    DESTINATION.write(id);
    COMMAND.write(WAKE_VECTOR);
}

/// Has an interrupt line wake this vCPU.
pub fn route(line: u32) {
    let entry = 0x10 + 2 * line;
    IO_APIC_SELECT.write(entry + 1);
    IO_APIC_DATA.write(id());
    IO_APIC_SELECT.write(entry);
    IO_APIC_DATA.write(WAKE_VECTOR);
}

/// Resets all other vCPUs and starts them in real mode at `address`.
pub fn start_others(address: u32) {
    const TO_OTHERS: u32 = 0b11 << 18 | 1 << 14;
    const INIT: u32 = 0b101 << 8;
    const STARTUP: u32 = 0b110 << 8;
    COMMAND.write(TO_OTHERS | INIT);
    COMMAND.write(TO_OTHERS | STARTUP | address >> 12);
}

/// Wakes this vCPU later. The timer ticks at 1 GHz under both KVM and QEMU's emulation.
pub fn set_timer(nanos: u32) {
    TIMER_START.write(nanos);
}

/// The nanoseconds left on the timer.
pub fn timer_left() -> u32 {
    TIMER_LEFT.read()
}
