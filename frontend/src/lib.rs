//! A VM's side of the connection to the daemon: a vhost-user front end that outlives any daemon.
//!
//! One thread holds the connection, carries out the daemon's orders through a [`Vmm`], and
//! reconnects for as long as it takes. It keeps the userfaultfd open throughout, so that the guest
//! waits for the next daemon and never reads zeros.

#![forbid(unsafe_code)]

mod advice;
mod balloon;
mod deprecated;
mod devices;
mod erasures;
mod guest_ram;
mod helper_proxy;
mod huge_pages;
mod link;
mod pause;
mod pins;
mod region;
mod restart;
mod service;

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use ebb_protocol::plugin::{Attach, Call, Facts, Secret, Span, Terms, VERSION};
use ebb_protocol::userfault::Userfault;
use ebb_protocol::{Qos, VmName};
use rustix::event::{EventfdFlags, eventfd};
use rustix::rand::{GetRandomFlags, getrandom};

pub use balloon::BalloonDevice;
use balloon::Mailbox;
#[expect(deprecated)]
pub use deprecated::{Assistant, Standing};
pub use devices::{LEAST_GUEST_BYTES, gives_ram_to_kvm, watched_ioctls};
use erasures::{Erasures, Outcome};
pub use guest_ram::{GuestRam, Mapping, NOT_PAGED, is_guest_ram, is_guest_ram_path, whole_pages};
pub use helper_proxy::HelperProxy;
use link::Route;
use pause::Pause;
pub use pins::{Pins, fuzz_procfs};
pub use region::Region;
pub use restart::await_daemon;
pub use service::is_own_thread;
use service::{Job, Request, Service};

/// What only the VMM's process, or something with power over it, can do.
pub trait Vmm: Send + 'static {
    /// Drops the page-table entries of a part of a region, and keeps the data.
    fn unmap(&self, address: u64, len: u64);

    /// The same for several addresses and lengths.
    fn unmap_all(&self, parts: &[(u64, u64)]) {
        (parts.iter()).for_each(|(address, len)| self.unmap(*address, *len));
    }

    /// Calls `madvise` on a part of a region, with advice that keeps the data. It must get past whatever
    /// keeps the VMM's own advice from guest RAM.
    fn advise(&self, _address: u64, _len: u64, _advice: c_int) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Whether the aligned block at `address` is known to have no hole.
    fn is_whole(&self, _address: u64) -> bool {
        false
    }

    /// Makes such a block a huge page. Returns whether it did.
    /// No userfaultfd has the block meanwhile, and no page leaves it.
    fn collapse(&self, address: u64) -> bool {
        advice::collapse(self, address)
    }

    /// Tries to split such a block, if it is a huge page of which some part is mapped.
    fn split(&self, address: u64) {
        advice::split(self, address);
    }

    /// Maps the first page of such a block, which no userfaultfd has.
    fn map(&self, address: u64) {
        advice::map_first_page(self, address);
    }

    /// Answers once pages may be evicted. It need not wait for I/O: the daemon asks the kernel which
    /// pages are pinned.
    fn barrier(&self, answer: BarrierAnswer) {
        answer.give(None);
    }

    /// Tells the operator something.
    fn warn(&self, message: &str);

    /// Ends the VMM, because the guest cannot go on.
    fn stop(&self, message: &str);

    /// The VMM's process, if it is not this one.
    fn pid(&self) -> Option<u32> {
        None
    }

    /// What the operator said of the VM, beside its [`Profile`].
    fn terms(&self) -> Terms {
        Terms::default()
    }

    /// Every page is resident, and the daemon is about to let the VM go.
    fn detached(&self) {}

    /// Where VMMs connect, if the memory is no guest's but a swap disk's content.
    fn disk_socket(&self) -> Option<String> {
        None
    }

    /// Ends a swap disk's process, or returns the reason why the disk must stay.
    fn remove_disk(&self) -> String {
        "it is not a swap disk".into()
    }
}

