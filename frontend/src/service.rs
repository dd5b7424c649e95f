//! The thread that holds the connection.

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use ebb_protocol::plugin::{
    Attach, Call, Directive, Facts, MAX_SPANS, Message, Order, Span, Terms,
};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use serde::Serialize;

use crate::link::{Link, Route};
use crate::{AddressSpace, BarrierAnswer, Error, Frontend, Region, Vmm};

pub const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// The pause grows to this, so that a thousand waiting VMs leave the next daemon some CPU.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A daemon that is back within this time is not worth a word.
const WARN_AFTER: Duration = Duration::from_secs(3);

thread_local! {
    static IS_OWN_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// Whether this is the thread that talks to the daemon, the one process that may have the memfds.
pub fn is_own_thread() -> bool {
    IS_OWN_THREAD.get()
}

/// Each of these can be repeated, because a daemon may die between acting and answering.
#[derive(Debug)]
pub enum Request {
    Add(Region),
    Remove {
        address: u64,
    },
    Share(String),
    Unpaged {
        bytes: u64,
    },
    Facts(Facts),
    OfferErasures,
    Pause,
    /// One that changes nothing on this side.
    Call(Call),
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "few are queued at a time")]
pub enum Job {
    Ask(Request, mpsc::Sender<Result<(), Error>>),
    Barrier {
        id: u64,
        connection: u64,
        obstacle: Option<String>,
    },
    /// There may be news of the balloon.
    Balloon,
}

/// An attach, with what `Attach` has no fields for.
#[derive(Serialize)]
struct Introduction<'a> {
    #[serde(flatten)]
    attach: &'a Message,
    terms: Terms,
}

pub struct Service<V> {
    pub route: Route,
    pub unpaged_bytes: u64,
    pub facts: Facts,
    pub attach: Attach,
    pub space: AddressSpace,
    /// The VMM's `oom_score_adj`, which a daemon of another user may not be able to open.
    pub oom_score: Option<File>,
    pub regions: Vec<Region>,
    pub vmm: V,
    pub frontend: Frontend,
    pub inbox: mpsc::Receiver<Job>,
}

pub struct Connection {
    pub link: Link,
    number: u64,
    pub detached: bool,
}

