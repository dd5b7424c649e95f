//! Memory backend objects, and how each becomes a shared memfd.

use std::ffi::OsStr;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use ebb_protocol::{BalloonMode, Qos, VmName};

use super::options::{Options, parse_bytes};
use super::{Build, Error};

const EBB: &str = "memory-backend-ebb";
const FILE: &str = "memory-backend-file";
const MEMFD: &str = "memory-backend-memfd";
const RAM: &str = "memory-backend-ram";

/// What the type of every memory backend starts with.
const TYPE_PREFIX: &str = "memory-backend-";

/// Whether the RAM block is named `/objects/ID` or `ID` in a migration stream.
const LONG_BLOCK_NAME: &str = "x-use-canonical-path-for-ramblock-id";

const MEMFD_OPTIONS: [&str; 15] = [
    "qom-type",
    "id",
    "size",
    "share",
    "merge",
    "dump",
    "reserve",
    "seal",
    "host-nodes",
    "policy",
    "prealloc",
    "prealloc-threads",
    "prealloc-context",
    "hugetlb",
    "hugetlbsize",
];

/// The options that only a file has.
const FILE_OPTIONS: [&str; 7] = [
    "mem-path",
    "discard-data",
    "align",
    "offset",
    "pmem",
    "readonly",
    "rom",
];

/// QEMU cannot map a memfd that ends in part of a page.
const PAGE_BYTES: u64 = 4096;

/// The options that QEMU must not see.
fn ebb_options() -> impl Iterator<Item = &'static str> {
    ["name", "socket"]
        .into_iter()
        .chain(Qos::KEYS)
        .chain([BalloonMode::KEY])
}

/// Every option of `memory-backend-ebb`.
pub fn known_options() -> impl Iterator<Item = &'static str> {
    ebb_options().chain(MEMFD_OPTIONS).chain([LONG_BLOCK_NAME])
}

/// Whether this `mem-path` is a folder on tmpfs. QEMU makes a nameless file there, as private as a memfd.
pub fn is_folder_in_ram(path: &OsStr) -> bool {
    let is_on_tmpfs = rustix::fs::statfs(path).is_ok_and(|fs| fs.f_type == libc::TMPFS_MAGIC);
    is_on_tmpfs && Path::new(path).is_dir()
}

/// One `-object memory-backend-*`.
pub struct Backend {
    pub id: String,
    pub kind: String,
    options: Options,
}

impl Backend {
    /// Parses the value of `-object`; `None` if it is another kind of object.
    pub fn parse(text: &OsStr) -> Result<Option<Self>, Error> {
        match Options::parse(text, "qom-type") {
            Ok(options) => Ok(Self::of(options)),
            Err(error) if text.to_string_lossy().contains(TYPE_PREFIX) => Err(error.into()),
            Err(_) => Ok(None),
        }
    }

    /// The object with these options, unless it is of another kind.
    pub fn of(options: Options) -> Option<Self> {
        let kind = options
            .get("qom-type")
            .filter(|kind| kind.starts_with(TYPE_PREFIX));
        let id = options.get("id").unwrap_or_default();
        kind.map(|kind| Self { id, kind, options })
    }

    /// The backend that QEMU would make by itself for a plain `-m`.
    pub fn implicit(id: &str, size_bytes: u64) -> Self {
        let mut options = Options::Pairs(Vec::new());
        options.set("qom-type", RAM);
        options.set("id", id);
        options.set("size", size_bytes);
        Self {
            id: id.to_owned(),
            kind: RAM.to_owned(),
            options,
        }
    }

    /// Whether it is a `memory-backend-ebb`.
    pub fn is_ebb(&self) -> bool {
        self.kind == EBB
    }

    /// Whether a memfd can stand in for it.
    pub fn is_pageable(&self) -> bool {
        [EBB, MEMFD, RAM].contains(&self.kind.as_str())
    }

    /// Whether it is a file that no other process can find, and that lies in RAM.
    pub fn is_private_file(&self) -> bool {
        let path = self.options.raw("mem-path");
        self.kind == FILE && path.is_some_and(|path| is_folder_in_ram(&path))
    }

