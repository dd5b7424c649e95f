//! Carries out an operator's requests.

mod error;
mod tiers;
mod turns;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use ebb_policy::{PAGE_BYTES, Tier};
use ebb_protocol::control::{
    Action, MAX_REQUEST_BYTES, OtherRequest, Request, Response, Status, TierStatus, VmStatus,
};
use ebb_protocol::plugin::Order;
use ebb_protocol::{BalloonMode, HostDetails, Percent, Qos, Size, VmDetails, VmName};
use serde::Serialize;
use serde_json::{Value, json};

use self::error::Error;
use self::turns::Turn;
use crate::config::Peer;
use crate::engine::holds::Hold;
use crate::engine::vm::Vm;
use crate::host::Daemon;
use crate::sys::own_memory::OwnMemory;
use crate::{engine, probe, problems};

const PAGE: u64 = PAGE_BYTES as u64;
const POLL_PERIOD: Duration = Duration::from_millis(10);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// Work that is in trouble and gets no further for this long has failed.
const TIMEOUT: Duration = Duration::from_secs(3);

/// So has work that gets no further for this long with no cause known, as when a read has no answer.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(60);

/// How long a swap disk's server is given to notice that its VMM has just ended.
const DISK_GRACE: Duration = Duration::from_secs(1);

type Outcome<T = ()> = Result<T, Error>;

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
        client.send_progress(done_bytes, total_bytes)?;
    }
    if let Ok(request) = serde_json::from_slice(&line) {
        let failure = |error: Error| json!(Response::Failed(error.to_string()));
        return client.send(&client.answer(request).unwrap_or_else(failure));
    }
    let response = match serde_json::from_slice(&line) {
        Ok(Request::Status) => return client.send_status(),
        Ok(Request::Vm { name, action }) => client.act(&name, action).map(|()| Response::Done),
        Ok(Request::Tier { action }) => client.change_tiers(action).map(|()| Response::Done),
        Ok(Request::HeatMap { name, cells }) => client
            .find(&name)
            .and_then(|vm| vm.heat_map(cells).ok_or(Error::NotConnected))
            .map(Response::HeatMap),
        Err(error) => Err(error.into()),
    };
    client.send(&response.unwrap_or_else(|error| Response::Failed(error.to_string())))
}

/// All that `peer` may know of the host, with the details of its VMs in the same order.
pub fn status(daemon: &Daemon, peer: Peer) -> (Status, Vec<VmDetails>, HostDetails) {
    let mut tenants = daemon.tenants(None);
    let pool_bytes = tenants.iter().map(|it| it.status.pool_bytes).sum();
    tenants.retain(|it| peer.may_control(it.vm.record().uid));
    let config = daemon.config();
    for tenant in &mut tenants {
        tenant.details.curve = tenant.vm.curve(config.pool_bytes / PAGE);
    }
    let (vms, details): (Vec<_>, Vec<_>) = tenants
        .into_iter()
        .map(|it| (it.status, it.details))
        .unzip();
    let (own, mut host) = (OwnMemory::of(std::process::id()), HostDetails::default());
    host.daemon_bytes = own.private_bytes + own.kernel_bytes + daemon.shared_map_bytes();
    let of_vm = |(vm, details): (&VmStatus, &VmDetails)| {
        vm.resident_bytes + vm.pool_bytes + details.overhead_bytes()
    };
    host.total_bytes = host.daemon_bytes + vms.iter().zip(&details).map(of_vm).sum::<u64>();
    let most_bytes = config.pool_bytes.min(config.ram_bytes.unwrap_or(u64::MAX));
    let pool = daemon.tiers.pool_traffic.status(most_bytes, pool_bytes);
    let shared = [Tier::Ssd, Tier::Hdd, Tier::Remote].map(|kind| {
        let mut sum = TierStatus::default();
        daemon
            .tiers
            .of_kind(kind)
            .for_each(|tier| sum += tier.status());
        (kind, sum)
    });
    let known_disks = daemon.tiers.disks().filter(|_| peer.is_operator());
    let status = Status {
        pin_check: Some(crate::guest::pin_check::status()),
        reserve_bytes: daemon.reserve_bytes(),
        problems: problems::current(peer),
        budget_bytes: config.ram_bytes,
        swap_spaces: known_disks.map(|disk| disk.swap_space()).collect(),
        vms,
        tiers: shared
            .into_iter()
            .chain([(Tier::Pool, pool)])
            .map(|(kind, tier)| (kind.name().to_owned(), tier))
            .collect(),
        ..Status::default()
    };
    (status.with_totals(), details, host)
}

