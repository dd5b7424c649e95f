//! Runs a vhost-user helper so that it can share a paged VM's memory.
//!
//! The helper's sandbox keeps it from reaching the daemon, so an assistant process does that for it.

use std::env;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use ebb_frontend::Assistant;
use ebb_protocol::helper::{Change, Verdict};
use ebb_protocol::parcel::Enclosures;
use ebb_protocol::plugin::Channel;
use ebb_protocol::userfault::Userfault;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

pub fn is_known_helper(program: &Path) -> bool {
    program.file_name().is_some_and(|name| name == "virtiofsd")
}

/// Starts the assistant. Returns the descriptor by which the helper reaches it.
pub fn start_assistant(socket: &Path) -> Result<OwnedFd> {
    let (helpers_end, assistants_end) = Channel::pair()?;
    // The helper may fork, and a sandbox gives it another process id than the host knows it by.
    rustix::net::sockopt::set_socket_passcred(&assistants_end, true)?;
    Command::new(env::current_exe()?)
        .arg("assist")
        .arg("--socket")
        .arg(socket)
        .stdin(assistants_end)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the helper's assistant")?;
    // Unlike the channel's own descriptor, a plain duplicate survives `exec`.
    Ok(rustix::io::dup(&helpers_end)?)
}

/// `ebb assist`. It ends with the helper.
pub fn assist(socket: &Path) -> Result<()> {
    // The terminal's signals are meant for the helper.
    rustix::process::setsid()?;
    let helper = Channel::adopt(io::stdin().as_fd().try_clone_to_owned()?)?;
    let mut assistant: Option<Assistant> = None;
    loop {
        let daemon = assistant.as_ref().and_then(Assistant::channel);
        let mut sources: Vec<_> = [&helper]
            .into_iter()
            .chain(daemon)
            .map(|end| PollFd::new(end, PollFlags::IN))
            .collect();
        retry_on_intr(|| poll(&mut sources, None))?;
        if sources[0].revents().is_empty() {
            assistant.as_mut().map_or(Ok(()), Assistant::report)?;
            continue;
        }
        let Ok((change, enclosures)) = helper.receive_with() else {
            return Ok(());
        };
        helper.send(&match apply(socket, &mut assistant, change, enclosures) {
            Ok(is_paged) => Verdict::Served(vec![is_paged]),
            Err(error) => Verdict::Refused(format!("cannot share guest memory: {error:#}")),
        })?;
    }
}

fn apply(
    socket: &Path,
    assistant: &mut Option<Assistant>,
    change: Change,
    enclosures: Enclosures,
) -> Result<bool> {
    let pid = enclosures
        .sender
        .context("the helper's process is unknown")?;
    assistant.take_if(|assistant| assistant.channel().is_none());
    if assistant
        .as_ref()
        .is_some_and(|assistant| assistant.pid() != pid)
    {
        bail!("only one of a helper's processes may map guest memory");
    }
    match (change, <[OwnedFd; 2]>::try_from(enclosures.descriptors)) {
        (Change::Mapped(mapping), Ok([userfault, memfd])) => {
            let new = || Assistant::new(socket.to_owned(), pid, Userfault::from(userfault));
            Ok(assistant.get_or_insert_with(new).add(mapping, memfd)?)
        }
        (Change::Mapped(_), Err(_)) => bail!("the helper sent no descriptors"),
        (Change::Unmapping { address }, _) => {
            assistant
                .as_mut()
                .map_or(Ok(()), |assistant| assistant.remove(address))?;
            Ok(false)
        }
    }
}
