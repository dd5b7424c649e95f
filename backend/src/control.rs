//! Carries out an operator's requests.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use ebb_policy::{PAGE_BYTES, Tier};
use ebb_protocol::control::{
    Action, MAX_REQUEST_BYTES, Request, Response, Status, TierAction, TierStatus,
};
use ebb_protocol::plugin::Order;
use ebb_protocol::{Qos, Size, VmName, quote};

use crate::access::Peer;
use crate::host::Daemon;
use crate::vm::Vm;
use crate::vm::books::Books;
use crate::{control_tiers, problems};

const PAGE: u64 = PAGE_BYTES as u64;
const POLL_PERIOD: Duration = Duration::from_millis(10);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Work that is in trouble and gets no further for this long has failed.
const PATIENCE: Duration = Duration::from_secs(3);

/// So has work that gets no further for this long with no cause known, as when a read has no answer.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(60);

/// How long a swap disk's server is given to notice that its VMM has just ended.
const DISK_GRACE: Duration = Duration::from_secs(1);

type Outcome<T = ()> = Result<T, String>;

struct Client<'a> {
    daemon: &'a Daemon,
    stream: &'a UnixStream,
    peer: Peer,
}

/// Answers one request.
pub fn serve(daemon: &Daemon, stream: &UnixStream, peer: Peer) -> io::Result<()> {
    stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    let client = Client {
        daemon,
        stream,
        peer,
    };
    while let Some((done_bytes, total_bytes)) = daemon.await_recovery() {
        client.send(&Response::Progress {
            done_bytes,
            total_bytes,
        })?;
    }
    let response = match serde_json::from_slice(&line) {
        Ok(Request::Status) => Ok(Response::Status(status(daemon, peer))),
        Ok(Request::Vm { name, action }) => client.act(&name, action).map(|()| Response::Done),
        Ok(Request::Tier { action }) => client.change_tiers(action).map(|()| Response::Done),
        Ok(Request::HeatMap { name, cells }) => client
            .find(&name)
            .and_then(|vm| vm.heat_map(cells))
            .map(Response::HeatMap),
        Err(error) => Err(format!(
            "the daemon does not understand the request: {error}"
        )),
    };
    client.send(&response.unwrap_or_else(Response::Failed))
}

pub fn status(daemon: &Daemon, peer: Peer) -> Status {
    let vms: Vec<_> = daemon
        .running_vms()
        .iter()
        .map(|vm| (vm.record().uid, vm.status()))
        .collect();
    let pool_bytes = vms.iter().map(|(_, vm)| vm.pool_bytes).sum();
    let disks = |tier| {
        let mut sum = TierStatus::default();
        daemon
            .tiers
            .of_tier(tier)
            .for_each(|disk| sum += disk.status());
        sum
    };
    let used_bytes = daemon
        .vms()
        .iter()
        .map(|vm| vm.books.lock().ledger.remote_bytes())
        .sum();
    let mut remote = TierStatus {
        used_bytes,
        ..TierStatus::default()
    };
    daemon
        .tiers
        .remotes()
        .iter()
        .for_each(|one| remote += one.traffic.status(0, 0));
    let tiers = [
        (
            "pool",
            daemon
                .tiers
                .pool_traffic
                .status(daemon.config().pool_bytes, pool_bytes),
        ),
        ("ssd", disks(Tier::Ssd)),
        ("hdd", disks(Tier::Hdd)),
        ("remote", remote),
    ];
    let known_disks = daemon
        .tiers
        .disks()
        .into_iter()
        .filter(|_| peer.is_operator());
    Status {
        pin_check: Some(crate::pin_check::status()),
        reserve_bytes: daemon.reserve_bytes(),
        problems: problems::current(peer),
        budget_bytes: daemon.config().ram_bytes,
        swap_spaces: known_disks.map(|disk| disk.swap_space()).collect(),
        vms: vms
            .into_iter()
            .filter(|(uid, _)| peer.may_control(*uid))
            .map(|(_, vm)| vm)
            .collect(),
        tiers: tiers
            .into_iter()
            .map(|(name, tier)| (name.to_owned(), tier))
            .collect(),
    }
}

