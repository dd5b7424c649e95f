//! Runs a vhost-user helper so that it can share a paged VM's memory.
//!
//! The helper's sandbox keeps it from reaching the daemon, so a proxy process does that for it.

use std::env;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use ebb_frontend::HelperProxy;
use ebb_protocol::ancillary::AncillaryData;
use ebb_protocol::helper::{Change, Verdict};
use ebb_protocol::plugin::Channel;
use ebb_protocol::userfault::Userfault;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;

pub fn is_known_helper(program: &Path) -> bool {
    program.file_name().is_some_and(|name| name == "virtiofsd")
}

/// Starts the proxy. Returns the descriptor by which the helper reaches it.
pub fn start_proxy(socket: &Path) -> Result<OwnedFd> {
    let (helper_end, proxy_end) = Channel::pair()?;
    // The helper may fork, and a sandbox gives it another process id than the host knows it by.
    rustix::net::sockopt::set_socket_passcred(&proxy_end, true)?;
    Command::new(env::current_exe()?)
        .arg("assist")
        .arg("--socket")
        .arg(socket)
        .stdin(proxy_end)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the helper's assistant")?;
    // Unlike the channel's own descriptor, a plain duplicate survives `exec`.
    Ok(rustix::io::dup(&helper_end)?)
}

/// `ebb assist`. It ends with the helper.
pub fn assist(socket: &Path) -> Result<()> {
    // The terminal's signals are meant for the helper.
    rustix::process::setsid()?;
    let helper = Channel::adopt(io::stdin().as_fd().try_clone_to_owned()?)?;
    let mut proxy: Option<HelperProxy> = None;
    loop {
        let daemon = proxy.as_ref().and_then(HelperProxy::channel);
        let mut sources: Vec<_> = [&helper]
            .into_iter()
            .chain(daemon)
            .map(|end| PollFd::new(end, PollFlags::IN))
            .collect();
        retry_on_intr(|| poll(&mut sources, None))?;
        if sources[0].revents().is_empty() {
            proxy.as_mut().map_or(Ok(()), HelperProxy::report)?;
            continue;
        }
        let Ok((change, received)) = helper.receive_with() else {
            return Ok(());
        };
        helper.send(&match apply(socket, &mut proxy, change, received) {
            Ok(is_paged) => Verdict::Served(vec![is_paged]),
            Err(error) => Verdict::Refused(format!("cannot share guest memory: {error:#}")),
        })?;
    }
}

fn apply(
    socket: &Path,
    proxy: &mut Option<HelperProxy>,
    change: Change,
    received: AncillaryData,
) -> Result<bool> {
    let pid = received.sender.context("the helper's process is unknown")?;
    proxy.take_if(|proxy| proxy.channel().is_none());
    if proxy.as_ref().is_some_and(|proxy| proxy.pid() != pid) {
        bail!("only one of a helper's processes may map guest memory");
    }
    match (change, <[OwnedFd; 2]>::try_from(received.descriptors)) {
        (Change::Mapped(mapping), Ok([userfault, memfd])) => {
            let new = || HelperProxy::new(socket.to_owned(), pid, Userfault::from(userfault));
            Ok(proxy.get_or_insert_with(new).add(mapping, memfd)?)
        }
        (Change::Mapped(_), Err(_)) => bail!("the helper sent no descriptors"),
        (Change::Unmapping { address }, _) => {
            proxy
                .as_mut()
                .map_or(Ok(()), |proxy| proxy.remove(address))?;
            Ok(false)
        }
    }
}
