//! What a command line says about the machine, and about where its RAM comes from.

use std::ffi::OsStr;
use std::path::Path;

use super::arguments::Argument;
use super::backend::{Backend, is_folder_in_ram};
use super::options::{Options, parse_bytes};
use super::{Config, Error};

const MIB: u64 = 1 << 20;
const DEFAULT_RAM_BYTES: u64 = 128 * MIB;

/// QEMU rounds a machine's RAM up to this, and its backend must match to the byte.
const RAM_ALIGN_BYTES: u64 = 8192;

/// The sum of the options that bear on RAM. As in QEMU, a later setting replaces an earlier one.
#[derive(Default)]
pub struct Machine {
    /// From `-name`.
    pub guest_name: Option<String>,
    kind: Option<String>,
    /// From `-m`, which wins over `-machine memory.size` in either order.
    m_size: Option<String>,
    memory_size: Option<String>,
    /// Whether a maximum size is given, without which there can be no memory devices.
    has_max_size: bool,
    is_recorded_or_replayed: bool,
    main_backend: Option<String>,
    node_backends: Vec<String>,
    device_backends: Vec<(DeviceMemory, String)>,
    has_balloon: bool,
    has_ram_in_file: bool,
    locks_memory: bool,
    /// `mem-merge`, which stands for `merge` in each backend that has none.
    merges: Option<bool>,
    encrypted_by: Option<&'static str>,
}

/// What a device does with its `memdev=`.
#[derive(Clone, Copy, PartialEq)]
pub enum DeviceMemory {
    /// Adds it to the guest's RAM.
    Ram,
    /// Shares it with other processes.
    Shared,
    /// Anything else, such as persistent memory.
    Other,
}

impl DeviceMemory {
    /// The use made by the `-device` with these options.
    pub fn of(device: &Options) -> Self {
        match device.get("driver").unwrap_or_default().as_str() {
            "pc-dimm" | "hv-balloon" => Self::Ram,
            driver if driver.starts_with("virtio-mem") => Self::Ram,
            driver if driver.starts_with("ivshmem") => Self::Shared,
            _ => Self::Other,
        }
    }
}

impl Machine {
    /// Reads the arguments, and the `-readconfig` files that they name.
    pub fn from_arguments(arguments: &[Argument]) -> Result<Self, Error> {
        let mut machine = Self::default();
        for argument in arguments {
            let Some(value) = &argument.value else {
                continue;
            };
            let pairs = |implied_key| Options::from_pairs(value, implied_key);
            match argument.option() {
                "M" | "machine" => machine.note("machine", &pairs("type")),
                "m" => machine.note("memory", &pairs("size")),
                "name" => machine.note("name", &pairs("guest")),
                "numa" => machine.note("numa", &pairs("type")),
                "overcommit" => machine.note("overcommit", &pairs("")),
                "icount" => machine.note("icount", &pairs("shift")),
                "mem-path" => machine.has_ram_in_file = !is_folder_in_ram(value),
                // QEMU reports a malformed device itself.
                "device" => {
                    if let Ok(device) = Options::parse(value, "driver") {
                        machine.note("device", &device);
                    }
                }
                "readconfig" => {
                    for section in Config::read(value.as_ref())?.sections {
                        machine.note(&section.group, &section.options);
                    }
                }
                _ => {}
            }
        }
        Ok(machine)
    }

    fn note(&mut self, group: &str, options: &Options) {
        let memdev = options.get("memdev").map(|path| id_in(&path));
        match group {
            "machine" => self.note_machine(options),
            "memory" => {
                replace(&mut self.m_size, options.get("size"));
                self.has_max_size |= options.get("maxmem").is_some();
            }
            "name" => replace(&mut self.guest_name, options.get("guest")),
            "icount" => self.is_recorded_or_replayed |= options.get("rr").is_some(),
            "numa" => self.node_backends.extend(memdev),
            "device" => {
                (self.device_backends).extend(memdev.map(|id| (DeviceMemory::of(options), id)));
                self.has_balloon |= options
                    .get("driver")
                    .is_some_and(|it| it.starts_with("virtio-balloon"));
            }
            "overcommit" => {
                self.locks_memory = options.switch("mem-lock").unwrap_or(self.locks_memory)
            }
            _ => {}
        }
    }

    fn note_machine(&mut self, options: &Options) {
        let get = |key: &str| {
            options
                .get(key)
                .or_else(|| options.get(&key.replace('-', "_")))
        };
        replace(&mut self.kind, get("type"));
        replace(&mut self.memory_size, get("memory.size"));
        self.has_max_size |= get("memory.max-size").is_some();
        replace(
            &mut self.main_backend,
            get("memory-backend").map(|path| id_in(&path)),
        );
        let merges = options.switch("mem-merge").or(options.switch("mem_merge"));
        replace(&mut self.merges, merges);
        let mut encrypting = ["confidential-guest-support", "memory-encryption"].into_iter();
        replace(
            &mut self.encrypted_by,
            encrypting.find(|key| get(key).is_some()),
        );
    }

