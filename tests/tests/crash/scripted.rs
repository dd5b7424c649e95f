//! The real front end against scripted daemons, since a real one cannot be made to die at this step.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;

use anyhow::{Context, Result, bail};
use ebb_frontend::{AddressSpace, BarrierAnswer, Frontend, GuestRam, Profile, Region, Vmm};
use ebb_protocol::plugin::{Call, Channel, Message, Order, Span};
use ebb_protocol::{Qos, ancillary};
use ebb_tests::guest::TIMEOUT;
use ebb_tests::needs::Need;
use ebb_tests::raw_client::{PAGE, RawMemory};
use ebb_tests::require;
use rustix::net::{RecvFlags, recv};
use vhost::vhost_user::message::FrontendReq;

/// Leaves it to the test to say when a barrier has passed.
struct SlowVmm(mpsc::Sender<BarrierAnswer>);

impl Vmm for SlowVmm {
    fn barrier(&self, answer: BarrierAnswer) {
        self.0.send(answer).unwrap();
    }

    fn unmap(&self, _address: u64, _len: u64) {}

    fn warn(&self, _message: &str) {}

    fn stop(&self, _message: &str) {}
}

/// Reports the length of each range that it is told to unmap.
struct UnmappingVmm(mpsc::Sender<u64>);

impl Vmm for UnmappingVmm {
    fn unmap(&self, _address: u64, len: u64) {
        self.0.send(len).unwrap();
    }

    fn warn(&self, _message: &str) {}

    fn stop(&self, _message: &str) {}
}

/// Agrees to a front end's handshake, and leaves its `attach` unanswered.
fn accept_any(listener: &UnixListener) -> Result<(Channel, Message)> {
    // A new VM first looks whether a daemon listens, and says nothing then.
    let says_something =
        |stream: &UnixStream| recv(stream, &mut [0], RecvFlags::PEEK).is_ok_and(|it| it.0 > 0);
    let mut stream = (listener.incoming().flatten().find(says_something)).context("nobody came")?;
    let mut last_handed_over = None;
    loop {
        let mut header = [0; 12];
        let (_, mut received) = ancillary::receive(&stream, &mut header)?;
        let [kind, _, len] = [0, 1, 2].map(|at| u32::from_le_bytes(header.as_chunks().0[at]));
        stream.read_exact(&mut vec![0; len as usize])?;
        match FrontendReq::try_from(kind) {
            Ok(FrontendReq::GET_FEATURES | FrontendReq::GET_PROTOCOL_FEATURES) => {
                reply(&stream, kind, 0x4008_8008)?;
            }
            Ok(FrontendReq::SET_DEVICE_STATE_FD) => {
                last_handed_over = received.descriptors.pop();
                reply(&stream, kind, 0x100)?;
            }
            Ok(FrontendReq::ADD_MEM_REG) => break reply(&stream, kind, 0)?,
            _ => {}
        }
    }
    let channel = Channel::adopt(last_handed_over.context("no channel came")?)?;
    let first = channel.receive()?;
    Ok((channel, first))
}

fn accept(listener: &UnixListener) -> Result<Channel> {
    match accept_any(listener)? {
        (channel, Message::Call(Call::Attach(_))) => Ok(channel),
        (_, other) => bail!("the first call is {other:?}"),
    }
}

/// Answers the attach, and the facts that follow it.
fn admit(channel: &Channel) -> Result<()> {
    channel.send(&Order::Done)?;
    assert!(matches!(channel.receive()?, Message::Facts(_)));
    Ok(channel.send(&Order::Done)?)
}

fn reply(mut stream: &UnixStream, kind: u32, value: u64) -> Result<()> {
    const REPLY: u32 = 0x5;
    stream.write_all(&[kind, REPLY, 8].map(u32::to_le_bytes).concat())?;
    Ok(stream.write_all(&value.to_le_bytes())?)
}

/// Attaches a front end to a daemon that dies at once. Returns the socket for its successors.
fn attach(folder: &Path, vmm: impl Vmm) -> Result<(UnixListener, Frontend)> {
    attach_with_region(folder, vmm).map(|(listener, frontend, _)| (listener, frontend))
}

fn attach_with_region(folder: &Path, vmm: impl Vmm) -> Result<(UnixListener, Frontend, Region)> {
    let profile = Profile {
        socket: folder.join("socket"),
        name: None,
        guessed_name: "vm".parse()?,
        qos: Qos::default(),
        expected_bytes: 0,
    };
    let listener = UnixListener::bind(&profile.socket)?;
    let memory = RawMemory::new(PAGE)?;
    let space = AddressSpace {
        userfault: memory.userfault,
        pagemap: File::open("/proc/self/pagemap")?,
    };
    let region = Region {
        span: Span {
            start: 0,
            len: PAGE,
        },
        address: memory.address,
        file: Arc::new(memory.file),
        file_offset: 0,
    };
    let regions = vec![region.clone()];
    let attaching = thread::spawn(|| Frontend::attach(profile, space, regions, vmm));
    admit(&accept(&listener)?)?;
    Ok((listener, attaching.join().unwrap()?, region))
}

