//! A file or block device that Ebb may write to: its header, its lock and its direct I/O.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use ebb_policy::PAGE_BYTES;
use ebb_protocol::format_bytes;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde::{Deserialize, Serialize};

use super::allocation::Allocation;
use crate::error::{At, Error};
use crate::format::entry::SECTOR_BYTES;
use crate::format::{Leftover, leftovers};
use crate::sabotage::is_taken_out;
use crate::sys::buffer::Buffer;
use crate::sys::{block_device, btrfs, files, holes, lock, random};

const MAGIC: &[u8; 8] = b"EBBSWAP\n";
const FORMAT: u32 = 1;

/// The header has a segment to itself, so that the log's segments stay aligned on the device.
pub const HEADER_BYTES: u64 = 256 << 10;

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

#[derive(Debug, thiserror::Error)]
enum BadHeader {
    #[error("its header is damaged ({0})")]
    Damaged(serde_json::Error),
    #[error("it has format {0} and this Ebb reads format {FORMAT}; use a newer Ebb")]
    Newer(u32),
}

pub struct SwapFile {
    pub path: PathBuf,
    pub serial: u64,
    /// Whether it held nothing when it was opened.
    pub is_fresh: bool,
    /// Whether it can read less than a page, which shows only once it holds data.
    reads_sectors: AtomicBool,
    is_copy_on_write: AtomicBool,
    pub size_bytes: u64,
    /// Its length when it was opened. `None` if it was made then.
    found_bytes: Option<u64>,
    is_device: bool,
    file: File,
    allocation: Option<Allocation>,
    /// Apart from `file`, which a killed daemon's io_uring keeps open a little longer.
    _lock: File,
}

impl SwapFile {
    pub const SIZES: Range<u64> = 4 << 20..256 << 40;

    /// The serial number of the swap file at `path`, if there is one.
    pub fn serial_at(path: &Path) -> Option<u64> {
        let flags = libc::O_DIRECT | libc::O_NONBLOCK;
        let file = File::options()
            .read(true)
            .custom_flags(flags)
            .open(path)
            .ok()?;
        let mut first = Buffer::new(PAGE_BYTES);
        file.read_at(&mut first, 0).ok()?;
        Some(parse_header(&first).ok()??.serial)
    }

