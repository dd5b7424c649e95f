//! A file or block device that Ebb may write to: its header, its lock and its direct I/O.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use ebb_policy::PAGE_BYTES;
use ebb_protocol::format_bytes;
use serde::{Deserialize, Serialize};

use crate::error::{At, Error};
use crate::sabotage::is_taken_out;
use crate::state::{self, place::SECTOR_BYTES};
use crate::sys::buffer::Buffer;
use crate::sys::{block_device, holes, lock, random};

const MAGIC: &[u8; 8] = b"EBBSWAP\n";
const FORMAT: u32 = 1;

/// The header has a segment to itself, so that the log's segments stay aligned on the device.
pub const HEADER_BYTES: u64 = 256 << 10;

const SIZES: Range<u64> = 4 << 20..256 << 40;

/// How much of a device is read at each of the spots at which other data is looked for.
const PROBE_BYTES: u64 = 1 << 20;
const PROBES: u64 = 64;

/// Follows the magic and the format's number, as JSON, and is padded with zeros.
#[derive(Serialize, Deserialize)]
struct Header {
    serial: u64,
    /// The state folder whose page maps point into this file.
    owner: PathBuf,
}

pub struct SwapFile {
    pub path: PathBuf,
    pub serial: u64,
    /// Whether it held nothing when it was opened.
    pub is_fresh: bool,
    /// Whether it can read less than a page, which shows only once it holds data.
    reads_sectors: AtomicBool,
    pub size_bytes: u64,
    /// Its length when it was opened. `None` if it was made then.
    found_bytes: Option<u64>,
    is_device: bool,
    file: File,
    /// Apart from `file`, which a killed daemon's io_uring keeps open a little longer.
    _lock: File,
}

impl SwapFile {
    /// Opens and locks a path that is new, blank, or Ebb's and not needed by another daemon's VMs.
    /// It writes nothing.
    pub fn open(path: &Path, size_bytes: u64, state_dir: &Path) -> Result<Self, Error> {
        if !SIZES.contains(&size_bytes) {
            let (least, most) = (format_bytes(SIZES.start), format_bytes(SIZES.end));
            return Err(Error::refused(
                path,
                format!("a swap file's size is from {least} to {most}"),
            ));
        }
        let kind = fs::metadata(path).map(|found| found.file_type()).ok();
        let is_device = kind.is_some_and(|kind| kind.is_block_device());
        if kind.is_some_and(|kind| !kind.is_file()) && !is_device {
            return Err(Error::refused(
                path,
                "it is neither a file nor a block device",
            ));
        }
        let open = |flags| {
            let mut options = File::options();
            options
                .read(true)
                .write(true)
                .create(!is_device)
                .mode(0o600);
            options.custom_flags(flags).open(path)
        };
        let lock = lock::exclusive(|| open(if is_device { libc::O_EXCL } else { 0 }))
            .at("open the swap file", path)?
            .ok_or_else(|| {
                Error::refused(
                    path,
                    "it is in use: mounted, given twice, or another daemon's",
                )
            })?;
        let mut swap = Self {
            path: path.to_owned(),
            serial: u64::from_ne_bytes(random().at("name", path)?),
            is_fresh: true,
            reads_sectors: AtomicBool::new(false),
            size_bytes,
            found_bytes: Some(0),
            is_device,
            file: open(libc::O_DIRECT).at("open for direct I/O", path)?,
            _lock: lock,
        };
        swap.inspect(state_dir)?;
        swap.found_bytes.take_if(|len| kind.is_none() && *len == 0);
        Ok(swap)
    }

    fn inspect(&mut self, state_dir: &Path) -> Result<(), Error> {
        let path = &self.path;
        let len = (&self.file).seek(SeekFrom::End(0)).at("measure", path)?;
        self.found_bytes = Some(len);
        if self.is_device && len < self.size_bytes {
            return Err(Error::refused(
                path,
                format!("the device has only {}", format_bytes(len)),
            ));
        }
        let mut first = Buffer::new(PAGE_BYTES);
        self.file.read_at(&mut first, 0).at("read", path)?;
        match parse_header(&first).map_err(|reason| Error::refused(path, reason))? {
            Some(header) => {
                if header.owner != state_dir && has_survivors(&header.owner)? {
                    let reason = format!(
                        "it holds pages of VMs that still run; serve them with --state-dir {:?}",
                        header.owner
                    );
                    return Err(Error::refused(path, reason));
                }
                (self.serial, self.is_fresh) = (header.serial, false);
            }
            None if is_taken_out!("inspection") || self.is_blank(len).at("read", path)? => {}
            None => {
                let reason =
                    "it holds data that is not Ebb's; name a new file, or erase this one first";
                return Err(Error::refused(path, reason));
            }
        }
        Ok(())
    }