#[test]
fn a_vm_that_is_detached_while_it_resumes_waits_for_no_daemon() -> Result<()> {
    require!(Need::Root);
    let folder = tempfile::tempdir()?;
    let (listener, frontend) = attach(folder.path(), SlowVmm(mpsc::channel().0))?;
    let daemon = accept(&listener)?;
    daemon.send(&Order::Detach)?;
    assert!(matches!(daemon.receive()?, Call::Detached));
    drop((daemon, listener));

    let (done, outcome) = mpsc::channel();
    thread::spawn(move || done.send(frontend.report_unpaged(PAGE).is_ok()));
    assert!(outcome.recv_timeout(TIMEOUT)?);
    Ok(())
}

#[test]
fn a_dead_daemons_barrier_does_not_vouch_for_the_next_ones() -> Result<()> {
    require!(Need::Root);
    let (folder, (asked, barriers)) = (tempfile::tempdir()?, mpsc::channel());
    let (listener, _frontend) = attach(folder.path(), SlowVmm(asked))?;

    // This daemon orders a barrier, and dies before it answers the attach.
    accept(&listener)?.send(&Order::Barrier { id: 1 })?;
    let stale = barriers.recv_timeout(TIMEOUT)?;

    let successor = accept(&listener)?;
    admit(&successor)?;
    successor.send(&Order::Barrier { id: 1 })?;
    let own = barriers.recv_timeout(TIMEOUT)?;
    stale.give(None);
    own.give(Some("a read is in flight".into()));

    let answer: Call = successor.receive()?;
    successor.send(&Order::Detach)?;
    let is_own = matches!(&answer, Call::Barrier { obstacle, .. } if obstacle.is_some());
    assert!(is_own, "{answer:?}");
    Ok(())
}

#[test]
fn discards_that_waited_for_a_pause_reach_the_next_daemon_before_it_goes_on() -> Result<()> {
    require!(Need::Root);
    let folder = tempfile::tempdir()?;
    let (listener, frontend, region) =
        attach_with_region(folder.path(), SlowVmm(mpsc::channel().0))?;
    let (address, ram) = (region.address, GuestRam::new(frontend, vec![region]));
    let is_over = Arc::new(AtomicBool::new(false));
    let goes_on = Arc::clone(&is_over);
    let balloon = thread::spawn(move || {
        while !goes_on.load(Ordering::Relaxed) && ram.before_remove(address, PAGE).is_ok() {}
    });

    // This daemon dies as soon as it has a list.
    let serve = |daemon: Channel| loop {
        match daemon.receive()? {
            Message::Discards(spans) => break anyhow::Ok(spans),
            Message::Resume => {}
            _ => daemon.send(&Order::Done)?,
        }
    };
    let daemon = accept(&listener)?;
    admit(&daemon)?;
    let lost = serve(daemon)?;
    let (successor, attach) = accept_any(&listener)?;
    assert!(matches!(attach, Message::AttachPaused(_)), "{attach:?}");
    admit(&successor)?;
    is_over.store(true, Ordering::Relaxed);
    assert!(matches!(successor.receive()?, Message::Discards(spans) if spans == lost));
    successor.send(&Order::Detach)?;
    drop((successor, listener));
    balloon.join().expect("it does not panic");
    Ok(())
}

#[test]
fn a_late_order_unmaps_nothing_once_the_vmm_may_have_replaced_its_memory() -> Result<()> {
    require!(Need::Root);
    let (folder, (told, unmapped)) = (tempfile::tempdir()?, mpsc::channel());
    let (listener, frontend) = attach(folder.path(), UnmappingVmm(told))?;
    let daemon = accept(&listener)?;
    let order = Order::Unmap(vec![Span {
        start: 0,
        len: PAGE,
    }]);
    admit(&daemon)?;
    daemon.send(&order)?;
    assert_eq!(unmapped.recv_timeout(TIMEOUT)?, PAGE);

    let sharing = thread::spawn(move || frontend.share("it maps over a part".into()));
    assert!(matches!(daemon.receive()?, Call::Share { .. }));
    daemon.send(&Order::Done)?;
    sharing.join().unwrap()?;
    daemon.send(&order)?;
    daemon.send(&Order::Detach)?;
    assert!(matches!(daemon.receive()?, Call::Detached));
    assert_eq!(unmapped.try_iter().count(), 0);
    Ok(())
}
