//! The daemon's main loop: connections and signals.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ebb_protocol::plugin::abstract_address;
use libsystemd::daemon::{NotifyState, notify};
use parking_lot::Mutex;
use rustix::io::retry_on_intr;
use rustix::net::RecvFlags;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::UnixListener;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::attach::Admission;
use super::reload::{Source, reload, report_mistake};
use super::{attach, control, metrics};
use crate::config::{Config, Peer, Settings};
use crate::error::{At, Error};
use crate::host::{Daemon, MAX_VMS, balance, departures, dependents, link_state_folder, watch};
use crate::probe;
use crate::problems::{Finding, UNTIL_CLEARED};
use crate::sys::abort_on_panic;

/// How often to try again to listen, or to stop.
const RETRY_PERIOD: Duration = Duration::from_millis(500);

/// Each try to stop may copy a swap file.
const LONGEST_STOP_PAUSE: Duration = Duration::from_secs(30);

/// How long a client may stay silent after it has connected.
const GREETING_TIME: Duration = Duration::from_secs(10);

/// The most connections that a user other than the operator may have. Under libvirt, all VMs are one user's.
const MAX_CONNECTIONS_A_USER: usize = MAX_VMS + 256;

/// How long to accept nothing after that has failed, as it does when descriptors have run out.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);

/// Runs the daemon until SIGTERM or SIGINT. Guests outlive it, and wait for the next one.
///
/// On SIGHUP it takes the configuration that `source` gives.
pub fn serve(config: Config, source: &dyn Fn() -> Result<Config, String>) -> Result<(), Error> {
    serve_with(config.into(), &|| source().map(Settings::from))
}

/// The same as [`serve`], with all the settings.
pub fn serve_with(settings: Settings, source: &Source<'_>) -> Result<(), Error> {
    let config = &settings.config;
    config.logging.start();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .at("start serving", &config.socket)?;
    // Taking VMs over can be slow, and a reload that came meanwhile would end the process.
    let hangup = runtime.block_on(async { signal(SignalKind::hangup()) });
    let hangup = hangup.at("start serving", &config.socket)?;
    probe::io_uring()?;
    if let Some(cause) = probe::pin_check().lack {
        tracing::warn!(cause, "some VMs with direct I/O will be held");
    }
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    // With the lower limit, it is only that fewer VMs fit.
    let _ = setrlimit(Resource::Nofile, files);

    let socket = config.socket.clone();
    check_vacant(&socket)?;
    let metrics = match config
        .metrics
        .map(|at| runtime.block_on(metrics::bind(at)))
        .transpose()
    {
        Err(error) if !dependents(&config.state_dir).is_empty() => {
            let finding =
                Finding::warning("setting", error, "correct that, and restart the daemon");
            finding.about("metrics").lasting(UNTIL_CLEARED).raise();
            None
        }
        outcome => outcome?,
    };
    settings
        .mistake
        .as_deref()
        .inspect(|mistake| report_mistake(mistake));
    let daemon = Arc::new(Daemon::open(settings)?);
    let threads = [
        ("watch", watch::run as fn(&Daemon)),
        ("budget", balance::run),
        ("departures", departures::run),
    ];
    for (name, run) in threads {
        let (daemon, thread) = (
            Arc::clone(&daemon),
            thread::Builder::new().name(name.into()),
        );
        // Guests would hang with one of these gone, and only wait for the next daemon.
        let started = thread.spawn(move || abort_on_panic(|| run(&daemon)));
        started.at("start serving", &socket)?;
    }
    let outcome = runtime.block_on(async {
        tokio::select! {
            outcome = listen(&daemon, &socket) => outcome,
            () = keep_reloading(&daemon, hangup, source) => Ok(()),
            () = metrics::serve(&daemon, metrics) => Ok(()),
        }
    });
    outcome.at("listen on", &socket)?;
    fs::remove_file(&socket).ok();
    daemon.close();
    Ok(())
}

