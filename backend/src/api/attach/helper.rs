//! Lets a vhost-user helper that runs under `ebb run` share a paged VM's memory.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;

use ebb_protocol::ancillary;
use ebb_protocol::helper::{self, Table, Verdict};
use ebb_protocol::plugin::{Channel, VERSION};

use crate::config::Peer;
use crate::engine::session::Session;
use crate::guest::mirror::Mirror;
use crate::guest::region::Window;
use crate::host::Daemon;
use crate::sys::process::Process;
use crate::sys::userfault::Userfault;

/// The most helpers of one VM.
const MAX_HELPERS: usize = 32;

fn folder_of(pid: u32) -> PathBuf {
    format!("/proc/{pid}").into()
}

/// Whether the process that the session's VMM knows as `pid` reports its mappings to this daemon.
pub fn is_helper(session: &Session, pid: u32) -> bool {
    let namespace = |pid| fs::read_link(folder_of(pid).join("ns/pid")).ok();
    let marker = PathBuf::from(format!(
        "/memfd:{} (deleted)",
        helper::marker_name(&session.vm.config.socket)
    ));
    let mut descriptors = fs::read_dir(folder_of(pid).join("fd"))
        .into_iter()
        .flatten()
        .flatten();
    namespace(session.vm.process.id.pid) == namespace(std::process::id())
        && descriptors.any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target == marker))
}

/// Takes one table from an assistant.
pub fn serve(daemon: &Daemon, stream: &UnixStream, peer: Peer) -> io::Result<()> {
    let channel = ancillary::receive(stream, &mut [0])?.1.descriptors.pop();
    let channel = Channel::adopt(channel.ok_or(io::ErrorKind::InvalidData)?)?;
    let timeout = rustix::net::sockopt::Timeout::Recv;
    rustix::net::sockopt::set_socket_timeout(&channel, timeout, stream.read_timeout()?)?;
    let (table, ancillary) = channel.receive_with::<Table>()?;
    let files = ancillary.descriptors.into_iter().map(File::from).collect();
    let verdict = take_table(daemon, peer, &table, files, &channel);
    channel.send(&verdict.unwrap_or_else(|error| Verdict::Refused(error.to_string())))
}

fn take_table(
    daemon: &Daemon,
    peer: Peer,
    table: &Table,
    mut files: Vec<File>,
    channel: &Channel,
) -> io::Result<Verdict> {
    if table.protocol > VERSION || files.len() != table.mappings.len() + 1 {
        return Err(io::Error::other(
            "the daemon cannot read this helper's table; upgrade the daemon",
        ));
    }
    let (userfault, process) = (
        Userfault::adopt(files.remove(0).into())?,
        Process::open(table.pid)?,
    );
    if !peer.may_control(fs::metadata(folder_of(table.pid))?.uid()) {
        return Err(io::Error::other("the helper is another user's process"));
    }
    daemon.check_helpers();
    let is_recovering = daemon.is_recovering();
    let sessions: Vec<Option<Arc<Session>>> = daemon
        .running_vms()
        .iter()
        .map(|vm| vm.session().filter(|s| s.is_running()))
        .collect();
    // Holding a VM's memfd is the proof of being trusted with its memory.
    let mut owner = None;
    let mut windows: Vec<Option<Window>> = vec![None; files.len()];
    for session in sessions.iter().flatten() {
        for ((window, mapping), file) in windows.iter_mut().zip(&table.mappings).zip(&files) {
            if let Some(found) = session.memory.window(file, mapping)? {
                *window = Some(found);
                if owner
                    .replace(session)
                    .is_some_and(|other| !Arc::ptr_eq(other, session))
                {
                    return Err(io::Error::other("one helper can serve only one paged VM"));
                }
            }
        }
    }
    let served: Vec<bool> = windows.iter().map(Option::is_some).collect();
    let knows_it = |session: &&Arc<Session>| session.vm.record().helpers.contains(&process.id);
    let may_be_elsewhere = is_recovering || sessions.iter().any(Option::is_none);
    if may_be_elsewhere && (served.contains(&false) || served.is_empty()) {
        return Ok(Verdict::NotYet);
    }
    if let Some(session) = owner.or_else(|| sessions.iter().flatten().find(knows_it)) {
        let windows = windows.into_iter().flatten().collect();
        let channel = Channel::adopt(rustix::io::fcntl_dupfd_cloexec(channel, 0)?)?;
        mirror(
            session,
            Mirror {
                process,
                userfault,
                windows,
                _channel: channel,
            },
        )?;
    }
    Ok(Verdict::Served(served))
}

/// The helper is on record for as long as it has mappings, so that the next session waits for it.
fn mirror(session: &Session, mirror: Mirror) -> io::Result<()> {
    let (id, has_mappings) = (mirror.process.id.clone(), !mirror.windows.is_empty());
    let mut helpers = session.vm.living_helpers();
    helpers.retain(|helper| *helper != id);
    if helpers.len() >= MAX_HELPERS {
        return Err(io::Error::other(format!(
            "the limit is {MAX_HELPERS} helpers for a VM"
        )));
    }
    session.memory.set_mirror(mirror)?;
    let saved = session.vm.edit_record(|record| {
        record
            .helpers
            .retain(|helper| *helper != id && helper.may_be_alive());
        record.helpers.extend(has_mappings.then_some(id));
    });
    saved.map_err(io::Error::other)?;
    session.check_helpers();
    session.wake();
    Ok(())
}
