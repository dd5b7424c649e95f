//! The configuration space of the first PCI bus.

use core::iter::successors;

use crate::ports::Port;

const ADDRESS: Port = Port(0xcf8);
const DATA: Port = Port(0xcfc);

const COMMAND: u32 = 4;
const FIRST_BAR: u32 = 0x10;
const FIRST_CAPABILITY: u32 = 0x34;

/// Where a BAR is put that the firmware has left unset, with 2 MiB for each slot.
const FREE_ADDRESSES: u32 = 0xe000_0000;

/// The first function of one slot.
#[derive(Clone, Copy)]
pub struct Function {
    pub slot: u32,
}

impl Function {
    /// The first with this device id, in the upper half, and vendor id.
    pub fn find(ids: u32) -> Option<Self> {
        let mut all = (0..32).map(|slot| Self { slot });
        all.find(|function| function.read(0) == ids)
    }

    pub fn read(self, register: u32) -> u32 {
        self.select(register);
        DATA.read_long()
    }

    pub fn write(self, register: u32, value: u32) {
        self.select(register);
        DATA.write_long(value);
    }

    fn select(self, register: u32) {
        ADDRESS.write_long(1 << 31 | self.slot << 11 | register);
    }

    /// The registers at which they start.
    pub fn vendor_capabilities(self) -> impl Iterator<Item = u32> {
        const VENDOR_SPECIFIC: u32 = 9;
        let first = self.read(FIRST_CAPABILITY) & 0xff;
        successors(Some(first), move |at| Some(self.read(*at) >> 8 & 0xff))
            .take_while(|at| *at != 0)
            .filter(move |at| self.read(*at) & 0xff == VENDOR_SPECIFIC)
    }

    /// Has it answer at a 64-bit memory BAR, and returns the guest-physical address.
    pub fn enable_bar(self, index: u32) -> u64 {
        const MEMORY_AND_DMA: u32 = 0b110;
        let bar = FIRST_BAR + 4 * index;
        let address = || u64::from(self.read(bar + 4)) << 32 | u64::from(self.read(bar) & !0xf);
        if address() == 0 {
            self.write(bar, FREE_ADDRESSES + (self.slot << 21));
        }
        self.write(COMMAND, MEMORY_AND_DMA);
        address()
    }
}
