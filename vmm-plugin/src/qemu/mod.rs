//! Rewrites QEMU's command line so that all guest RAM is a shared memfd.
//!
//! QEMU refuses an object type that it does not know, so this runs before its `main`. Arguments
//! that have nothing to do with RAM pass through byte for byte.

mod arguments;
mod backend;
mod config;
mod error;
mod machine;
mod options;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::path::PathBuf;

use ebb_protocol::{Qos, VmName};

use arguments::Argument;
use backend::{Backend, Settings};
pub use error::Error;
use machine::{DeviceMemory, Machine};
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
    /// The size of all the memfd backends in `args`, or 0 if no guest will run.
    pub ram_bytes: u64,
}

/// Rewrites `args`, which start with the program's name. Its only I/O reads `-readconfig` files.
pub fn rewrite(args: Vec<OsString>) -> Result<Rewritten, Error> {
    let mut words = args.into_iter();
    let program = words.next();
    let mut arguments = Argument::split(words);
    let guest = guest_machine(&arguments)?;

    let mut memory = Memory::default();
    for argument in &mut arguments {
        memory.rewrite_object(argument, guest.as_ref())?;
    }
    if let Some(machine) = &guest {
        if let Some(ram) = machine.implicit_ram(program.as_deref().unwrap_or_default())? {
            let use_it = Argument::new("machine", format!("memory-backend={}", ram.id).into());
            arguments.extend([Argument::new("object", memory.add(ram)?), use_it]);
        }
        stop_preallocation(&mut arguments);
    }

    let Settings { name, socket, qos } = memory.settings;
    let words = arguments.into_iter().flat_map(Argument::into_words);
    Ok(Rewritten {
        args: program.into_iter().chain(words).collect(),
        name,
        socket,
        qos,
        ram_bytes: if guest.is_some() {
            memory.size_bytes
        } else {
            0
        },
        guest_name: guest.and_then(|machine| VmName::lossy(&machine.guest_name?)),
    })
}

/// The machine that will run a guest, or `None` if QEMU is only asked a question.
fn guest_machine(arguments: &[Argument]) -> Result<Option<Machine>, Error> {
    if arguments.iter().any(Argument::ends_qemu) {
        return Ok(None);
    }
    let machine = Machine::survey(arguments)?;
    if machine.is_empty() {
        return Ok(None);
    }
    machine.check()?;
    Ok(Some(machine))
}

/// The backends that have become memfds so far.
#[derive(Default)]
struct Memory {
    settings: Settings,
    size_bytes: u64,
}

impl Memory {
    /// With no guest, only `memory-backend-ebb` changes, so that QEMU gets as far as its answer.
    fn rewrite_object(
        &mut self,
        argument: &mut Argument,
        guest: Option<&Machine>,
    ) -> Result<(), Error> {
        let Some(backend) = argument
            .value_of("object")
            .map_or(Ok(None), Backend::parse)?
        else {
            return Ok(());
        };
        if let Some(machine) = guest {
            machine.check_backend(&backend)?;
        }
        if backend.is_ebb() || (guest.is_some() && backend.is_pageable()) {
            argument.value = Some(self.add(backend)?);
        }
        Ok(())
    }

    /// Returns the value of `-object` for the backend's memfd.
    fn add(&mut self, backend: Backend) -> Result<OsString, Error> {
        if backend.is_ebb() {
            self.settings.add(&backend)?;
        }
        self.size_bytes = self.size_bytes.saturating_add(backend.size_bytes()?);
        backend.into_memfd()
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
