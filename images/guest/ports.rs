//! The devices on I/O ports: the 16550 serial port and the power switch.

use core::arch::asm;
use core::fmt;

use crate::apic;

const DATA: Port = Port(0x3f8);
const INTERRUPT_ENABLE: Port = Port(0x3f9);
const MODEM_CONTROL: Port = Port(0x3fc);
const LINE_STATUS: Port = Port(0x3fd);
const KEYBOARD_COMMAND: Port = Port(0x64);
const ACPI_SLEEP: Port = Port(0x600);

/// An I/O port that the TSS opens. A device writes only to RAM that it was given.
pub struct Port(pub u16);

impl Port {
    pub fn read(&self) -> u8 {
        let value;
        // SAFETY: see the type.
        unsafe { asm!("in al, dx", out("al") value, in("dx") self.0, options(nostack)) };
        value
    }

    pub fn read_long(&self) -> u32 {
        let value;
        // SAFETY: see the type.
        unsafe { asm!("in eax, dx", out("eax") value, in("dx") self.0, options(nostack)) };
        value
    }

    pub fn write(&self, value: u8) {
        // SAFETY: see the type.
        unsafe { asm!("out dx, al", in("al") value, in("dx") self.0, options(nostack)) };
    }

    pub fn write_word(&self, value: u16) {
        // SAFETY: see the type.
        unsafe { asm!("out dx, ax", in("ax") value, in("dx") self.0, options(nostack)) };
    }

    pub fn write_long(&self, value: u32) {
        // SAFETY: see the type.
        unsafe { asm!("out dx, eax", in("eax") value, in("dx") self.0, options(nostack)) };
    }
}

/// The first serial port.
pub struct Serial;

impl Serial {
    /// Has input wake this vCPU.
    pub fn listen() {
        const IRQ: u32 = 4;
        const READY_AND_CONNECTED: u8 = 0b1011;
        const ON_INPUT: u8 = 1;
        apic::route(IRQ);
        MODEM_CONTROL.write(READY_AND_CONNECTED);
        INTERRUPT_ENABLE.write(ON_INPUT);
    }

    /// Waits for a line. Gives `None` if it is too long for `buffer`, or not UTF-8.
    pub fn read_line(buffer: &mut [u8]) -> Option<&str> {
        let mut len = 0;
        loop {
            let byte = Self::read_byte();
            if matches!(byte, b'\n' | b'\r') {
                return str::from_utf8(buffer.get(..len)?).ok();
            }
            if let Some(slot) = buffer.get_mut(len) {
                *slot = byte;
            }
            len += 1;
        }
    }

    fn read_byte() -> u8 {
        const HAS_INPUT: u8 = 1;
        while LINE_STATUS.read() & HAS_INPUT == 0 {
            apic::halt();
        }
        DATA.read()
    }

    fn wait_for_room() {
        const HAS_ROOM: u8 = 1 << 5;
        while LINE_STATUS.read() & HAS_ROOM == 0 {}
    }
}

impl fmt::Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            DATA.write(byte);
            Self::wait_for_room();
        }
        Ok(())
    }
}

/// Ends the VMM: cloud-hypervisor by ACPI, and QEMU, given `-no-reboot`, by a reset.
pub fn power_off() -> ! {
    const ENTER_S5: u8 = 0x34;
    const RESET: u8 = 0xfe;
    ACPI_SLEEP.write(ENTER_S5);
    KEYBOARD_COMMAND.write(RESET);
    loop {
        apic::halt();
    }
}
