//! Finds the VMM's program, and looks at what kind it is.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Access, access};

/// As a shell would find it.
pub fn find(name: &OsStr) -> Result<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        access(name, Access::EXEC_OK)
            .map_err(std::io::Error::from)
            .with_context(|| format!("cannot run {name:?}"))?;
        return Ok(name.into());
    }
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .map(|folder| folder.join(name))
        .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok())
        .with_context(|| format!("cannot run {name:?}: it is not on the PATH"))
}

/// Whether it is a 64-bit ELF program that names no dynamic loader, which would ignore `LD_PRELOAD`.
pub fn is_static(path: &Path) -> bool {
    const MAGIC: [u8; 5] = *b"\x7fELF\x02";
    const HEADERS_AT: u64 = 0x20;
    const HEADER_COUNT_AT: u64 = 0x38;
    const HEADER_BYTES: u64 = 56;
    const INTERPRETER: u32 = 3;

    fn read<const N: usize>(file: &File, offset: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    }
    let has_loader = || {
        let file = File::open(path)
            .ok()
            .filter(|file| read(file, 0) == Some(MAGIC))?;
        let first = u64::from_le_bytes(read(&file, HEADERS_AT)?);
        let count = u16::from_le_bytes(read(&file, HEADER_COUNT_AT)?);
        let kind =
            |at: u64| read(&file, first.checked_add(at * HEADER_BYTES)?).map(u32::from_le_bytes);
        Some((0..count.into()).any(|at| kind(at) == Some(INTERPRETER)))
    };
    has_loader() == Some(false)
}
