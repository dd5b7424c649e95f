//! `ebb run`: becomes the VMM, with the plug-in loaded or an agent beside it.
//!
//! No process stays in between, so the VMM has the caller's streams, signals, process id and exit
//! status.

pub mod cloud_hypervisor;
pub mod helper;
pub mod private;
pub mod program;

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use ebb_agent::Options;
use ebb_protocol::plugin::{PLUGIN_FILE, SETTINGS_VARIABLE, Settings, Terms};
use ebb_protocol::userfault::Userfault;
use rustix::fs::{MemfdFlags, memfd_create};
use serde::Serialize;

use crate::args::RunArgs;
use crate::{client, paths};

const PLUGIN: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libebb_vmm_plugin.so"));

/// All that the plug-in is told.
#[derive(Serialize)]
struct Launch {
    #[serde(flatten)]
    settings: Settings,
    #[serde(flatten)]
    terms: Terms,
}

/// Returns only if the VMM cannot be started.
pub fn run(socket: Option<PathBuf>, args: RunArgs) -> Result<()> {
    let (name, arguments) = args.vmm.split_first().context("name a VMM")?;
    let path = program::find(name)?;
    let is_helper = args.helper || helper::is_known_helper(&path);
    let is_cloud_hypervisor = cloud_hypervisor::is_at(&path);
    let is_outside = args.outside || is_cloud_hypervisor;
    ensure!(
        is_outside || !program::is_static(&path),
        "{path:?} is linked statically, so the plug-in cannot be loaded into it; if it is a VMM \
         whose guest's RAM is a shared memfd, use --outside"
    );
    let (arguments, expected_bytes) = match is_cloud_hypervisor {
        true => {
            let (arguments, bytes) = cloud_hypervisor::rewrite(arguments)?;
            (
                cloud_hypervisor::prepare_balloon(arguments, args.qos.balloon),
                bytes,
            )
        }
        false => (arguments.to_vec(), 0),
    };
    Userfault::new()?;
    // A helper is of use only with the daemon that its VMM will use.
    let socket = client::socket_for_new_vm(socket).or_else(|| is_helper.then(paths::own_socket));
    let (socket, _liveness_pipe) = match socket {
        Some(socket) => (client::connect(&socket).and(Ok(socket))?, None),
        None => private::start(&[]).map(|(socket, liveness_pipe)| (socket, Some(liveness_pipe)))?,
    };
    let socket = std::path::absolute(socket)?;
    let mut vmm = Command::new(&path);
    vmm.arg0(name).args(arguments);
    let become_vmm =
        |vmm: &mut Command| Err(vmm.exec()).with_context(|| format!("cannot run {path:?}"));
    let mut terms = args.qos.terms();
    terms.must_fit = args.if_it_fits;
    if is_outside {
        let options = Options {
            socket,
            name: args.name,
            qos: args.qos.into(),
            expected_bytes,
        };
        let _inherited = ebb_agent::start_before_exec_on(options, terms)?;
        return become_vmm(&mut vmm);
    }
    let proxy = is_helper
        .then(|| helper::start_proxy(&socket))
        .transpose()?;
    let settings = Settings {
        assistant: proxy.as_ref().map(AsRawFd::as_raw_fd),
        socket,
        name: args.name,
        qos: args.qos.into(),
    };
    let plugin = unpack_plugin().context("cannot unpack the plug-in")?;
    vmm.env("LD_PRELOAD", preload(&plugin));
    become_vmm(vmm.env(
        SETTINGS_VARIABLE,
        serde_json::to_string(&Launch { settings, terms })?,
    ))
}

/// A memfd needs no folder that is both writable and executable, and the VMM inherits it.
fn unpack_plugin() -> Result<File> {
    let make = |flags| memfd_create(PLUGIN_FILE, flags);
    // Kernels before 6.3 do not know the flag, and need none.
    let mut file = File::from(make(MemfdFlags::EXEC).or_else(|_| make(MemfdFlags::empty()))?);
    file.write_all(PLUGIN)?;
    Ok(file)
}

fn preload(plugin: &File) -> OsString {
    let mut list = OsString::from(format!("/proc/self/fd/{}", plugin.as_raw_fd()));
    if let Some(others) = env::var_os("LD_PRELOAD") {
        list.push(":");
        list.push(others);
    }
    list
}
