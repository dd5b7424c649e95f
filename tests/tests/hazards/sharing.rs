//! A second mapping of guest RAM would fill the holes of evicted pages with zeros.

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{Action, KvmGuest, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::require;

use crate::fixture::{SWEEP, daemon, daemon_without, evict, evicted, filled, hold_reason};

/// Whether `read` finds in an evicted guest what was there before.
fn reads_right(daemon: &Daemon, read: fn(Span) -> Action) -> Result<(KvmGuest, bool)> {
    let mut guest = filled(daemon, &["--name", "vm"])?;
    let all = guest.span(0..guest.pages())?;
    let before = guest.act(Action::Read(all))?;
    evict(daemon, "vm", &guest)?;
    let is_right = guest.act(read(all))? == before;
    Ok((guest, is_right))
}

#[test]
fn a_vm_is_held_before_its_memfd_is_sent_or_mapped_again() -> Result<()> {
    require!(Need::Kvm);
    let (send, map): (fn(_) -> _, fn(_) -> _) = (Action::Share, Action::MapAgain);
    for (read, cause) in [(send, "another process"), (map, "a second time")] {
        let mut daemon = daemon()?;
        let (mut guest, is_right) = reads_right(&daemon, read)?;
        assert!(is_right);
        assert!(hold_reason(&daemon, "vm")?.contains(cause));

        daemon.restart()?;
        wait_until("the next daemon holds it too", || {
            Ok(hold_reason(&daemon, "vm").is_ok_and(|reason| reason.contains(cause)))
        })?;
        daemon.ebb(&["release", "vm"])?;
        assert!(complaint(&mut daemon.command(&["reclaim", "vm"]))?.contains(cause));
        guest.run(SWEEP)?;
    }
    Ok(())
}

#[test]
fn a_vmm_that_replaces_itself_hands_on_every_page() -> Result<()> {
    require!(Need::Kvm);
    assert!(reads_right(&daemon()?, Action::Exec)?.1);
    Ok(())
}

#[test]
fn without_the_hold_every_sharer_reads_zeros() -> Result<()> {
    require!(Need::Kvm);
    for read in [Action::Share, Action::MapAgain, Action::Exec] {
        assert!(!reads_right(&daemon_without("share")?, read)?.1);
    }
    Ok(())
}

/// The pages keep the protection that they had as victims, and the daemon never sees them return.
#[test]
fn the_guest_can_write_to_discarded_pages_that_a_sharer_has_filled() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = evicted(&daemon, "vm")?;
    let span = guest.span(100..200)?;
    guest.act(Action::Discard(span))?;
    assert_eq!(guest.act(Action::Share(span))?, 0);
    guest.run(Job::fill(Content::Text).pages(100..200))?;
    guest.run(SWEEP)?;
    Ok(())
}
