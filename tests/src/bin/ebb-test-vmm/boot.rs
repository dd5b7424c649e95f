//! Loads the guest by the PVH boot protocol.

use anyhow::{Result, ensure};

use crate::memory::{Memory, PAGE_BYTES};

pub const START_INFO: usize = 0x1000;
const MEMORY_MAP: usize = 0x2000;
const COMMAND_LINE: usize = 0x3000;

/// Puts the image and its start info in RAM, and returns the entry point.
pub fn load(memory: &Memory, elf: &[u8], script: &str) -> Result<u64> {
    const MAGIC_AND_VERSION: u64 = 1 << 32 | 0x336e_c578;
    const RAM: u64 = 1;
    ensure!(script.len() < PAGE_BYTES, "the script is too long");
    memory.write(COMMAND_LINE, script.as_bytes());

    let regions = memory.regions();
    let map: Vec<_> = regions
        .map(|region| [region.address, region.offsets.len() as u64, RAM])
        .collect();
    write_words(memory, MEMORY_MAP, map.as_flattened());

    let [line, map_at, entries] = [COMMAND_LINE, MEMORY_MAP, map.len()].map(|value| value as u64);
    // The zeros say that there are no modules and no ACPI tables.
    let start_info = [MAGIC_AND_VERSION, 0, 0, line, 0, map_at, entries];
    write_words(memory, START_INFO, &start_info);
    let image = Image::parse(elf);
    memory.write(image.address, image.bytes);
    Ok(image.entry)
}

/// What is loaded of an ELF file.
pub struct Image<'a> {
    pub address: usize,
    pub bytes: &'a [u8],
    entry: u64,
}

impl<'a> Image<'a> {
    /// A guest's link script makes its first segment the only one to load, and its entry the PVH one.
    pub fn parse(elf: &'a [u8]) -> Self {
        let word = |offset: usize| {
            usize::from_le_bytes(*elf[offset..].first_chunk().expect("the image is whole"))
        };
        let [entry, segment] = [24, 32].map(word);
        let [offset, address, bytes] = [8, 24, 32].map(|field| word(segment + field));
        Self {
            address,
            bytes: &elf[offset..][..bytes],
            entry: entry as u64,
        }
    }
}

fn write_words(memory: &Memory, address: usize, words: &[u64]) {
    let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    memory.write(address, &bytes);
}
