//! Records the pages that a real program touches, by running the guest's own image in this process.
//!
//! The guest's RAM is mapped at its guest-physical addresses, so the program allocates just as it
//! does in a VM. The heap is protected before each batch, and a signal handler notes each fault.

use std::sync::Mutex;
use std::{io, mem, process, ptr};

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::Visit;
use ebb_programs::{ELF, HEAP_ADDRESS, HostEntry};
use ebb_tests::page_trace::PageTrace;
use vmm_sys_util::signal::register_signal_handler;

use crate::boot::Image;
use crate::memory::{PAGE_BYTES, checked};

/// The bit of a page fault's error code that marks a write.
const WRITE_FAULT: i64 = 2;

/// Only the guest's code faults, and it runs only while this is unlocked.
static LOG: Mutex<Log> = Mutex::new(Log {
    batches: Vec::new(),
    visits: Vec::new(),
    places: Vec::new(),
});

struct Log {
    batches: Vec<Vec<Visit>>,
    /// Those of this batch. It has room for every page, so the handler never allocates.
    visits: Vec<Visit>,
    /// Where each page is among those visits.
    places: Vec<Option<usize>>,
}

pub fn record(script: &str, ram_bytes: usize) -> Result<PageTrace> {
    let image = Image::parse(ELF);
    map_ram(&image, ram_bytes).context("cannot map the guest's RAM at its own addresses")?;
    {
        let mut log = LOG.lock().expect("nothing panics with the lock");
        log.visits.reserve(ram_bytes / PAGE_BYTES);
        log.places.resize(ram_bytes / PAGE_BYTES, None);
    }
    register_signal_handler(libc::SIGSEGV, on_fault)?;
    // SAFETY: the image's first word is the address of such a function, and its RAM is in place.
    let digest = unsafe {
        let entry = ptr::with_exposed_provenance::<HostEntry>(image.address).read();
        entry(script.as_ptr(), script.len(), ram_bytes, on_pause)
    };
    ensure!(
        digest != 0,
        "the program refused `{script}`, or saw a wrong result"
    );
    let batches = mem::take(&mut LOG.lock().expect("nothing panics with the lock").batches);
    Ok(PageTrace::new(batches.iter().map(Vec::as_slice), digest))
}

fn map_ram(image: &Image, ram_bytes: usize) -> io::Result<()> {
    let start = ptr::with_exposed_provenance_mut(image.address);
    let bytes = ram_bytes - image.address;
    let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: the kernel refuses addresses that are in use, and the image fits in the new mapping.
    unsafe {
        if libc::mmap(start, bytes, access, flags, -1, 0) != start {
            return Err(io::Error::last_os_error());
        }
        libc::madvise(start, bytes, libc::MADV_NOHUGEPAGE);
        ptr::copy_nonoverlapping(image.bytes.as_ptr(), start.cast(), image.bytes.len());
    }
    Ok(())
}

extern "C" fn on_pause(has_ended_batch: bool) {
    let log = &mut *LOG.lock().expect("nothing panics with the lock");
    if has_ended_batch {
        log.batches.push(log.visits.clone());
    }
    for visit in log.visits.drain(..) {
        log.places[visit.page() as usize] = None;
    }
    let first = usize::try_from(HEAP_ADDRESS).expect("the heap is mapped") / PAGE_BYTES;
    protect(first, log.places.len() - first, libc::PROT_NONE);
}

extern "C" fn on_fault(_: libc::c_int, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
    // SAFETY: the kernel gives a handler of this kind both structures.
    let (address, error_code) = unsafe {
        let registers = (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs;
        ((*info).si_addr().addr(), registers[libc::REG_ERR as usize])
    };
    let (page, is_write) = (address / PAGE_BYTES, error_code & WRITE_FAULT != 0);
    let log = &mut *LOG.lock().expect("nothing panics with the lock");
    let place = log
        .places
        .get_mut(page)
        .filter(|_| address as u64 >= HEAP_ADDRESS);
    let (Some(place), Ok(number)) = (place, page.try_into()) else {
        eprintln!("the program crashed outside its heap, at {address:#x}");
        process::abort();
    };
    let visit = Visit::new(number, is_write);
    match *place {
        Some(index) => log.visits[index] = visit,
        None => {
            *place = Some(log.visits.len());
            log.visits.push(visit);
        }
    }
    let writing = if is_write { libc::PROT_WRITE } else { 0 };
    protect(page, 1, libc::PROT_READ | writing);
}

fn protect(first_page: usize, pages: usize, access: libc::c_int) {
    let start = ptr::with_exposed_provenance_mut(first_page * PAGE_BYTES);
    // SAFETY: these pages are the guest's heap, and the handler opens each again when it is touched.
    let outcome = checked(unsafe { libc::mprotect(start, pages * PAGE_BYTES, access) });
    outcome.expect("cannot protect the heap; `vm.max_map_count` may be too low");
}
