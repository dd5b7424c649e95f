//! What the VMM tells a PVH guest: its RAM and its command line.

use core::ops::Range;
use core::slice;

const MAGIC: u32 = 0x336e_c578;
const RAM: u32 = 1;

#[repr(C)]
struct Header {
    magic: u32,
    version: u32,
    _modules: [u64; 2],
    command_line: *const u8,
    _acpi: u64,
    memory_map: *const Region,
    regions: u32,
}

#[repr(C)]
struct Region {
    address: u64,
    bytes: u64,
    kind: u32,
}

/// A copy of the start info, which frees the RAM that held it.
pub struct StartInfo {
    ram: [Range<u64>; 32],
    command_line: [u8; 4096],
}

impl StartInfo {
    /// # Safety
    ///
    /// `address` must be that of an intact PVH start info.
    pub unsafe fn read(address: usize) -> Self {
        // SAFETY: the caller's promise.
        let header = unsafe { (address as *const Header).read_unaligned() };
        assert!(
            header.magic == MAGIC && header.version >= 1,
            "no memory map"
        );
        let mut info = Self {
            ram: [const { 0..0 }; 32],
            command_line: [0; 4096],
        };

        let ram = (0..header.regions as usize)
            // SAFETY: the header gives the map's place and length.
            .map(|index| unsafe { header.memory_map.add(index).read_unaligned() })
            .filter(|region| region.kind == RAM);
        for (slot, region) in info.ram.iter_mut().zip(ram) {
            *slot = region.address..region.address + region.bytes;
        }

        if !header.command_line.is_null() {
            // SAFETY: the command line is in mapped RAM. What follows its NUL is ignored.
            let text = unsafe { slice::from_raw_parts(header.command_line, 4096) };
            info.command_line.copy_from_slice(text);
        }
        info
    }

    /// Guest-physical ranges of RAM, some of them empty.
    pub fn ram(&self) -> &[Range<u64>] {
        &self.ram
    }

    pub fn command_line(&self) -> &str {
        let len = self.command_line.iter().position(|&byte| byte == 0);
        let text = &self.command_line[..len.expect("the command line is too long")];
        str::from_utf8(text).expect("the command line is not UTF-8")
    }
}