    /// Whether this is `-machine none`, with which management tools probe QEMU.
    pub fn is_empty(&self) -> bool {
        self.kind.as_deref() == Some("none")
    }

    /// Refuses the options under which no backend could be paged.
    pub fn check(&self) -> Result<(), Error> {
        match self.encrypted_by {
            _ if self.has_ram_in_file => Err(Error::MemPath),
            _ if self.locks_memory => Err(Error::MemLock),
            Some(key) => Err(Error::Confidential(key)),
            None => Ok(()),
        }
    }

    /// Whether a memfd is to take the backend's place. One that does not suit the use that the machine
    /// makes of it is refused.
    pub fn pages(&self, backend: &Backend) -> Result<bool, Error> {
        let id = backend.id.clone();
        let device = self.device_backends.iter().find(|(_, used)| *used == id);
        let device_use = device.map(|&(memory, _)| memory);
        let is_ram = self.main_backend.as_ref() == Some(&id)
            || self.node_backends.contains(&id)
            || device_use == Some(DeviceMemory::Ram);
        let is_paged = backend.is_pageable() || is_ram && backend.is_private_file();
        if is_ram && !is_paged {
            Err(Error::UnpageableRam {
                id,
                kind: backend.kind.clone(),
            })
        } else if backend.is_pageable() && device_use == Some(DeviceMemory::Shared) {
            Err(Error::SharedWithOthers { id })
        } else if backend.is_ebb() && !id.is_empty() && device.is_none() && !self.names_its_ram() {
            Err(Error::Unused { id })
        } else {
            Ok(is_paged)
        }
    }

    /// Whether the backend's pages may be merged with other processes' equal ones.
    pub fn merges(&self, backend: &Backend) -> bool {
        backend.merges().or(self.merges).unwrap_or(true)
    }

    /// The backend that `program` would make for main RAM, unless the command line names one.
    pub fn implicit_ram(&self, program: &OsStr) -> Result<Option<Backend>, Error> {
        if self.names_its_ram() {
            return Ok(None);
        }
        Ok(Some(Backend::implicit(
            self.ram_id(program)?,
            self.ram_bytes()?,
        )))
    }

    /// The RAM that it has without memory devices, if it has room for any and may be asked about them.
    pub fn base_bytes(&self) -> Option<u64> {
        // A recording has each monitor's input, and fits only a QEMU with the same monitors.
        let may_ask = self.has_max_size && !self.is_recorded_or_replayed;
        // QEMU reports a bad size itself.
        self.ram_bytes().ok().filter(|_| may_ask)
    }

    /// Whether it has a balloon, if it may be asked about that.
    pub fn has_balloon(&self) -> Option<bool> {
        (!self.is_recorded_or_replayed).then_some(self.has_balloon)
    }

    fn names_its_ram(&self) -> bool {
        self.main_backend.is_some() || !self.node_backends.is_empty()
    }

    fn ram_bytes(&self) -> Result<u64, Error> {
        let parse = |size: &str, unit_bytes| parse_bytes(size, unit_bytes, RAM_ALIGN_BYTES);
        let m_bytes = self
            .m_size
            .as_ref()
            .map(|size| parse(size, MIB))
            .transpose()?;
        // To QEMU, `-m 0` is the same as no `-m`.
        match (m_bytes.filter(|&bytes| bytes > 0), &self.memory_size) {
            (Some(bytes), _) => Ok(bytes),
            (None, Some(size)) => parse(size, 1),
            (None, None) => Ok(DEFAULT_RAM_BYTES),
        }
    }

    /// The name that migration streams and snapshots know this machine's RAM by.
    fn ram_id(&self, program: &OsStr) -> Result<&'static str, Error> {
        let program = Path::new(program)
            .file_name()
            .unwrap_or_default()
            .to_string_lossy();
        let kind = self.kind.as_deref().or(default_machine(&program));
        // A vendor may add to a machine's name, as in `pc-q35-rhel9.4.0` or `q35+pve0`.
        match kind.and_then(|kind| kind.split(['-', '+']).next()) {
            Some("pc" | "q35" | "isapc" | "ubuntu") => Ok("pc.ram"),
            Some("microvm") => Ok("microvm.ram"),
            _ => Err(Error::UnknownMachine(kind.unwrap_or(&program).to_owned())),
        }
    }
}

/// The machine that a build of QEMU starts when none is named. `kvm` and `qemu-kvm` are x86 builds.
fn default_machine(program: &str) -> Option<&'static str> {
    match program.strip_prefix("qemu-system-") {
        Some(target) if target.ends_with("-microvm") => Some("microvm"),
        Some(target) if !target.starts_with("x86_64") && !target.starts_with("i386") => None,
        _ => Some("pc"),
    }
}

/// A backend is named by its id, or by a path such as `/objects/ID`.
fn id_in(path: &str) -> String {
    path.rsplit_once('/').map_or(path, |(_, id)| id).to_owned()
}

fn replace<T>(setting: &mut Option<T>, later: Option<T>) {
    *setting = later.or(setting.take());
}
