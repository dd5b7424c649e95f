//! Finds a running VMM's guest RAM, and whatever would make paging it unsafe. It changes nothing.

use std::fs;
use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process;

use anyhow::{Context, Result, bail, ensure};
use ebb_frontend::{Pins, Region, is_guest_ram_path};

use crate::filter::MIN_RAM_BYTES;
use crate::maps::{self, Area};
use crate::paging::{memfds_of, region_of};
use crate::sys;
use crate::target::{Target, numbered};

/// Guest RAM that can be paged.
#[derive(Default)]
pub struct PageableRam {
    pub regions: Vec<Region>,
    /// The VMM's descriptors of it.
    pub memfds: Vec<RawFd>,
}

pub fn inspect(target: &Target) -> Result<PageableRam> {
    let areas = maps::guest_ram(&target.path("smaps")).context("cannot read its mappings")?;
    let mut pageable = PageableRam::default();
    for area in areas.iter().filter(|a| a.len() >= MIN_RAM_BYTES.into()) {
        let mappings = areas.iter().filter(|other| other.inode == area.inode);
        ensure!(mappings.count() == 1, "it maps its guest's RAM twice");
        let region = region_of(target, area, &pageable.regions)?;
        let memfds = memfds_of(target, area)?;
        check(area)?;
        check_sharers(target, area, &memfds)?;
        pageable.regions.push(region);
        pageable.memfds.extend(memfds);
    }
    ensure!(!pageable.regions.is_empty(), NO_SHARED_MEMFD);
    if let Some(obstacle) = Pins::of(&target.path("")).needs_all_pages {
        bail!(obstacle);
    }
    Ok(pageable)
}

const NO_SHARED_MEMFD: &str = "it has no guest RAM in a shared memfd; that takes \
    `memory-backend-memfd,share=on` in QEMU and `shared=on` in cloud-hypervisor, or `ebb run`";

fn check(area: &Area) -> Result<()> {
    ensure!(area.is_shared, NO_SHARED_MEMFD);
    ensure!(
        !area.details.has_userfault,
        "its memory is paged already, by Ebb or through another userfaultfd"
    );
    ensure!(
        !area.details.may_have_huge_pages,
        "its memory may be on transparent huge pages, in which eviction leaves no hole; start it \
         with `ebb run`"
    );
    Ok(())
}

/// Another process would read evicted pages as zeros, and leave those zeros for the guest.
fn check_sharers(target: &Target, area: &Area, memfds: &[RawFd]) -> Result<()> {
    let mut others: Vec<u32> = numbered(Path::new("/proc"))?;
    others.retain(|pid| ![target.pid, process::id()].contains(pid));
    for other in others.into_iter().filter_map(|pid| Target::open(pid).ok()) {
        let mapped = maps::guest_ram(&other.path("maps")).unwrap_or_default();
        // A descriptor that was sent may be mapped at any moment.
        let was_sent = |theirs: RawFd| {
            let is_apart =
                |own: &RawFd| sys::are_opened_apart((target.pid, *own), (other.pid, theirs));
            let file = fs::metadata(other.path(&format!("fd/{theirs}")));
            file.is_ok_and(|file| file.ino() == area.inode) && !memfds.iter().all(is_apart)
        };
        let held = other.descriptors(is_guest_ram_path).unwrap_or_default();
        let maps_it = mapped.iter().any(|theirs| theirs.inode == area.inode);
        ensure!(
            !maps_it && (is_ebb(&other) || !held.into_iter().any(was_sent)),
            "its memory is shared with process {} ({}), such as a vhost-user device",
            other.pid,
            other.program()
        );
    }
    ensure!(
        !area.details.is_mapped_elsewhere,
        "its memory is shared with a process in another PID namespace"
    );
    Ok(())
}

/// An earlier agent or daemon may still hold the memfds, and never maps them.
fn is_ebb(other: &Target) -> bool {
    other.program() == "ebb"
}
