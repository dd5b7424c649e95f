//! One plug-in's connection, from its first message to its last. Nothing that it says is trusted.

mod calls;
mod handshake;
pub mod helper;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use ebb_protocol::ancillary::AncillaryData;
use ebb_protocol::plugin::{Attach, Call, Channel, Message, Order, Terms, VERSION};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{RecvFlags, recv};
use serde::Deserialize;
use vhost::vhost_user::{BackendReqHandler, Error as VhostError};

use self::handshake::Handshake;
use crate::config::Peer;
use crate::engine::holds::{self, Hold};
use crate::engine::session::Session;
use crate::host::Daemon;
use crate::sabotage::crash_point;

/// How long a client may take to say which VM it is.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// With more VMs than this, one that resumes waits for the budget's next tick.
const FEW_VMS: usize = 64;

const REFUSAL_PAUSE: Duration = Duration::from_millis(250);

const VHOST_HEADER_BYTES: usize = 12;

struct Connection {
    stream: UnixStream,
    vhost: BackendReqHandler<Mutex<Handshake>>,
    handshake: Arc<Mutex<Handshake>>,
}

/// Which VMs a socket takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Any,
    /// Only those that the daemon has already. No folder's permissions guard an abstract socket.
    Resumed,
}

/// Serves a plug-in until it or the daemon goes.
pub fn serve(
    daemon: &Daemon,
    stream: UnixStream,
    peer: Peer,
    admission: Admission,
) -> io::Result<()> {
    stream.set_read_timeout(Some(HANDSHAKE_TIME))?;
    let handshake = Arc::new(Mutex::new(Handshake::default()));
    let mut connection = Connection {
        vhost: BackendReqHandler::from_stream(stream.try_clone()?, Arc::clone(&handshake)),
        stream,
        handshake,
    };
    let (channel, (first, mut sent)) =
        connection.next_call::<serde_json::Value>(Some(Instant::now() + HANDSHAKE_TIME))?;
    let attached = read_attach(first).and_then(|(attach, terms, is_paused)| {
        if admission == Admission::Resumed && !attach.resume {
            return Err(refuse("a new VM must use the daemon's socket file"));
        }
        let session = connection.attach(daemon, peer, attach, terms, &channel)?;
        session.pause.set(is_paused);
        Ok(session)
    });
    let session = match attached {
        Ok(session) => session,
        Err(answer) => return channel.send(&answer),
    };
    daemon.oom_scores.add(&session.vm, sent.descriptors.pop());
    drop(sent);
    let outcome = thread::scope(|scope| {
        let outcome = session
            .start(scope)
            .and_then(|()| connection.serve_client(&session));
        session.end();
        outcome
    });
    if outcome.is_ok() {
        daemon.remove_vm(&session.vm, Some(&session));
    }
    outcome
}

/// Looks at the version first, since another version's message may have any shape.
/// Also returns whether the session must start paused.
fn read_attach(message: serde_json::Value) -> Result<(Attach, Terms, bool), Order> {
    let paused = message.get("attach_paused");
    let attach = paused.unwrap_or(&message["attach"]);
    let version = attach["protocol"].as_u64();
    let version = version.ok_or_else(|| refuse("the first message must be `attach`"))?;
    if !(1..=VERSION.into()).contains(&version) {
        return Err(refuse(format!(
            "its plug-in speaks protocol {version} and this daemon {VERSION}; upgrade the daemon"
        )));
    }
    let bad = |error| refuse(format!("bad `attach`: {error}"));
    let terms = Option::<Terms>::deserialize(&message["terms"]).map_err(bad)?;
    let attach = Attach::deserialize(attach).map_err(bad)?;
    Ok((attach, terms.unwrap_or_default(), paused.is_some()))
}

fn refuse(cause: impl ToString) -> Order {
    Order::Refused(cause.to_string())
}