impl<V: Vmm> Service<V> {
    /// Attaches, and leaves a thread behind to keep the VM attached.
    pub fn start(mut self) -> Result<(), Error> {
        let (report, attached) = mpsc::channel();
        thread::Builder::new().name("ebb".into()).spawn(move || {
            IS_OWN_THREAD.set(true);
            match self.attach_first() {
                Ok(connection) => {
                    let _ = report.send(Ok(()));
                    self.run(connection);
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        attached.recv().map_err(io::Error::other)?
    }

    fn attach_first(&mut self) -> Result<Connection, Error> {
        for region in &self.regions {
            self.register(region)?;
        }
        if self.attach.resume {
            return Ok(self.reconnect(0));
        }
        let connection = self.connect(0)?;
        self.attach.resume = true;
        Ok(connection)
    }

    fn register(&self, region: &Region) -> Result<(), Error> {
        let userfault = &self.space.userfault;
        let registered = userfault.register(region.address, region.span.len);
        registered.map_err(|error| Error::Refused(format!("cannot register its memory: {error}")))
    }

    fn unregister(&self, region: &Region) {
        let userfault = &self.space.userfault;
        // It fails only if the mapping has gone.
        let _ = userfault.unregister(region.address, region.span.len);
    }

    fn connect(&mut self, number: u64) -> Result<Connection, Error> {
        let mut link = Link::open(self.route.connect()?, &self.space)?;
        for region in &self.regions {
            link.add(region)?;
        }
        let mut connection = Connection {
            link,
            number,
            detached: false,
        };
        match self.introduce(&mut connection) {
            Err(error) if !connection.detached => Err(error),
            _ => Ok(connection),
        }
    }

    fn introduce(&mut self, connection: &mut Connection) -> Result<(), Error> {
        let attach = match self.is_paused() {
            true => Message::AttachPaused(self.attach.clone()),
            false => Call::Attach(self.attach.clone()).into(),
        };
        self.call(connection, attach)?;
        self.call(connection, Message::Facts(self.facts.clone()))?;
        self.frontend.balloon.reset();
        self.report_balloon(connection)?;
        match self.unpaged_bytes {
            0 => Ok(()),
            bytes => self.call(connection, Call::Unpaged { bytes }),
        }
    }

    /// Every try has a number of its own, because one that fails may have ordered a barrier.
    fn reconnect(&mut self, mut number: u64) -> Connection {
        let lost_at = Instant::now();
        let mut warning = String::new();
        loop {
            number += 1;
            match self.connect(number) {
                Ok(connection) => {
                    if !warning.is_empty() {
                        self.vmm.warn("the daemon is back");
                    }
                    return connection;
                }
                Err(error) if lost_at.elapsed() > WARN_AFTER && warning != error.to_string() => {
                    warning = error.to_string();
                    self.vmm.warn(&format!("the guest waits: {warning}"));
                }
                Err(_) => {}
            }
            thread::sleep((lost_at.elapsed() / 8).clamp(RETRY_PAUSE, LONGEST_RETRY_PAUSE));
        }
    }

    fn run(mut self, mut connection: Connection) {
        let mut unfinished = None;
        while self.serve(&mut connection, &mut unfinished).is_err() && !connection.detached {
            self.frontend.balloon.reset();
            let number = connection.number;
            drop(connection);
            connection = self.reconnect(number);
        }
    }

    /// Returns once the VM is detached, or the connection fails.
    fn serve(&mut self, connection: &mut Connection, job: &mut Option<Job>) -> io::Result<()> {
        while !connection.detached {
            *job = job.take().or_else(|| self.inbox.try_recv().ok());
            match job {
                Some(current) => self.work(connection, current)?,
                None => self.wait(connection)?,
            }
            *job = None;
            if self.frontend.pause.time_left() == Some(Duration::ZERO) {
                self.end_pause(connection)?;
            }
            for spans in self.frontend.erasures.poll_report().chunks(MAX_SPANS) {
                self.report_erasures(connection, spans)?;
            }
        }
        Ok(())
    }

    fn wait(&mut self, connection: &mut Connection) -> io::Result<()> {
        let mut sources = [
            PollFd::new(&connection.link.channel, PollFlags::IN),
            PollFd::new(&*self.frontend.wake_fd, PollFlags::IN),
        ];
        let Frontend {
            erasures, pause, ..
        } = &self.frontend;
        let timeout = erasures
            .time_to_report()
            .into_iter()
            .chain(pause.time_left())
            .min();
        let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
        if retry_on_intr(|| poll(&mut sources, timeout.as_ref()))? == 0 {
            return Ok(());
        }
        if sources[0].revents().is_empty() {
            rustix::io::read(&*self.frontend.wake_fd, &mut [0; 8])?;
        } else {
            let Some(order) = self.receive(connection)? else {
                return Ok(());
            };
            self.handle_order(connection, order)?;
        }
        Ok(())
    }

    fn work(&mut self, connection: &mut Connection, job: &Job) -> io::Result<()> {
        match job {
            Job::Ask(request, reply) => match self.forward(connection, request) {
                Err(Error::Io(error)) => return Err(error),
                outcome => drop(reply.send(outcome)),
            },
            Job::Barrier {
                id,
                connection: asker,
                obstacle,
            } if *asker == connection.number => connection.link.channel.send(&Call::Barrier {
                id: *id,
                obstacle: obstacle.clone(),
            })?,
            Job::Barrier { .. } => {}
            Job::Balloon => self.report_balloon(connection)?,
        }
        Ok(())
    }

    fn report_balloon(&self, connection: &Connection) -> io::Result<()> {
        let news = self.frontend.balloon.take_news().map(Message::Balloon);
        news.map_or(Ok(()), |news| connection.link.channel.send(&news))
    }

    /// Waits for a message. One for the balloon is passed on to the thread that keeps that.
    fn receive(&self, connection: &Connection) -> io::Result<Option<Order>> {
        match connection.link.channel.receive()? {
            Directive::Order(order) => return Ok(Some(order)),
            Directive::Balloon(bytes) => self.frontend.balloon.put_order(bytes),
            _ => {}
        }
        Ok(None)
    }

    fn forward(&mut self, connection: &mut Connection, request: &Request) -> Result<(), Error> {
        // The others may need pages brought in.
        if !matches!(
            request,
            Request::Call(Call::Discard(_)) | Request::OfferErasures
        ) {
            self.end_pause(connection)?;
        }
        match request {
            Request::Pause => self.begin_pause(connection),
            // The table changes only after the daemon has agreed. A daemon that died first has a
            // successor that starts from the table as it stands here.
            Request::Add(region) => {
                self.register(region)?;
                let added = connection.link.add(region);
                if let Err(Error::Refused(_)) = added {
                    self.unregister(region);
                }
                added?;
                self.regions.push(region.clone());
                Ok(())
            }
            Request::Remove { address } => {
                if let Some(at) = self.regions.iter().position(|r| r.address == *address) {
                    connection.link.remove(&self.regions.remove(at))?;
                }
                Ok(())
            }
            Request::Call(call) => {
                if let Call::Discard(span) = call {
                    self.split_edges(*span);
                }
                self.call(connection, call.clone())
            }
            &Request::Unpaged { bytes } => {
                self.unpaged_bytes = bytes;
                self.call(connection, Call::Unpaged { bytes })
            }
            Request::OfferErasures => Ok(self.report_erasures(connection, &[])?),
            Request::Facts(facts) => {
                self.facts = facts.clone();
                self.call(connection, Message::Facts(facts.clone()))
            }
            Request::Share(reason) => {
                self.frontend.erasures.set_welcome(false);
                let reason = self.attach.shared.get_or_insert_with(|| reason.clone());
                let call = Call::Share {
                    reason: reason.clone(),
                };
                self.call(connection, call)
            }
        }
    }

    fn report_erasures(&mut self, connection: &mut Connection, spans: &[Span]) -> io::Result<()> {
        match self.call(connection, Message::Erased(spans.into())) {
            Err(Error::Io(error)) => return Err(error),
            answer => (self.frontend.erasures).set_welcome(answer.is_ok() && !connection.detached),
        }
        Ok(())
    }

    pub fn call(
        &mut self,
        connection: &mut Connection,
        call: impl Into<Message>,
    ) -> Result<(), Error> {
        let call = call.into();
        let is_attach = matches!(
            call,
            Message::Call(Call::Attach(_)) | Message::AttachPaused(_)
        );
        let channel = &connection.link.channel;
        let score = self.oom_score.as_ref().filter(|_| is_attach);
        let terms = Some(self.vmm.terms()).filter(|it| is_attach && *it != Terms::default());
        let (attach, score) = (&call, score.map(File::as_fd));
        match terms {
            Some(terms) => channel.send_with(&Introduction { attach, terms }, score.as_slice())?,
            None => channel.send_with(&call, score.as_slice())?,
        }
        let mut deferred = Vec::new();
        let outcome = loop {
            let Some(order) = self.receive(connection)? else {
                continue;
            };
            match (order, &call) {
                (Order::Done, _) => break Ok(()),
                (Order::Refused(reason), _) => break Err(Error::Refused(reason)),
                // A discard may check whether a block is a huge page, which unmapping would disturb.
                (order @ (Order::Unmap(_) | Order::Split(_)), Message::Call(Call::Discard(_))) => {
                    deferred.push(order);
                }
                // The call may make holes, or have the daemon lift the block's protection.
                (Order::Collapse(_), _) => {
                    let answer = Call::Collapsed { is_huge: false };
                    connection.link.channel.send(&answer)?;
                }
                (order, _) => self.handle_order(connection, order)?,
            }
        };
        for order in deferred {
            self.handle_order(connection, order)?;
        }
        outcome
    }

    /// A VMM that shares its memory may have mapped private memory over a part of it, which unmapping
    /// would zero. It does that only after this thread has heard of the sharing.
    pub fn unmap(&self, spans: &[Span]) {
        if self.attach.shared.is_none() {
            let parts_of = |span: Span| {
                self.regions
                    .iter()
                    .filter_map(move |r| r.addresses_of(span))
            };
            self.vmm
                .unmap_all(&Vec::from_iter(spans.iter().copied().flat_map(parts_of)));
        }
    }

    fn handle_order(&mut self, connection: &mut Connection, order: Order) -> io::Result<()> {
        match order {
            Order::Unmap(spans) => self.unmap(&spans),
            Order::Collapse(start) => {
                // On Linux 6.1 its pages would pass for holes meanwhile.
                let is_huge = !self.is_paused() && self.collapse(start);
                connection.link.channel.send(&Call::Collapsed { is_huge })?;
            }
            Order::Split(starts) => {
                starts.into_iter().for_each(|start| self.split(start));
                connection.link.channel.send(&Call::Split)?;
            }
            Order::Barrier { id } => self.vmm.barrier(BarrierAnswer {
                id,
                connection: connection.number,
                frontend: self.frontend.clone(),
            }),
            Order::Detach => {
                connection.detached = true;
                self.frontend.pause.clear();
                self.frontend.balloon.reset();
                self.frontend.erasures.set_welcome(false);
                self.frontend.is_detached.store(true, Ordering::SeqCst);
                self.vmm.detached();
                self.regions.iter().for_each(|it| self.unregister(it));
                self.split_all();
                self.regions.clear();
                connection.link.channel.send(&Call::Detached)?;
            }
            Order::RemoveDisk => {
                let answer = Call::DiskKept(self.vmm.remove_disk());
                connection.link.channel.send(&answer)?;
            }
            Order::Warn(message) => self.vmm.warn(&message),
            Order::Stop(message) => self.vmm.stop(&message),
            Order::Done | Order::Refused(_) => return Err(io::ErrorKind::InvalidData.into()),
        }
        Ok(())
    }
}