impl Client<'_> {
    fn send(&self, response: &Response) -> io::Result<()> {
        let mut line = serde_json::to_vec(response)?;
        line.push(b'\n');
        { self.stream }.write_all(&line)
    }

    fn change_tiers(&self, action: TierAction) -> Outcome {
        if !self.peer.is_operator() {
            return Err("only root and the daemon's own user may change the tiers".into());
        }
        control_tiers::act(self.daemon, action, &|done_bytes, total_bytes| {
            self.send(&Response::Progress {
                done_bytes,
                total_bytes,
            })
            .map_err(|error| error.to_string())
        })
    }

    fn find(&self, name: &VmName) -> Outcome<Arc<Vm>> {
        let mut own = self.daemon.running_vms();
        own.retain(|vm| self.peer.may_control(vm.record().uid));
        let had_it = || {
            own.iter()
                .find(|vm| vm.record().former_name.as_ref() == Some(name))
        };
        own.iter()
            .find(|vm| vm.name() == *name)
            .or_else(had_it)
            .cloned()
            .ok_or_else(|| {
                format!(
                    "you have no VM named {}; `ebb status` lists them",
                    quote(name.as_str())
                )
            })
    }

    fn act(&self, name: &VmName, action: Action) -> Outcome {
        let vm = self.find(name)?;
        match action {
            Action::Set(changes) => self.set(&vm, changes),
            Action::Reclaim(size) => self.reclaim(&vm, size.unwrap_or(Size::ALL)),
            Action::Hold => self
                .daemon
                .check_room_for_all_of(&vm)
                .and_then(|()| self.hold(&vm)),
            Action::ForceHold => self.hold(&vm),
            Action::Release => self.set_held(&vm, false),
            Action::Detach | Action::ForceDetach if vm.record().disk_socket.is_some() => {
                self.remove_disk(&vm)
            }
            Action::Detach => self
                .daemon
                .check_room_for_all_of(&vm)
                .and_then(|()| self.detach(&vm)),
            Action::ForceDetach => self.detach(&vm),
            Action::Trace { millis } => self.trace(&vm, Duration::from_millis(millis)),
        }
    }

    fn set(&self, vm: &Vm, changes: Qos) -> Outcome {
        self.peer.may_claim(&changes, &self.daemon.config())?;
        let record = vm.record();
        record
            .qos
            .updated(changes)
            .check(record.size_bytes)
            .map_err(|error| error.to_string())?;
        vm.edit_record(|record| record.qos = record.qos.updated(changes))
            .map_err(|error| error.to_string())?;
        self.daemon.rebalance();
        Ok(())
    }

    fn reclaim(&self, vm: &Vm, size: Size) -> Outcome {
        let wanted_pages = size.bytes_of(vm.record().size_bytes).div_ceil(PAGE);
        let mut books = vm.books.lock();
        books.reclaim_pages = wanted_pages.min(books.ledger.resident_pages());
        drop(books);
        let outcome = self.follow(vm, |books| match books.holds.reason() {
            Some(reason) => Err(format!("the VM is held: {reason}")),
            None => Ok((books.reclaim_pages, books.store_trouble.clone())),
        });
        vm.books.lock().reclaim_pages = 0;
        outcome
    }

    fn hold(&self, vm: &Vm) -> Outcome {
        self.set_held(vm, true).and_then(|()| self.bring_back(vm))
    }

    fn set_held(&self, vm: &Vm, held: bool) -> Outcome {
        if held {
            self.peer.may_claim(
                &Qos {
                    min: Some(Size::ALL),
                    ..Qos::default()
                },
                &self.daemon.config(),
            )?;
        }
        vm.edit_record(|record| record.held = held)
            .map_err(|error| error.to_string())?;
        vm.books.lock().holds.operator = held;
        self.daemon.rebalance();
        Ok(())
    }

    fn bring_back(&self, vm: &Vm) -> Outcome {
        self.follow(vm, |books| {
            if !books.holds.any() {
                return Err("the VM was released meanwhile".into());
            }
            let left = books
                .ledger
                .evicted_pages()
                .total()
                .max((!books.ledger.is_whole()).into());
            Ok((left, books.load_trouble.clone()))
        })
    }

    fn detach(&self, vm: &Vm) -> Outcome {
        if std::mem::replace(&mut vm.books.lock().holds.detaching, true) {
            return Err("the VM is being detached already".into());
        }
        if let Err(failure) = self.bring_back(vm) {
            vm.books.lock().holds.detaching = false;
            return Err(failure);
        }
        // From here on the VM stays held whatever happens, since its plug-in may have let go.
        let session = vm.session().ok_or("its VMM is not connected")?;
        session
            .channel
            .send(&Order::Detach)
            .map_err(|error| format!("cannot reach its VMM: {error}"))?;
        drop(session);
        let start = Instant::now();
        while vm.session().is_some() && start.elapsed() < LONGEST_STANDSTILL {
            thread::sleep(POLL_PERIOD);
        }
        let is_gone = self.daemon.vms().iter().all(|other| other.id() != vm.id());
        is_gone.then_some(()).ok_or("its VMM did not answer".into())
    }

    /// Has the disk's server end, which frees the content where it lies. Only the server knows
    /// whether a guest needs it.
    fn remove_disk(&self, vm: &Vm) -> Outcome {
        let (start, mut is_asked) = (Instant::now(), false);
        while vm.process.is_alive() {
            if let Some(session) = vm.session() {
                match session.disk_kept.lock().take() {
                    Some(reason) if start.elapsed() > DISK_GRACE => return Err(reason),
                    Some(_) => is_asked = false,
                    None => {}
                }
                is_asked = is_asked || session.channel.send(&Order::RemoveDisk).is_ok();
            }
            if start.elapsed() > CLIENT_TIMEOUT {
                return Err("the disk's server does not answer".into());
            }
            thread::sleep(POLL_PERIOD);
        }
        self.daemon.reap();
        Ok(())
    }

    /// Reports progress until `look` finds no pages left. It also gives what is in the way, if anything.
    fn follow(&self, vm: &Vm, look: impl Fn(&Books) -> Outcome<(u64, Option<String>)>) -> Outcome {
        let (mut total, mut least, mut last_progress) = (0, u64::MAX, Instant::now());
        loop {
            let (left, trouble) = look(&vm.books.lock())?;
            if left == 0 {
                return Ok(());
            }
            if !vm.process.is_alive() {
                return Err("the VM has ended".into());
            }
            if left < least {
                (total, least, last_progress) = (total.max(left), left, Instant::now());
            }
            let absence = vm
                .session()
                .is_none()
                .then(|| "its VMM is not connected".into());
            if let Some(cause) = trouble
                .or(absence)
                .filter(|_| last_progress.elapsed() > PATIENCE)
            {
                return Err(cause);
            }
            if last_progress.elapsed() > LONGEST_STANDSTILL {
                let seconds = LONGEST_STANDSTILL.as_secs();
                return Err(format!(
                    "it has got no further for {seconds} s; `ebb status` may say why"
                ));
            }
            let progress = Response::Progress {
                done_bytes: (total - least) * PAGE,
                total_bytes: total * PAGE,
            };
            self.send(&progress).map_err(|error| error.to_string())?;
            vm.stir();
            thread::sleep(POLL_PERIOD);
        }
    }

    fn trace(&self, vm: &Vm, span: Duration) -> Outcome {
        let mut books = vm.books.lock();
        if books.trace.is_some() {
            return Err("the VM is being traced already".into());
        }
        books.trace = Some(String::new());
        drop(books);
        let (start, mut sent) = (Instant::now(), Ok(()));
        while start.elapsed() < span && sent.is_ok() && vm.process.is_alive() {
            thread::sleep(POLL_PERIOD);
            let lines = vm.books.lock().trace.replace(String::new());
            sent = self.send(&Response::Trace(lines.unwrap_or_default()));
        }
        vm.books.lock().trace = None;
        sent.map_err(|error| error.to_string())
    }
}
