//! Rewrites QEMU's command line so that all guest RAM is a shared memfd.
//!
//! QEMU refuses an object type that it does not know, so this runs before its `main`. Arguments
//! that have nothing to do with RAM pass through byte for byte.

mod arguments;
mod backend;
mod build;
mod config;
mod error;
mod machine;
mod monitor;
mod options;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::path::PathBuf;

use ebb_protocol::{BalloonMode, Qos, VmName};

use arguments::Argument;
use backend::{Backend, Settings};
pub use build::Build;
use config::Config;
pub use error::Error;
use machine::{DeviceMemory, Machine};
pub use monitor::Monitor;
use options::Options;

/// A command line that stock QEMU accepts, and what the original said to Ebb.
#[derive(Debug)]
pub struct Rewritten {
    /// The new arguments, starting with the program's name.
    pub args: Vec<OsString>,
    /// The object's `name=`.
    pub name: Option<VmName>,
    /// The guest's name from `-name`.
    pub guest_name: Option<VmName>,
    /// The object's `socket=`.
    pub socket: Option<PathBuf>,
    /// The object's QoS options. Flags may yet change them, so the caller runs [`Qos::check`].
    pub qos: Qos,
    /// The object's `balloon=`.
    pub balloon: Option<BalloonMode>,
    /// Whether the guest has a balloon, if QEMU may be asked about that.
    pub has_balloon: Option<bool>,
    /// The size of all the memfd backends in `args`, or 0 if no guest will run.
    pub ram_bytes: u64,
    /// Whether any of those backends must not have its pages merged with other processes'.
    pub forbids_merging: bool,
    /// The RAM that the guest has without memory devices, if QEMU is to be asked about those.
    pub base_bytes: Option<u64>,
}

/// Rewrites `args`, which start with the program's name. It reads `-readconfig` files, and gives
/// QEMU a copy of one that has to change.
pub fn rewrite(args: Vec<OsString>, build: Build) -> Result<Rewritten, Error> {
    let mut words = args.into_iter();
    let program = words.next();
    let mut arguments = Argument::split(words);
    let guest = guest_machine(&arguments)?;

    let mut memory = Memory {
        build,
        ..Memory::default()
    };
    for argument in &mut arguments {
        memory.rewrite_object(argument, guest.as_ref())?;
        if let Some(machine) = &guest {
            memory.rewrite_config(argument, machine)?;
        }
    }
    if let Some(machine) = &guest {
        if let Some(ram) = machine.implicit_ram(program.as_deref().unwrap_or_default())? {
            let use_it = Argument::new("machine", format!("memory-backend={}", ram.id).into());
            arguments.extend([
                Argument::new(
                    "object",
                    memory.add(ram, Some(machine))?.into_text("qom-type"),
                ),
                use_it,
            ]);
        }
        // What is left of `-mem-path` is a folder on tmpfs, and the memfd serves as well.
        arguments.retain(|argument| argument.option() != "mem-path");
        stop_preallocation(&mut arguments);
    }

    let Settings {
        name,
        socket,
        qos,
        balloon,
    } = memory.settings;
    let words = arguments.into_iter().flat_map(Argument::into_words);
    Ok(Rewritten {
        args: program.into_iter().chain(words).collect(),
        name,
        socket,
        qos,
        balloon,
        has_balloon: guest.as_ref().and_then(Machine::has_balloon),
        forbids_merging: memory.forbids_merging,
        ram_bytes: if guest.is_some() {
            memory.size_bytes
        } else {
            0
        },
        base_bytes: guest.as_ref().and_then(Machine::base_bytes),
        guest_name: guest.and_then(|machine| VmName::lossy(&machine.guest_name?)),
    })
}

/// The machine that will run a guest, or `None` if QEMU is only asked a question.
fn guest_machine(arguments: &[Argument]) -> Result<Option<Machine>, Error> {
    if arguments.iter().any(Argument::ends_qemu) {
        return Ok(None);
    }
    let machine = Machine::from_arguments(arguments)?;
    if machine.is_empty() {
        return Ok(None);
    }
    machine.check()?;
    Ok(Some(machine))
}

/// The backends that have become memfds so far.
#[derive(Default)]
struct Memory {
    build: Build,
    settings: Settings,
    size_bytes: u64,
    forbids_merging: bool,
}

impl Memory {
    fn rewrite_object(
        &mut self,
        argument: &mut Argument,
        guest: Option<&Machine>,
    ) -> Result<(), Error> {
        let backend = argument
            .value_of("object")
            .map_or(Ok(None), Backend::parse)?;
        if let Some(memfd) = self.replace(backend, guest)? {
            argument.value = Some(memfd.into_text("qom-type"));
        }
        Ok(())
    }

    fn rewrite_config(&mut self, argument: &mut Argument, machine: &Machine) -> Result<(), Error> {
        let Some(path) = argument.value_of("readconfig") else {
            return Ok(());
        };
        let config = Config::read(path.as_ref())?;
        let copy =
            config.edit_objects(|object| self.replace(Backend::of(object), Some(machine)))?;
        argument.value = copy.or(argument.value.take());
        Ok(())
    }

    /// The memfd that takes a backend's place, if one does. With no guest, only `memory-backend-ebb`
    /// changes, so that QEMU gets as far as its answer.
    fn replace(
        &mut self,
        backend: Option<Backend>,
        guest: Option<&Machine>,
    ) -> Result<Option<Options>, Error> {
        let Some(backend) = backend else {
            return Ok(None);
        };
        let is_paged = guest.map_or(Ok(false), |machine| machine.pages(&backend))?;
        (is_paged || backend.is_ebb())
            .then(|| self.add(backend, guest))
            .transpose()
    }

    /// Returns the options of the backend's memfd.
    fn add(&mut self, backend: Backend, guest: Option<&Machine>) -> Result<Options, Error> {
        self.forbids_merging |= guest.is_some_and(|machine| !machine.merges(&backend));
        if backend.is_ebb() {
            self.settings.add(&backend)?;
        }
        self.size_bytes = self.size_bytes.saturating_add(backend.size_bytes()?);
        backend.into_memfd(self.build)
    }
}

/// Preallocation touches every page, which would only fill the pager with zeros.
fn stop_preallocation(arguments: &mut Vec<Argument>) {
    arguments.retain(|argument| argument.option() != "mem-prealloc");
    for argument in arguments {
        let device = argument
            .value_of("device")
            .map(|text| Options::parse(text, "driver"));
        if let Some(Ok(mut device)) = device
            && DeviceMemory::of(&device) == DeviceMemory::Ram
            && device.switch("prealloc") == Some(true)
        {
            device.remove("prealloc");
            argument.value = Some(device.into_text("driver"));
        }
    }
}
