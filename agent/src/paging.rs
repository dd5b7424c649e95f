//! The agent's front end: carries out the daemon's orders, and keeps the record up to date.

use std::ffi::c_int;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;

use anyhow::{Context, Result, ensure};
use ebb_frontend::{
    AddressSpace, BarrierAnswer, Frontend, GuestRam, Mapping, Profile, Region, ResumeState, Vmm,
    is_guest_ram_path,
};
use ebb_protocol::VmName;
use ebb_protocol::plugin::{Span, Terms};
use ebb_protocol::userfault::Userfault;

use crate::adviser::{Adviser, Place};
use crate::command_line::CommandLine;
use crate::inject::Injector;
use crate::maps::{self, Area};
use crate::record::{AgentRecord, Phase};
use crate::target::Target;
use crate::{Options, balloon, plugged, sys};

const OLDER_FILTER: &str =
    "an older release first attached it, which holds until the VMM is restarted";

/// The VMM that an agent looks after.
#[derive(Clone)]
pub struct ManagedVm {
    pub target: Arc<Target>,
    pub record: Arc<AgentRecord>,
    pub options: Options,
    pub terms: Terms,
}

/// A VM that the daemon has, but of which it can evict nothing, since no barrier is answered.
pub struct Attached {
    pub ram: GuestRam,
    barriers: mpsc::Receiver<BarrierAnswer>,
    adviser: Arc<OnceLock<Adviser>>,
}

struct TracedVmm {
    vm: ManagedVm,
    barriers: mpsc::Sender<BarrierAnswer>,
    adviser: Arc<OnceLock<Adviser>>,
}

impl Vmm for TracedVmm {
    fn unmap(&self, address: u64, len: u64) {
        self.unmap_all(&[(address, len)]);
    }

    // Pages that stay mapped only look recently used, so errors do not matter.
    fn unmap_all(&self, parts: &[(u64, u64)]) {
        match self.adviser.get() {
            Some(adviser) => drop(adviser.advise(parts, libc::MADV_DONTNEED)),
            // With swap, the kernel would write the pages out.
            None if rustix::system::sysinfo().totalswap > 0 => {}
            None => (parts.iter())
                .for_each(|(address, len)| drop(sys::page_out(&self.vm.target, *address, *len))),
        }
    }

    fn advise(&self, address: u64, len: u64, advice: c_int) -> io::Result<()> {
        let adviser = self.adviser.get().ok_or(io::ErrorKind::Unsupported)?;
        adviser.advise(&[(address, len)], advice)
    }

    fn is_whole(&self, address: u64) -> bool {
        (self.adviser.get()).is_some_and(|adviser| adviser.is_whole(address))
    }

    fn barrier(&self, answer: BarrierAnswer) {
        // A barrier that is never answered only keeps pages resident.
        let _ = self.barriers.send(answer);
    }

    fn warn(&self, message: &str) {
        self.vm.target.warn(message);
    }

    fn stop(&self, message: &str) {
        self.vm.target.warn(message);
        self.vm.target.kill();
    }

    fn pid(&self) -> Option<u32> {
        Some(self.vm.target.pid)
    }

    fn terms(&self) -> Terms {
        self.vm.terms
    }

    fn detached(&self) {
        if let Err(error) = self.vm.record.edit(|state| state.phase = Phase::Released) {
            self.warn(&format!("cannot record that the VM is detached: {error}"));
        }
    }
}

impl ManagedVm {
    /// Gives the VMM a userfaultfd, unless it has one.
    pub fn provide_userfault(&self, injector: &Injector<'_>) -> Result<()> {
        if self.record.state().userfault_fd.is_none() {
            let fd = injector.userfault()?;
            self.record.edit(|state| state.userfault_fd = Some(fd))?;
        }
        Ok(())
    }

    /// Gives the VMM an adviser, or notes why it can have none. `injector` is for its first thread.
    pub fn provide_adviser(&self, injector: &Injector<'_>) -> io::Result<()> {
        if self.find_adviser().is_ok() {
            return Ok(());
        }
        let started = self.start_adviser(injector);
        self.record.edit(|state| {
            state.adviser_error = started.as_ref().err().map(|error| format!("{error:#}"));
            state.adviser = started.ok();
        })
    }

    fn start_adviser(&self, injector: &Injector<'_>) -> Result<Place> {
        let target = &self.target;
        ensure!(self.record.state().admits_adviser, OLDER_FILTER);
        // The adviser inherits them. QEMU's is known to allow its calls, and another may kill for them.
        ensure!(
            target.filters_on(target.pid)? <= 1 || target.is_qemu(),
            "the VMM's own seccomp filter may forbid the advice that this takes"
        );
        Adviser::start(target, injector)
    }

    fn find_adviser(&self) -> Result<Adviser> {
        let state = self.record.state();
        let cause = || state.adviser_error.unwrap_or_else(|| OLDER_FILTER.into());
        Adviser::find(&self.target, state.adviser.with_context(cause)?)
    }

    /// Lets eviction begin. The filter must be in place.
    pub fn begin(&self, attached: Attached) -> Result<Arc<GuestRam>> {
        self.save(&attached.ram)?;
        match self.find_adviser() {
            Ok(adviser) => drop(attached.adviser.set(adviser)),
            Err(error) => {
                (attached.ram).report(|it| it.cannot_advise = Some(format!("{error:#}")))?
            }
        }
        let answer_all = move || {
            for answer in attached.barriers {
                answer.give(None);
            }
        };
        thread::Builder::new().spawn(answer_all)?;
        let ram = Arc::new(attached.ram);
        balloon::keep(&self.target, ram.frontend())?;
        plugged::follow(&self.target, &ram).map(|()| ram)
    }

