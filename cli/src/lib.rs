//! The `ebb` command. It is a library only so that its parsers can be fuzzed.

#![forbid(unsafe_code)]

mod advise;
mod args;
mod attach;
mod client;
mod config;
mod demo;
mod dependents;
mod disk;
mod doctor;
#[doc(hidden)]
pub mod fuzzing;
mod images;
mod last_good;
mod libvirt;
mod manuals;
mod paths;
mod run;
#[cfg(test)]
mod sample_vm;
mod serve;
mod simulate;
mod status;
mod tier;
mod top;

use std::io;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Parser;
use ebb_protocol::Qos;
use ebb_protocol::control::Action;

use crate::args::{Cli, Command};
use crate::client::Daemons;
use crate::config::text::printable;

/// Carries out the command line.
pub fn main() -> ExitCode {
    match execute(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the output has seen enough.
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ebb: {}", printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

fn execute(Cli { socket, command }: Cli) -> Result<()> {
    let daemons = || Daemons::find(socket.as_deref());
    command.doubts().into_iter().for_each(args::warn);
    match command {
        Command::Demo => demo::demo(),
        Command::Serve(args) => serve::serve(&args),
        Command::Run(args) => run::run(socket, args),
        Command::Attach(args) => attach::attach(socket, args),
        Command::Libvirt(args) => libvirt::libvirt(socket, args),
        Command::Agent { job } => ebb_agent::main(&job),
        Command::Disk(args) => disk::disk(socket, args),
        Command::Supervise {
            folder,
            serve_flags,
        } => run::private::supervise(&folder, &serve_flags),
        Command::Assist => run::helper::assist(&socket.unwrap_or_else(paths::own_socket)),
        Command::Simulate(args) => simulate::simulate(&args),
        Command::Status { json, check } => status::print(&daemons(), json, check),
        Command::Advise(args) => advise::advise(&daemons(), args),
        Command::Top => top::top(socket),
        Command::Doctor(args) => doctor::doctor(socket.as_deref(), args),
        Command::Manuals { share } => manuals::write(&share),
        Command::Set { name, qos } => {
            let changes = Qos::from(qos);
            ensure!(
                changes != Qos::default() || qos.balloon.is_some(),
                "nothing to set; `ebb set --help` lists the flags"
            );
            let daemons = daemons();
            if changes != Qos::default() {
                daemons.act(name.clone(), Action::Set(changes))?;
            }
            daemons.check_minimum(&name, changes);
            qos.balloon
                .map_or(Ok(()), |mode| daemons.set_balloon(name, mode))
        }
        Command::Reclaim { name, size } => daemons().act(name, Action::Reclaim(size)),
        Command::Warm { name } => daemons().act(name, Action::Warm),
        Command::Hold { name, force: false } => daemons().act(name, Action::Hold),
        Command::Hold { name, force: true } => daemons().act(name, Action::ForceHold),
        Command::Release { name } => daemons().act(name, Action::Release),
        Command::Detach { name, force: false } => daemons().act(name, Action::Detach),
        Command::Detach { name, force: true } => daemons().act(name, Action::ForceDetach),
        Command::Dependents(args) => dependents::print(socket, args),
        Command::Tier(command) => daemons().change_tiers(command.action()?),
        Command::Trace { name, seconds } => {
            let millis = u64::from(seconds) * 1000;
            daemons().act(name, Action::Trace { millis })
        }
    }
}