/// Checks that nothing is at `socket` but what a dead daemon left.
fn check_vacant(socket: &Path) -> Result<(), Error> {
    /// A daemon that was just killed still listens for a moment.
    const TRIES: u32 = 100;
    let is_listening = |_| {
        let is_listening = UnixStream::connect(socket).is_ok();
        thread::sleep(Duration::from_millis(if is_listening { 10 } else { 0 }));
        is_listening
    };
    match fs::symlink_metadata(socket) {
        Ok(found) if !found.file_type().is_socket() => {
            Err(Error::refused(socket, "it exists and is not a socket"))
        }
        Ok(_) if (0..TRIES).all(is_listening) => {
            Err(Error::refused(socket, "another daemon is listening there"))
        }
        _ => Ok(()),
    }
}

async fn listen(daemon: &Arc<Daemon>, socket: &Path) -> io::Result<()> {
    let terminate = signal(SignalKind::terminate())?;
    let interrupt = signal(SignalKind::interrupt())?;
    fs::remove_file(socket).ok();
    let listener = bind(daemon, socket)?;
    tracing::info!(socket = &*socket.to_string_lossy(), "listening");
    // The services that come after this one may start, since their VMs can now connect.
    if let Err(error) = notify(false, &[NotifyState::Ready]) {
        tracing::warn!(%error, "cannot tell systemd that the daemon is ready");
    }
    let connections = Connections::default();
    tokio::select! {
        () = accept_at_file(daemon, socket, listener, &connections) => {}
        () = accept_without_file(daemon, socket, &connections) => {}
        () = stop_request(daemon, terminate, interrupt) => {}
    }
    Ok(())
}

/// Returns once the daemon has been told to stop, and can without losing a guest.
async fn stop_request(daemon: &Daemon, mut terminate: Signal, mut interrupt: Signal) {
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    let mut pause = RETRY_PERIOD;
    while !daemon.prepare_to_stop() {
        let cause = "the daemon was told to stop, and goes on, since only it still has files that were deleted";
        let remedy = "make room for their copies, or end the VMs; it then stops";
        Finding::error("stop_refused", cause, remedy)
            .lasting(UNTIL_CLEARED)
            .raise();
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(LONGEST_STOP_PAUSE);
    }
}

fn bind(daemon: &Daemon, socket: &Path) -> io::Result<UnixListener> {
    if let Some(folder) = socket.parent() {
        fs::create_dir_all(folder)?;
    }
    link_state_folder(socket, daemon.state.path());
    let listener = UnixListener::bind(socket)?;
    // Each request is checked against its sender's credentials.
    fs::set_permissions(socket, fs::Permissions::from_mode(0o666))?;
    Ok(listener)
}

/// Makes the socket's file anew whenever it has been deleted.
async fn accept_at_file(
    daemon: &Arc<Daemon>,
    socket: &Path,
    mut listener: UnixListener,
    connections: &Connections,
) {
    let successor = || async {
        loop {
            tokio::time::sleep(RETRY_PERIOD).await;
            // The state folder's parent may be the socket's too, and must be made private.
            if !socket.exists() && daemon.state.path().exists() {
                match bind(daemon, socket) {
                    Ok(listener) => return listener,
                    Err(error) => {
                        let cause = format!(
                            "{socket:?} has been deleted, and cannot be made anew: {error}"
                        );
                        Finding::error("socket", cause, "make its folder").raise();
                    }
                }
            }
        }
    };
    loop {
        listener = tokio::select! {
            () = accept(daemon, &listener, connections, Admission::Any) => return,
            listener = successor() => listener,
        };
        tracing::warn!(
            socket = &*socket.to_string_lossy(),
            "the socket was deleted, and has been made anew"
        );
    }
}

async fn keep_reloading(daemon: &Daemon, mut hangup: Signal, source: &Source<'_>) {
    while hangup.recv().await.is_some() {
        reload(daemon, source);
    }
}