impl Connection {
    fn handshake(&self) -> MutexGuard<'_, Handshake> {
        self.handshake
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Answers vhost-user requests until there is a message on the channel.
    fn next_call<T: serde::de::DeserializeOwned>(
        &mut self,
        deadline: Option<Instant>,
    ) -> io::Result<(Arc<Channel>, (T, AncillaryData))> {
        loop {
            let channel = self.handshake().channel.clone();
            let mut sources = vec![PollFd::new(&self.stream, PollFlags::IN)];
            sources.extend(
                channel
                    .as_deref()
                    .map(|channel| PollFd::new(channel, PollFlags::IN)),
            );
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let timeout = left.and_then(|left| Timespec::try_from(left).ok());
            if left == Some(Duration::ZERO)
                || retry_on_intr(|| poll(&mut sources, timeout.as_ref()))? == 0
            {
                return Err(io::ErrorKind::TimedOut.into());
            }
            if let Some(channel) = channel
                .as_ref()
                .filter(|_| !sources[1].revents().is_empty())
            {
                return Ok((Arc::clone(channel), channel.receive_with()?));
            }
            self.await_header()?;
            match self.vhost.handle_request() {
                // The plug-in has been told, and may go on without that region.
                Ok(()) | Err(VhostError::ReqHandlerError(_)) => {}
                Err(VhostError::Disconnected) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) => return Err(io::Error::new(io::ErrorKind::InvalidData, error)),
            }
        }
    }

    /// The vhost crate ignores the stream's time-out while it waits for the rest of a header.
    fn await_header(&self) -> io::Result<()> {
        let (mut header, flags) = (
            [0; VHOST_HEADER_BYTES],
            RecvFlags::PEEK | RecvFlags::WAITALL,
        );
        match retry_on_intr(|| recv(&self.stream, &mut header, flags))? {
            (VHOST_HEADER_BYTES, _) => Ok(()),
            _ => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    fn attach(
        &self,
        daemon: &Daemon,
        peer: Peer,
        attach: Attach,
        terms: Terms,
        channel: &Arc<Channel>,
    ) -> Result<Arc<Session>, Order> {
        let memory = self.handshake().memory.clone();
        let memory = memory.ok_or_else(|| refuse("it sent no memory"))?;
        // A front end that is refused for good tries again at once.
        let slowly = |answer| {
            thread::sleep(REFUSAL_PAUSE * u32::from(attach.resume));
            answer
        };
        let failed = |error| {
            slowly(Order::Refused(format!(
                "cannot take its memory over: {error}"
            )))
        };
        let vm = match attach.resume {
            true => daemon
                .resume(peer, &attach, memory.userfault.waiters() > 0)
                .map_err(slowly)?,
            false => daemon
                .admit(peer, &attach, terms, memory.size_bytes())
                .map_err(refuse)?,
        };
        let session = Session::new(
            Arc::clone(&vm),
            memory,
            Arc::clone(channel),
            &attach,
            peer.pid,
        );
        let session = Arc::new(session.map_err(failed)?);
        if !vm.claim(&session) {
            return Err(refuse("it is still attached"));
        }
        vm.set_hold(Hold::Shared, attach.shared.as_deref());
        vm.resize(session.memory.size_bytes());
        holds::while_inherited(&session, !attach.resume)
            .and_then(|()| session.take_over())
            .map_err(failed)?;
        if attach.resume && daemon.vms().len() > FEW_VMS {
            daemon.keep_resident_pages_of(&vm);
        } else {
            daemon.rebalance();
        }
        if !attach.resume {
            crash_point!("vm-admitted");
            if let Some(doubt) = daemon.doubt_of_minimum(&vm, attach.expected_bytes) {
                session.warn(doubt.to_string());
            }
        }
        self.handshake().session = Some(Arc::clone(&session));
        Ok(session)
    }

    /// Returns `Ok` once the VM is detached.
    fn serve_client(&mut self, session: &Session) -> io::Result<()> {
        session.channel.send(&Order::Done)?;
        loop {
            let (call, _) = self.next_call(None)?.1;
            if matches!(call, Message::Call(Call::Detached)) {
                crash_point!("vm-detached");
                return Ok(());
            }
            match calls::carry_out(session, call) {
                Ok(Some(answer)) => session.channel.send(&answer)?,
                Ok(None) => {}
                // A plug-in that has let go during its call says so next, and needs no answer.
                Err(_) if session.is_detaching() => {}
                Err(error) => return Err(error),
            }
        }
    }
}