    /// Its `merge`, if that is given.
    pub fn merges(&self) -> Option<bool> {
        self.options.switch("merge")
    }

    /// Its size, in whole pages.
    pub fn size_bytes(&self) -> Result<u64, Error> {
        let size = self.options.get("size").ok_or(Error::Missing("size"))?;
        match parse_bytes(&size, 1, PAGE_BYTES)? {
            0 => Err(Error::BadSize(size)),
            size_bytes => Ok(size_bytes),
        }
    }

    /// The options of the memfd that stands in for it.
    pub fn into_memfd(mut self, build: Build) -> Result<Options, Error> {
        if self.id.is_empty() {
            return Err(Error::Missing("id"));
        }
        if self.options.switch("hugetlb") == Some(true) {
            return Err(Error::HugePages { id: self.id });
        }
        if self.is_ebb() {
            ebb_options().for_each(|key| self.options.remove(key));
        }
        if self.kind == FILE {
            FILE_OPTIONS.iter().for_each(|key| self.options.remove(key));
        }
        // The plug-in maps it as shared whatever QEMU takes it for.
        let was_shared =
            !self.is_ebb() && self.options.switch("share").unwrap_or(self.kind == MEMFD);
        self.options.set("qom-type", MEMFD);
        self.options.set("size", self.size_bytes()?);
        self.options
            .set("share", was_shared || !build.ignores_shared_memfds);
        self.options.remove("prealloc");
        // Machine types before 4.0 give a memfd or a file the long name, but plain RAM the short one.
        if ![MEMFD, FILE].contains(&self.kind.as_str())
            && self.options.get(LONG_BLOCK_NAME).is_none()
        {
            self.options.set(LONG_BLOCK_NAME, false);
        }
        Ok(self.options)
    }
}

/// What the `memory-backend-ebb` objects say about the VM as a whole.
#[derive(Default)]
pub struct Settings {
    pub name: Option<VmName>,
    pub socket: Option<PathBuf>,
    pub qos: Qos,
    pub balloon: Option<BalloonMode>,
}

impl Settings {
    /// Adds one object's settings, which must agree with those so far.
    pub fn add(&mut self, Backend { options, .. }: &Backend) -> Result<(), Error> {
        let is_unknown = |key: &&str| known_options().all(|known| known != *key);
        if let Some(key) = options.keys().into_iter().find(is_unknown) {
            return Err(Error::UnknownOption(key.to_owned()));
        }
        if let Some(name) = options.raw("name") {
            let name = name
                .to_str()
                .ok_or_else(|| bad_value("name", "it is not UTF-8"))?;
            let name = name.parse().map_err(|cause| bad_value("name", cause))?;
            agree("name", &mut self.name, name)?;
        }
        if let Some(socket) = options.raw("socket") {
            if socket.is_empty() {
                return Err(bad_value("socket", "the path is empty"));
            }
            agree("socket", &mut self.socket, socket.into())?;
        }
        if let Some(mode) = options.get(BalloonMode::KEY) {
            let mode = mode
                .parse()
                .map_err(|cause| bad_value(BalloonMode::KEY, cause))?;
            agree(BalloonMode::KEY, &mut self.balloon, mode)?;
        }
        for key in Qos::KEYS {
            if let Some(value) = options.get(key) {
                self.add_qos(key, &value)?;
            }
        }
        Ok(())
    }

    fn add_qos(&mut self, key: &'static str, value: &str) -> Result<(), Error> {
        let earlier = self.qos;
        self.qos
            .set(key, value)
            .map_err(|cause| bad_value(key, cause))?;
        if self.qos.updated(earlier) == self.qos {
            Ok(())
        } else {
            Err(Error::Disagreement(key))
        }
    }
}

fn agree<T: PartialEq>(key: &'static str, setting: &mut Option<T>, value: T) -> Result<(), Error> {
    match setting.replace(value) {
        Some(earlier) if Some(&earlier) != setting.as_ref() => Err(Error::Disagreement(key)),
        _ => Ok(()),
    }
}

fn bad_value(key: &'static str, cause: impl Display) -> Error {
    Error::BadValue {
        key,
        cause: cause.to_string(),
    }
}