/// Listens under the socket's path in the abstract namespace too, which a VMM can reach from a chroot.
async fn accept_without_file(daemon: &Arc<Daemon>, socket: &Path, connections: &Connections) {
    let bind = || {
        let listener = std::os::unix::net::UnixListener::bind_addr(&abstract_address(socket)?)?;
        listener.set_nonblocking(true)?;
        UnixListener::from_std(listener)
    };
    // A daemon that was just killed may still have the name.
    for tries in 0_u64.. {
        match bind() {
            Ok(listener) => accept(daemon, &listener, connections, Admission::Resumed).await,
            Err(error) if tries == 1 => {
                tracing::warn!(%error, "a VMM in a chroot cannot reconnect yet")
            }
            Err(_) => {}
        }
        tokio::time::sleep(RETRY_PERIOD).await;
    }
}

async fn accept(
    daemon: &Arc<Daemon>,
    listener: &UnixListener,
    connections: &Connections,
    admission: Admission,
) {
    loop {
        let accepted = listener
            .accept()
            .await
            .and_then(|(stream, _)| spawn_client(daemon, stream, connections, admission));
        if let Err(error) = accepted {
            let cause = format!("a connection was turned away: {error}");
            let remedy = "end the clients that are not needed, or raise the daemon's limits";
            Finding::warning("connections", cause, remedy).raise();
            // One user's excess must not slow the others' connections.
            if error.raw_os_error().is_some() {
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

/// Gives the connection a thread of its own, since its work may wait for a VM or a disk.
fn spawn_client(
    daemon: &Arc<Daemon>,
    stream: tokio::net::UnixStream,
    connections: &Connections,
    admission: Admission,
) -> io::Result<()> {
    let credentials = stream.peer_cred()?;
    let pid = credentials.pid().and_then(|pid| u32::try_from(pid).ok());
    let peer = Peer {
        uid: credentials.uid(),
        pid: pid.unwrap_or(0),
    };
    let slot = connections.take(peer)?;
    let (daemon, stream) = (Arc::clone(daemon), stream.into_std()?);
    let serve_client = move || {
        let _slot = slot;
        match dispatch(&daemon, stream, peer, admission) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::warn!(pid = peer.pid, %error, "dropped a client that made no sense");
            }
            _ => {}
        }
    };
    thread::Builder::new()
        .name("client".into())
        .spawn(serve_client)
        .map(drop)
}

/// A request starts with a brace, a helper's table with its greeting, and a vhost-user message with a small number.
fn dispatch(
    daemon: &Daemon,
    stream: UnixStream,
    peer: Peer,
    admission: Admission,
) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(GREETING_TIME))?;
    let mut first = [0];
    match retry_on_intr(|| rustix::net::recv(&stream, &mut first, RecvFlags::PEEK))? {
        (0, _) => Ok(()),
        _ if admission == Admission::Resumed => attach::serve(daemon, stream, peer, admission),
        _ if first == *b"{" => control::serve(daemon, &stream, peer),
        _ if first == [ebb_protocol::helper::GREETING] => {
            attach::helper::serve(daemon, &stream, peer)
        }
        _ => attach::serve(daemon, stream, peer, admission),
    }
}

/// Counts each user's connections: one reference for the table, and one for each connection.
#[derive(Default)]
struct Connections(Mutex<HashMap<u32, Arc<()>>>);

impl Connections {
    fn take(&self, peer: Peer) -> io::Result<Arc<()>> {
        let slot = Arc::clone(self.0.lock().entry(peer.uid).or_default());
        if Arc::strong_count(&slot) > MAX_CONNECTIONS_A_USER + 1 && !peer.is_operator() {
            return Err(io::Error::other(format!(
                "user {} has {MAX_CONNECTIONS_A_USER} connections",
                peer.uid
            )));
        }
        Ok(slot)
    }
}
