//! Reads a process's mappings from `/proc`.

use std::fs;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use ebb_frontend::is_guest_ram_path;

/// One mapping, or several that continue each other.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Area {
    pub addresses: Range<u64>,
    pub is_shared: bool,
    pub file_offset: u64,
    pub inode: u64,
    pub path: PathBuf,
    pub details: Details,
}

/// What only `smaps` says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Details {
    pub has_userfault: bool,
    pub may_have_huge_pages: bool,
    pub is_mapped_elsewhere: bool,
}

impl Area {
    pub fn len(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(6, ' ');
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (start, end) = fields.next()?.split_once('-')?;
        Some(Self {
            addresses: Some(hex(start)?..hex(end)?).filter(|range| !range.is_empty())?,
            is_shared: fields.next()?.ends_with('s'),
            file_offset: hex(fields.next()?)?,
            inode: fields.nth(1)?.parse().ok()?,
            path: fields.next().unwrap_or_default().trim_start().into(),
            details: Details::default(),
        })
    }

    fn goes_on_as(&self, next: &Self) -> bool {
        (self.inode, &self.path, self.is_shared) == (next.inode, &next.path, next.is_shared)
            && self.addresses.end == next.addresses.start
            && self.file_offset.checked_add(self.len()) == Some(next.file_offset)
    }
}

impl Details {
    fn note(&mut self, line: &str) {
        let (key, value) = line.split_once(':').unwrap_or_default();
        let mut words = value.split_whitespace();
        match key {
            "VmFlags" => self.has_userfault |= words.any(|f| ["um", "uw", "ui"].contains(&f)),
            "THPeligible" | "ShmemPmdMapped" => {
                self.may_have_huge_pages |= words.next() != Some("0");
            }
            "Shared_Clean" | "Shared_Dirty" => {
                self.is_mapped_elsewhere |= words.next() != Some("0");
            }
            _ => {}
        }
    }
}

/// The areas in a process's `maps` or `smaps`.
pub fn read(file: &Path) -> io::Result<Vec<Area>> {
    Ok(parse(&String::from_utf8_lossy(&fs::read(file)?)))
}

/// Those that map guest RAM.
pub fn guest_ram(file: &Path) -> io::Result<Vec<Area>> {
    let mut areas = read(file)?;
    areas.retain(|area| is_guest_ram_path(&area.path));
    Ok(areas)
}

fn parse(text: &str) -> Vec<Area> {
    let mut areas: Vec<Area> = Vec::new();
    for line in text.lines() {
        match (Area::parse(line), areas.last_mut()) {
            (Some(next), Some(last)) if last.goes_on_as(&next) => {
                last.addresses.end = next.addresses.end;
            }
            (Some(next), _) => areas.push(next),
            (None, Some(last)) => last.details.note(line),
            (None, None) => {}
        }
    }
    areas
}

/// For `fuzz/`: whether the input has any area of `smaps`.
#[doc(hidden)]
pub fn fuzz_maps(input: &[u8]) -> bool {
    !parse(&String::from_utf8_lossy(input)).is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_mapping_is_one_area_with_the_details_of_all_parts() {
        let areas = parse(
            "1000-3000 rw-s 00000000 00:01 7      /memfd:ch_ram (deleted)\n\
             THPeligible:           0\n\
             3000-4000 r--s 00002000 00:01 7      /memfd:ch_ram (deleted)\n\
             ShmemPmdMapped:     2048 kB\n\
             Shared_Dirty:          0 kB\n\
             VmFlags: rd sh um uw\n\
             4000-5000 rw-s 00000000 00:01 7      /memfd:ch_ram (deleted)\n\
             VmFlags: rd sh\n",
        );
        assert_eq!(areas.len(), 2);
        assert_eq!(areas[0].addresses, 0x1000..0x4000);
        assert!(is_guest_ram_path(&areas[0].path));
        let details = Details {
            has_userfault: true,
            may_have_huge_pages: true,
            is_mapped_elsewhere: false,
        };
        assert_eq!(areas[0].details, details);
        assert_eq!(areas[1].details, Details::default());
    }
}