impl Client<'_> {
    fn send(&self, response: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(response)?;
        line.push(b'\n');
        { self.stream }.write_all(&line)
    }

    /// Sends a [`Response::Status`], whose VMs have their details too, with what `ebb doctor` asks about hints.
    fn send_status(&self) -> io::Result<()> {
        let (status, details, host) = status(self.daemon, self.peer);
        let mut status = VmDetails::join_with(&status, &details, host)?;
        if self.daemon.config().tuning.early_hints {
            status["early_hints"] = json!({ "lack": probe::early_hints_lack() });
        }
        self.send(&json!({ "status": status }))
    }

    fn answer(&self, request: OtherRequest) -> Outcome<Value> {
        match request {
            OtherRequest::Advise { name, max_stall } => {
                let one = name.map(|name| self.find(&name)).transpose()?;
                let is_chosen = |vm: &Vm| match &one {
                    Some(one) => one.id() == vm.id(),
                    None => self.peer.may_control(vm.record().uid),
                };
                let advice = self.daemon.advise(max_stall.map(Percent::ratio), is_chosen);
                Ok(json!({ "advice": advice }))
            }
            OtherRequest::SetBalloon { name, mode } => {
                self.set_balloon(&*self.find(&name)?, mode)?;
                Ok(json!(Response::Done))
            }
            _ => Ok(json!(Response::Failed(
                "this daemon does not know that command".into()
            ))),
        }
    }

    fn set_balloon(&self, vm: &Vm, mode: BalloonMode) -> Outcome {
        vm.edit_record(|record| record.balloon = Some(mode))?;
        self.follow_change(vm, &format!("{}={mode}", BalloonMode::KEY));
        Ok(())
    }

    /// Logs the settings that a VM has been given, and has the budget take them in.
    fn follow_change(&self, vm: &Vm, qos: &str) {
        tracing::info!(
            vm = vm.name().as_str(),
            uid = self.peer.uid,
            qos,
            "changed its settings"
        );
        self.daemon.rebalance();
    }

    fn send_progress(&self, done_bytes: u64, total_bytes: u64) -> io::Result<()> {
        self.send(&Response::Progress {
            done_bytes,
            total_bytes,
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
            .ok_or_else(|| Error::NoSuchVm(name.clone()))
    }

    fn act(&self, name: &VmName, action: Action) -> Outcome {
        let vm = self.find(name)?;
        let is_disk = vm.record().disk_socket.is_some();
        if matches!(action, Action::Hold) || matches!(action, Action::Detach) && !is_disk {
            self.daemon.check_room_for_all_of(&vm)?;
        }
        match action {
            Action::Set(changes) => self.set(&vm, changes),
            Action::Reclaim(size) => self.reclaim(&vm, size.unwrap_or(Size::ALL)),
            Action::Warm => self.warm(&vm),
            Action::Hold | Action::ForceHold => self.hold(&vm),
            Action::Release => self.set_held(&vm, false),
            Action::Detach if is_disk => self.remove_disk(&vm),
            Action::ForceDetach if is_disk => self.remove_disk(&vm).map_err(Error::despite_force),
            Action::Detach | Action::ForceDetach => self.detach(&vm),
            Action::Trace { millis } => self.trace(&vm, Duration::from_millis(millis)),
        }
    }

    fn set(&self, vm: &Vm, changes: Qos) -> Outcome {
        self.daemon.check_claim(self.peer, &changes)?;
        let record = vm.record();
        record.qos.updated(changes).check(record.size_bytes)?;
        vm.edit_record(|record| record.qos = record.qos.updated(changes))?;
        self.follow_change(vm, &changes.to_string());
        vm.wake();
        Ok(())
    }

    /// Waits for an earlier `reclaim` or `warm`, which ends in time, or for the caller to give up.
    fn await_turn(&self, vm: &Vm) -> Outcome<Turn> {
        loop {
            if let Some(turn) = Turn::take(vm.id()) {
                return Ok(turn);
            }
            self.send_progress(0, vm.record().size_bytes)?;
            thread::sleep(POLL_PERIOD);
        }
    }

    /// After a restart, nothing is known of a VM's resident pages until its VMM has reconnected.
    fn await_session(&self, vm: &Vm) -> Outcome {
        let is_attaching = || vm.session().is_none_or(|it| !it.is_running());
        self.follow(vm, || Ok((is_attaching().into(), None)))
    }

    fn warm(&self, vm: &Vm) -> Outcome {
        let _turn = self.await_turn(vm)?;
        self.await_session(vm)?;
        vm.warm();
        self.daemon.rebalance();
        self.follow(vm, || Ok((vm.warming_pages(), vm.monitor().read_error())))
    }

    fn reclaim(&self, vm: &Vm, size: Size) -> Outcome {
        let _turn = self.await_turn(vm)?;
        self.await_session(vm)?;
        vm.set_reclaim(size.bytes_of(vm.record().size_bytes).div_ceil(PAGE));
        let outcome = self.follow(vm, || {
            // In this order, since a hold ends a reclaim.
            let (left, error) = (vm.reclaim_pages(), vm.monitor().write_error());
            vm.hold_reason()
                .map_or(Ok((left, error)), |reason| Err(Error::Held(reason)))
        });
        vm.set_reclaim(0);
        outcome
    }

    fn hold(&self, vm: &Vm) -> Outcome {
        let all = Qos {
            min: Some(Size::ALL),
            ..Qos::default()
        };
        self.daemon.check_claim(self.peer, &all)?;
        self.set_held(vm, true).and_then(|()| self.bring_back(vm))
    }

    fn set_held(&self, vm: &Vm, held: bool) -> Outcome {
        vm.edit_record(|record| record.held = held)?;
        vm.hold_for_operator(held);
        let (name, change) = (vm.name(), if held { "held" } else { "released" });
        tracing::info!(
            vm = name.as_str(),
            uid = self.peer.uid,
            "{change} by request"
        );
        self.daemon.rebalance();
        Ok(())
    }

    fn bring_back(&self, vm: &Vm) -> Outcome {
        self.follow(vm, || {
            vm.hold_reason().ok_or(Error::Released)?;
            let left = vm.evicted_pages().max((!vm.is_whole()).into());
            Ok((left, vm.monitor().read_error()))
        })
    }

    fn detach(&self, vm: &Vm) -> Outcome {
        if vm.set_hold(Hold::Detaching, Some("it is being detached")) {
            return Err(Error::AlreadyDetaching);
        }
        self.bring_back(vm)
            .and_then(|()| self.await_session(vm))
            .inspect_err(|_| _ = vm.set_hold(Hold::Detaching, None))?;
        // From here on the VM stays held whatever happens, since its plug-in may have let go.
        let session = vm.session().ok_or(Error::NotConnected)?;
        session.order_detach().map_err(Error::Unreachable)?;
        let check_for_huge_pages = session.check_for_huge_pages_later();
        drop(session);
        let start = Instant::now();
        while vm.session().is_some() && start.elapsed() < LONGEST_STANDSTILL {
            thread::sleep(POLL_PERIOD);
        }
        let is_gone = self.daemon.vms().iter().all(|other| other.id() != vm.id());
        is_gone.then(check_for_huge_pages).ok_or(Error::NoAnswer)
    }

    /// Has the disk's server end, which frees the content where it lies. Only the server knows
    /// whether a guest needs it.
    fn remove_disk(&self, vm: &Vm) -> Outcome {
        let (start, mut is_asked) = (Instant::now(), false);
        while vm.process.is_alive() {
            if let Some(session) = vm.session() {
                match session.disk_kept.lock().take() {
                    Some(reason) if start.elapsed() > DISK_GRACE => {
                        return Err(Error::DiskKept(reason));
                    }
                    Some(_) => is_asked = false,
                    None => {}
                }
                is_asked = is_asked || session.channel.send(&Order::RemoveDisk).is_ok();
            }
            if start.elapsed() > CLIENT_TIMEOUT {
                return Err(Error::DiskSilent);
            }
            thread::sleep(POLL_PERIOD);
        }
        self.daemon.reap();
        Ok(())
    }

    /// Reports progress until `look` finds no pages left. It also gives what is in the way, if anything.
    fn follow(&self, vm: &Vm, look: impl Fn() -> Outcome<(u64, Option<engine::Error>)>) -> Outcome {
        let (mut total, mut least, mut last_progress) = (0, u64::MAX, Instant::now());
        loop {
            let (left, error) = look()?;
            if left == 0 {
                return Ok(());
            }
            if !vm.process.is_alive() {
                return Err(Error::Ended);
            }
            if left < least {
                (total, least, last_progress) = (total.max(left), left, Instant::now());
            }
            let absence = vm.session().is_none().then_some(Error::NotConnected);
            match error.map(Error::from).or(absence) {
                Some(cause) if last_progress.elapsed() > TIMEOUT => return Err(cause),
                _ if last_progress.elapsed() > LONGEST_STANDSTILL => return Err(Error::Standstill),
                _ => self.send_progress((total - least) * PAGE, total * PAGE)?,
            }
            vm.wake();
            thread::sleep(POLL_PERIOD);
        }
    }

    fn trace(&self, vm: &Vm, span: Duration) -> Outcome {
        if !vm.monitor().begin_trace() {
            return Err(Error::AlreadyTraced);
        }
        let (start, mut sent) = (Instant::now(), Ok(()));
        while start.elapsed() < span && sent.is_ok() && vm.process.is_alive() {
            thread::sleep(POLL_PERIOD);
            let lines = vm.monitor().take_trace();
            sent = self.send(&Response::Trace(lines));
        }
        vm.monitor().end_trace();
        Ok(sent?)
    }
}