    /// Opens and locks a path that is new, blank, or Ebb's and not needed by another daemon's VMs.
    /// It writes nothing.
    pub fn open(path: &Path, size_bytes: u64, state_dir: &Path) -> Result<Self, Error> {
        if !Self::SIZES.contains(&size_bytes) {
            let (least, most) = (
                format_bytes(Self::SIZES.start),
                format_bytes(Self::SIZES.end),
            );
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
            options.read(true).mode(0o600).custom_flags(flags);
            match options.clone().write(true).create(!is_device).open(path) {
                // A file system that has met an error makes itself read-only, and can still be read.
                Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {
                    options.open(path).or(Err(error))
                }
                opened => opened,
            }
        };
        let lock = lock::exclusive(|| open(if is_device { libc::O_EXCL } else { 0 }))
            .at("open the swap file", path)?
            .ok_or_else(|| {
                Error::refused(
                    path,
                    "it is in use: mounted, given twice, or another daemon's",
                )
            })?;
        let file = open(libc::O_DIRECT).at("open for direct I/O", path)?;
        let mut swap = Self {
            path: path.to_owned(),
            serial: u64::from_ne_bytes(random().at("name", path)?),
            is_fresh: true,
            reads_sectors: AtomicBool::new(false),
            is_copy_on_write: AtomicBool::new(false),
            size_bytes,
            found_bytes: Some(0),
            is_device,
            allocation: Allocation::of(&file).filter(|_| !is_device),
            file,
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

    /// Gets a file ready whose content nobody needs.
    pub fn reset(&self) -> Result<(), Error> {
        if btrfs::is_copy_on_write(&self.file) {
            let emptied = self.file.set_len(0);
            let changed = emptied.and_then(|()| btrfs::stop_copying_on_write(&self.file));
            changed.at("turn copy-on-write off for", &self.path)?;
        }
        Ok(())
    }

    /// Marks it as belonging to `state_dir`, and gives it its size.
    pub fn claim(&self, state_dir: &Path) -> Result<(), Error> {
        let (path, file) = (&self.path, &self.file);
        let header = Header {
            serial: self.serial,
            owner: state_dir.to_owned(),
        };
        let json = serde_json::to_vec(&header).at("write the header of", path)?;
        let text = [&MAGIC[..], &FORMAT.to_le_bytes(), &json].concat();
        let (mut first, mut found) = (Buffer::new(PAGE_BYTES), Buffer::new(PAGE_BYTES));
        let room = first.get_mut(..text.len());
        room.ok_or_else(|| Error::refused(state_dir, "its path is too long"))?
            .copy_from_slice(&text);
        // A restart must not need a disk that takes writes.
        if file.read_at(&mut found, 0).is_err() || found[..] != first[..] {
            file.write_all_at(&first, 0).at("write to", path)?;
        }
        let metadata = file.metadata().at("inspect", path)?;
        if !self.is_device && metadata.mode() & 0o777 != 0o600 {
            let private = fs::Permissions::from_mode(0o600);
            file.set_permissions(private).at("make private", path)?;
        }
        if !self.is_device && metadata.len() != self.size_bytes {
            file.set_len(self.size_bytes).at("set the size of", path)?;
        }
        let reads_sectors = !btrfs::holds(file)
            && file
                .read_at(&mut first[..SECTOR_BYTES], SECTOR_BYTES as u64)
                .is_ok();
        self.reads_sectors.store(reads_sectors, Ordering::Relaxed);
        self.is_copy_on_write
            .store(btrfs::is_copy_on_write(file), Ordering::Relaxed);
        Ok(())
    }

    pub fn is_at(&self, path: &Path) -> bool {
        let is_same_device = || {
            let number = |path| fs::metadata(path).map(|found| found.rdev()).ok();
            self.is_device && number(path) == number(&self.path)
        };
        !files::has_left(&self.file, path) || is_same_device()
    }

    /// Where it is now. `None` if it has been deleted.
    pub fn current_path(&self) -> Option<PathBuf> {
        if self.is_device || self.is_at(&self.path) {
            return Some(self.path.clone());
        }
        files::path_of(&self.file)
    }

    /// Copies it to `path`, or beside that if something else is there now. Nobody may write meanwhile.
    pub fn copy_to(&self, path: &Path, state_dir: &Path) -> Result<Self, Error> {
        fs::create_dir_all(path.parent().unwrap_or(path)).at("make the folder of", path)?;
        let mut draft = path.as_os_str().to_owned();
        draft.push(".new");
        let mut copy = Self::open(draft.as_ref(), self.size_bytes, state_dir)?;
        if !copy.is_fresh && copy.serial != self.serial {
            return Err(Error::refused(&copy.path, "it is another swap file"));
        }
        copy.serial = self.serial;
        let fill = || {
            copy.reset()?;
            files::copy_sparse(&self.file, &copy.file).at("copy it to", &copy.path)?;
            copy.claim(state_dir)
        };
        fill().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        if renameat_with(CWD, &draft, CWD, path, RenameFlags::NOREPLACE).is_ok() {
            path.clone_into(&mut copy.path);
        }
        Ok(copy)
    }

    /// Its length when it was opened, unless it is a device.
    pub fn found_file_bytes(&self) -> Option<u64> {
        self.found_bytes.filter(|_| !self.is_device)
    }

    /// How much more than `used_bytes` it could hold, going by its file system alone. Free space that
    /// has not been discarded is the file's own.
    pub fn room_bytes(&self, used_bytes: u64) -> u64 {
        let Some(space) = files::space_around(&self.file).filter(|_| !self.is_device) else {
            return u64::MAX;
        };
        let taken_bytes = self.file.metadata().map_or(0, |found| found.blocks() * 512);
        space.free_bytes + taken_bytes.saturating_sub(used_bytes)
    }

    /// The parts of the log that may hold anything. A device cannot tell.
    pub fn written_parts(&self) -> Option<Vec<Range<u64>>> {
        let log = Some(HEADER_BYTES..self.size_bytes).filter(|_| !self.is_device)?;
        let extents = holes::data_extents(&self.file, log).ok()?.into_iter();
        Some(Vec::from_iter(
            extents.map(|it| it.start - HEADER_BYTES..it.end - HEADER_BYTES),
        ))
    }

    pub fn is_copy_on_write(&self) -> bool {
        self.is_copy_on_write.load(Ordering::Relaxed)
    }

    pub fn least_read_bytes(&self) -> usize {
        if self.reads_sectors.load(Ordering::Relaxed) {
            SECTOR_BYTES
        } else {
            PAGE_BYTES
        }
    }

    /// This offset, like those below, is within the log.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        btrfs::touch(buffer);
        self.file.read_exact_at(buffer, HEADER_BYTES + offset)
    }

    /// `ahead` says what to allocate, if the write would otherwise meet a hole.
    pub fn write(
        &self,
        offset: u64,
        buffer: &[u8],
        ahead: impl FnOnce() -> Range<u64>,
    ) -> io::Result<()> {
        let bytes = in_file(&(offset..offset + buffer.len() as u64));
        let write = || self.file.write_all_at(buffer, bytes.start);
        match &self.allocation {
            Some(it) => it.write(&self.file, &bytes, || in_file(&ahead()), write),
            None => write(),
        }
    }

    pub fn discard(&self, range: &Range<u64>) -> io::Result<()> {
        let (file, bytes) = (&self.file, in_file(range));
        match &self.allocation {
            Some(allocation) => allocation.punch(file, bytes),
            None if self.is_device => block_device::discard(file, bytes),
            None => holes::punch(file, bytes),
        }
    }
}

/// Where a part of the log is.
fn in_file(range: &Range<u64>) -> Range<u64> {
    HEADER_BYTES + range.start..HEADER_BYTES + range.end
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

pub fn is_header(first: &[u8]) -> bool {
    matches!(parse_header(first), Ok(Some(_)))
}

/// `None` if these are not the first bytes of a swap file.
fn parse_header(first: &[u8]) -> Result<Option<Header>, BadHeader> {
    let Some((format, json)) = first
        .strip_prefix(MAGIC)
        .and_then(|rest| rest.split_first_chunk())
    else {
        return Ok(None);
    };
    match u32::from_le_bytes(*format) {
        FORMAT => serde_json::from_slice(json.split(|byte| *byte == 0).next().unwrap_or_default())
            .map(Some)
            .map_err(BadHeader::Damaged),
        other => Err(BadHeader::Newer(other)),
    }
}

fn has_survivors(state_dir: &Path) -> Result<bool, Error> {
    Ok(leftovers(state_dir)?.iter().any(Leftover::may_run))
}