/// Why the daemon does not page a VM, or a region.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing answers on the socket.
    #[error("no daemon answers at {}: {cause}; start one with `ebb serve`", socket.display())]
    NoDaemon {
        /// Where the daemon should be.
        socket: PathBuf,
        /// What connecting said.
        cause: io::Error,
    },
    /// The daemon said no.
    #[error("the daemon refused this VM: {0}")]
    Refused(String),
    /// The memory is of a kind that cannot be paged.
    #[error("{0}")]
    Unfit(String),
    /// The conversation broke off.
    #[error("lost the daemon: {0}")]
    Io(#[from] io::Error),
}

/// The VM as the daemon should know it.
#[derive(Clone, Debug)]
pub struct Profile {
    /// The daemon's socket.
    pub socket: PathBuf,
    /// The name that the operator chose.
    pub name: Option<VmName>,
    /// The name to start from if the operator chose none.
    pub guessed_name: VmName,
    /// The QoS to start with.
    pub qos: Qos,
    /// The memory that the VM will have once it has booted, or zero if that is unknown.
    pub expected_bytes: u64,
}

/// The descriptors that belong to the VMM's address space.
#[derive(Debug)]
pub struct AddressSpace {
    /// Its userfaultfd.
    pub userfault: Userfault,
    /// Its `/proc/PID/pagemap`.
    pub pagemap: File,
}

/// What a front end must know, beside the regions, to take the place of another.
#[derive(Clone, Debug)]
pub struct ResumeState {
    /// The key to the VM's swap.
    pub secret: Secret,
    /// Why the VM must stay resident for good, if it must.
    pub shared: Option<String>,
}

/// A handle on the thread that talks to the daemon. Each method returns once a daemon has acted.
#[derive(Clone, Debug)]
pub struct Frontend {
    jobs: mpsc::Sender<Job>,
    wake_fd: Arc<OwnedFd>,
    is_detached: Arc<AtomicBool>,
    erasures: Arc<Erasures>,
    pause: Arc<Pause>,
    balloon: Arc<Mailbox>,
    /// Whether it runs in the VMM, and so cannot die alone.
    is_inside: bool,
    secret: Secret,
}

impl Frontend {
    /// Registers `regions`, which must not be empty, and has the daemon page them.
    pub fn attach(
        profile: Profile,
        space: AddressSpace,
        regions: Vec<Region>,
        vmm: impl Vmm,
    ) -> Result<Self, Error> {
        let mut secret = Secret([0; 32]);
        getrandom(&mut secret.0, GetRandomFlags::empty()).map_err(io::Error::from)?;
        await_daemon(&profile.socket);
        Self::start(profile, space, regions, vmm, secret, None)
    }

    /// Takes the place of a front end that has died, and waits for a daemon that has the VM's pages.
    pub fn resume(
        profile: Profile,
        space: AddressSpace,
        regions: Vec<Region>,
        vmm: impl Vmm,
        resumed: ResumeState,
    ) -> Result<Self, Error> {
        Self::start(profile, space, regions, vmm, resumed.secret, Some(resumed))
    }

    fn start(
        profile: Profile,
        space: AddressSpace,
        regions: Vec<Region>,
        vmm: impl Vmm,
        secret: Secret,
        resumed: Option<ResumeState>,
    ) -> Result<Self, Error> {
        let attach = Attach {
            protocol: VERSION,
            resume: resumed.is_some(),
            pid: vmm.pid(),
            name_is_guess: profile.name.is_none(),
            name: profile.name.unwrap_or(profile.guessed_name),
            qos: profile.qos,
            expected_bytes: profile.expected_bytes,
            shared: resumed.and_then(|resumed| resumed.shared),
            secret,
            disk_socket: vmm.disk_socket(),
        };
        let process = attach.pid.map_or("self".into(), |pid| pid.to_string());
        let open_to_write = |name: &str| {
            let path = format!("/proc/{process}/{name}");
            File::options().write(true).open(path).ok()
        };
        let (jobs, inbox) = mpsc::channel();
        let wake_fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        let frontend = Self {
            jobs,
            wake_fd: Arc::new(wake_fd.map_err(io::Error::from)?),
            is_detached: Arc::default(),
            pause: Arc::default(),
            balloon: Arc::default(),
            is_inside: vmm.pid().is_none(),
            erasures: Arc::new(Erasures::new(open_to_write("mem"))),
            secret,
        };
        Service {
            oom_score: open_to_write("oom_score_adj"),
            route: Route::new(profile.socket),
            unpaged_bytes: 0,
            facts: Facts::default(),
            attach,
            space,
            regions,
            vmm,
            frontend: frontend.clone(),
            inbox,
        }
        .start()?;
        Ok(frontend)
    }