    /// A file is read wherever it has data. A device may be huge, so it is read in spots.
    fn is_blank(&self, len: u64) -> io::Result<bool> {
        let spots: Vec<u64> = if self.is_device {
            let last = (len - PROBE_BYTES) / PAGE_BYTES as u64;
            (0..=PROBES)
                .map(|n| last * n / PROBES * PAGE_BYTES as u64)
                .collect()
        } else {
            let chunks =
                |data: Range<u64>| data.start / PROBE_BYTES..data.end.div_ceil(PROBE_BYTES);
            let extents = holes::data_extents(&self.file, 0..len)?;
            extents
                .into_iter()
                .flat_map(chunks)
                .map(|n| n * PROBE_BYTES)
                .collect()
        };
        let mut buffer = Buffer::new(usize::try_from(PROBE_BYTES).map_err(io::Error::other)?);
        for spot in spots {
            let read = self.file.read_at(&mut buffer, spot)?;
            if buffer[..read].iter().any(|byte| *byte != 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Marks it as belonging to `state_dir`, and gives it its size.
    pub fn claim(&self, state_dir: &Path) -> Result<(), Error> {
        let header = Header {
            serial: self.serial,
            owner: state_dir.to_owned(),
        };
        let json = serde_json::to_vec(&header).at("write the header of", &self.path)?;
        let text = [&MAGIC[..], &FORMAT.to_le_bytes(), &json].concat();
        let mut first = Buffer::new(PAGE_BYTES);
        let room = first.get_mut(..text.len());
        room.ok_or_else(|| Error::refused(state_dir, "its path is too long"))?
            .copy_from_slice(&text);
        self.file
            .write_all_at(&first, 0)
            .at("write to", &self.path)?;
        if !self.is_device {
            let private = fs::Permissions::from_mode(0o600);
            self.file
                .set_permissions(private)
                .at("make private", &self.path)?;
            self.file
                .set_len(self.size_bytes)
                .at("set the size of", &self.path)?;
        }
        let reads_sectors = self
            .file
            .read_at(&mut first[..SECTOR_BYTES], SECTOR_BYTES as u64)
            .is_ok();
        self.reads_sectors.store(reads_sectors, Ordering::Relaxed);
        Ok(())
    }

    /// The size of the log, to which the offsets below refer.
    pub fn log_bytes(&self) -> u64 {
        self.size_bytes - HEADER_BYTES
    }

    /// Whether these bytes of the log were there when it was opened.
    pub fn had(&self, bytes: &Range<u64>) -> bool {
        self.found_bytes >= Some(HEADER_BYTES + bytes.end)
    }

    /// The least that can be read to get these bytes.
    pub fn widen(&self, bytes: Range<u64>) -> Range<u64> {
        let unit = if self.reads_sectors.load(Ordering::Relaxed) {
            SECTOR_BYTES
        } else {
            PAGE_BYTES
        } as u64;
        bytes.start / unit * unit..bytes.end.next_multiple_of(unit)
    }

    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, HEADER_BYTES + offset)
    }

    pub fn write(&self, offset: u64, buffer: &[u8]) -> io::Result<()> {
        self.file.write_all_at(buffer, HEADER_BYTES + offset)
    }

    pub fn discard(&self, range: &Range<u64>) -> io::Result<()> {
        let range = HEADER_BYTES + range.start..HEADER_BYTES + range.end;
        if self.is_device {
            block_device::discard(&self.file, range)
        } else {
            holes::punch(&self.file, range)
        }
    }
}

impl Drop for SwapFile {
    /// A daemon that does not start leaves no empty file where a missing one belongs.
    fn drop(&mut self) {
        if self.found_bytes.is_none() && self.file.metadata().is_ok_and(|it| it.len() == 0) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl AsFd for SwapFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// `None` if these are not the first bytes of a swap file.
fn parse_header(first: &[u8]) -> Result<Option<Header>, String> {
    let Some((format, json)) = first
        .strip_prefix(MAGIC)
        .and_then(|rest| rest.split_first_chunk())
    else {
        return Ok(None);
    };
    match u32::from_le_bytes(*format) {
        FORMAT => serde_json::from_slice(json.split(|byte| *byte == 0).next().unwrap_or_default())
            .map(Some)
            .map_err(|error| format!("its header is damaged ({error})")),
        other => Err(format!(
            "it has format {other} and this Ebb reads format {FORMAT}; use a newer Ebb"
        )),
    }
}

fn has_survivors(state_dir: &Path) -> Result<bool, Error> {
    Ok(state_dir.exists()
        && state::leftovers(state_dir)?
            .iter()
            .any(|vm| vm.survivor.is_some()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn fuzz_swap_header() {
        let header = b"EBBSWAP\n\x01\0\0\0{\"serial\":77,\"owner\":\"/state\"}\0\0";
        ebb_fuzz::bytes(&[header], |first| {
            matches!(super::parse_header(first), Ok(Some(_)))
        });
    }
}