    /// Goes on from the record.
    pub fn resume(&self) -> Result<Option<Arc<GuestRam>>> {
        let Phase::Paged {
            secret,
            shared,
            spans,
        } = self.record.state().phase
        else {
            return self.unregister().map(|()| None);
        };
        let regions = self.find_regions(&spans)?;
        if let Ok(adviser) = self.find_adviser() {
            // The last worker may have died in a collapse. The answer shows that this is over, and the
            // block is registered again with the rest.
            for region in &regions {
                let _ = adviser.advise(&[(region.address, region.span.len)], libc::MADV_NOHUGEPAGE);
            }
        }
        let attached = self.attach(regions, Some(ResumeState { secret, shared }))?;
        self.begin(attached).map(Some)
    }

    /// Brings the record up to date, unless the VM has been detached meanwhile.
    pub fn save(&self, ram: &GuestRam) -> io::Result<()> {
        let ResumeState { secret, shared } = ram.resume_state();
        let spans = ram.regions().iter().map(|r| (r.address, r.span)).collect();
        self.record.edit(|state| {
            if !matches!(state.phase, Phase::Released) {
                state.phase = Phase::Paged {
                    secret,
                    shared,
                    spans,
                };
            }
        })
    }

    /// Gives all memory back to the kernel. No page may be evicted.
    pub fn unregister(&self) -> Result<()> {
        if self.record.state().userfault_fd.is_some() {
            let userfault = self.userfault()?;
            for area in self.registered()? {
                userfault.unregister(area.addresses.start, area.len())?;
            }
        }
        Ok(())
    }

    fn registered(&self) -> io::Result<Vec<Area>> {
        let mut areas = maps::guest_ram(&self.target.path("smaps"))?;
        areas.retain(|area| area.details.has_userfault);
        Ok(areas)
    }

    /// A region that is registered but not among `spans` is so new that it has no stored page.
    fn find_regions(&self, spans: &[(u64, Span)]) -> Result<Vec<Region>> {
        let span_of = |area: &Area| spans.iter().find(|(at, _)| *at == area.addresses.start);
        let mut areas = maps::guest_ram(&self.target.path("smaps"))?;
        // A region of one block is not registered while that collapses.
        areas.retain(|area| area.details.has_userfault || span_of(area).is_some());
        areas.sort_by_key(|area| span_of(area).is_none());
        let mut regions = Vec::new();
        for area in &areas {
            let mut region = region_of(&self.target, area, &regions)?;
            region.span = span_of(area).map_or(region.span, |(_, span)| *span);
            regions.push(region);
        }
        Ok(regions)
    }

    /// Has the daemon page `regions`, anew or as `resumed` says.
    pub fn attach(&self, regions: Vec<Region>, resumed: Option<ResumeState>) -> Result<Attached> {
        let command_line = CommandLine::of(&self.target);
        let program = || VmName::lossy(&self.target.program());
        let guess = command_line.guest_name().or_else(program);
        let profile = Profile {
            socket: self.options.socket.clone(),
            name: self.options.name.clone(),
            guessed_name: guess.map_or_else(|| "vm".parse(), Ok)?,
            qos: command_line.qos().updated(self.options.qos),
            expected_bytes: self.options.expected_bytes,
        };
        let space = AddressSpace {
            userfault: self.userfault()?,
            pagemap: File::open(self.target.path("pagemap"))?,
        };
        let (sender, barriers) = mpsc::channel();
        let vmm = TracedVmm {
            vm: self.clone(),
            barriers: sender,
            adviser: Arc::default(),
        };
        let adviser = Arc::clone(&vmm.adviser);
        let frontend = match resumed {
            Some(resumed) => Frontend::resume(profile, space, regions.clone(), vmm, resumed),
            None => Frontend::attach(profile, space, regions.clone(), vmm),
        }?;
        let ram = GuestRam::new(frontend, regions);
        Ok(Attached {
            ram,
            barriers,
            adviser,
        })
    }

    fn userfault(&self) -> Result<Userfault> {
        let fd = self.record.state().userfault_fd;
        let fd = fd.context("it has no userfaultfd")?;
        Ok(self.target.copy(fd)?.into())
    }
}

/// The VMM's descriptors of the memfd that `area` maps.
pub fn memfds_of(target: &Target, area: &Area) -> io::Result<Vec<RawFd>> {
    let mut found = target.descriptors(is_guest_ram_path)?;
    found.retain(|fd| {
        let file = target.path(&format!("fd/{fd}")).metadata();
        file.is_ok_and(|file| file.ino() == area.inode)
    });
    Ok(found)
}

/// The region that `area` becomes, in a VM that has `others`.
pub fn region_of(target: &Target, area: &Area, others: &[Region]) -> Result<Region> {
    let fd = memfds_of(target, area)?.first().copied();
    let file = target.copy(fd.context("it has closed the memfd that holds its guest's RAM")?)?;
    let mapping = Mapping {
        address: area.addresses.start,
        len: area.len(),
        file: file.as_fd(),
        file_offset: area.file_offset,
    };
    Ok(mapping.to_region(others)?)
}