    /// Whether the daemon has let the VM go, so that the other methods do nothing.
    pub fn is_detached(&self) -> bool {
        self.is_detached.load(Ordering::SeqCst)
    }

    /// Has the daemon page one more region.
    pub fn add(&self, region: Region) -> Result<(), Error> {
        self.ask(Request::Add(region))
    }

    /// Has the daemon forget the region at `address`, whose contents nobody needs any more.
    pub fn remove(&self, address: u64) -> Result<(), Error> {
        self.ask(Request::Remove { address })
    }

    /// Has the daemon free the stored copies of whole pages and make them zero.
    pub fn discard(&self, span: Span) -> Result<(), Error> {
        self.ask(Request::Call(Call::Discard(span)))
    }

    /// The same for one page of `region`. It may return before the page has left RAM, or its copy is freed.
    fn discard_page(&self, region: &Region, span: Span) -> Result<(), Error> {
        let distance = span.start - region.span.start;
        let is_hole = || region.is_hole(distance);
        if self.pause.defer(span.start, is_hole) {
            return Ok(());
        }
        match self.erasures.erase(span.start, region.address + distance) {
            Outcome::Erased => return Ok(()),
            Outcome::Left => {}
            Outcome::LeftInBurst => self.ask(Request::OfferErasures)?,
        }
        let has_paused = self.is_inside
            && is_hole()
            && self.pause.count_hole()
            && self.ask(Request::Pause).is_ok();
        match has_paused && self.pause.defer(span.start, is_hole) {
            true => Ok(()),
            false => self.discard(span),
        }
    }

    /// Has the daemon bring every page back and keep it there, so that others may map the memory.
    pub fn share(&self, reason: String) -> Result<(), Error> {
        self.ask(Request::Share(reason))
    }

    /// Has the daemon hold the VM, and make `span` resident and writable for a device.
    pub fn pin(&self, reason: String, span: Span) -> Result<(), Error> {
        self.ask(Request::Call(Call::Pin { reason, span }))
    }

    /// Tells the daemon how much of the guest's RAM is in no region.
    pub fn report_unpaged(&self, bytes: u64) -> Result<(), Error> {
        self.ask(Request::Unpaged { bytes })
    }

    /// Tells the daemon what is now true of the VMM.
    pub fn report(&self, facts: Facts) -> Result<(), Error> {
        self.ask(Request::Facts(facts))
    }

    /// Whether the process `pid` is a helper that may map the memory while it is paged.
    pub fn is_helper(&self, pid: u32) -> bool {
        self.ask(Request::Call(Call::IsHelper { pid })).is_ok()
    }

    fn ask(&self, request: Request) -> Result<(), Error> {
        let (reply, answer) = mpsc::channel();
        self.post(Job::Ask(request, reply));
        // The thread ends only once the VM is detached, and then there is nothing left to do.
        answer.recv().unwrap_or(Ok(()))
    }

    fn post(&self, job: Job) {
        if self.jobs.send(job).is_ok() {
            // An eventfd's write fails only if its count is full, and then it is readable already.
            let _ = rustix::io::write(&*self.wake_fd, &1_u64.to_ne_bytes());
        }
    }
}

/// Where the outcome of one barrier goes.
#[derive(Debug)]
pub struct BarrierAnswer {
    id: u64,
    /// Numbers the connection that asked. Another daemon's barrier may bear the same `id`.
    connection: u64,
    frontend: Frontend,
}

impl BarrierAnswer {
    /// The barrier has passed, unless there is an `obstacle`, for which the VM is held.
    pub fn give(self, obstacle: Option<String>) {
        self.frontend.post(Job::Barrier {
            id: self.id,
            connection: self.connection,
            obstacle,
        });
    }
}
