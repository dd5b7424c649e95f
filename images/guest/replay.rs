//! The host's list of visits.

use core::sync::atomic::Ordering::Relaxed;

use crate::visit::{VISIT_LIST_ADDRESS, Visit, VisitListHeader};

const HEADER: *const VisitListHeader = VISIT_LIST_ADDRESS as *const VisitListHeader;

/// The first visit that has not been made, which counts as made from now on.
pub fn next_visit() -> Option<Visit> {
    // SAFETY: the first 4 GiB are mapped. If the VMM has no list there, the access ends the guest.
    let header = unsafe { &*HEADER };
    let index = header.done.load(Relaxed);
    (index < header.len.load(Relaxed)).then(|| {
        header.done.store(index + 1, Relaxed);
        let visit = HEADER.addr() as u64 + size_of::<VisitListHeader>() as u64 + 4 * index;
        // SAFETY: the header says that the list is this long.
        unsafe { (visit as *const Visit).read() }
    })
}
