//! `ebb attach`: starts an agent for a VM that is already running.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use ebb_agent::Options;
use ebb_protocol::VmName;

use crate::args::QosArgs;
use crate::client::{Daemons, socket_for_new_vm};
use crate::paths;

#[derive(Debug, Args)]
pub struct AttachArgs {
    /// What to call the VM [default: QEMU's -name, or the program's name]
    #[arg(long)]
    pub name: Option<VmName>,
    /// The VMM's process
    pid: u32,
    #[command(flatten)]
    pub qos: QosArgs,
}

pub fn attach(socket: Option<PathBuf>, args: AttachArgs) -> Result<()> {
    let socket = socket_for_new_vm(socket);
    let socket = std::path::absolute(socket.unwrap_or_else(paths::own_socket))?;
    let daemon = Daemons::find(Some(&socket));
    // The VMM will stand still while the daemon takes it, so the daemon had better be answering.
    daemon.status()?;
    let options = Options {
        socket,
        name: args.name,
        qos: args.qos.into(),
        expected_bytes: 0,
    };
    let pid = args.pid;
    ebb_agent::adopt_on(pid, options, args.qos.terms())
        .with_context(|| format!("cannot adopt process {pid}"))?;
    if let Some(vm) = daemon.status()?.vms.iter().find(|vm| vm.pid == pid) {
        println!("{}", vm.name);
        daemon.check_minimum(&vm.name, args.qos.into());
    }
    Ok(())
}
