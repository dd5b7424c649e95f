//! A pinned page can be written with no fault, so it must never be evicted.

use std::os::unix::fs::FileExt;

use anyhow::Result;
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{Action, KvmGuest, Span, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::require;

use crate::rig::{SWEEP, daemon, daemon_without, evict, evicted, filled, hold_reason};

#[test]
fn locked_memory_and_registered_buffers_hold_the_vm() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (lock, register): (fn(_) -> _, fn(_) -> _) = (Action::Mlock, Action::RegisterBuffers);
    for (pin, cause) in [(lock, "locked memory"), (register, "registered buffers")] {
        let daemon = daemon()?;
        let mut guest = evicted(&daemon, "vm")?;
        let span = guest.span(0..512)?;
        guest.act(pin(span))?;

        assert!(complaint(&mut daemon.command(&["reclaim", "vm"]))?.contains(cause));
        assert!(hold_reason(&daemon, "vm")?.contains(cause));
        wait_until("every page is back", || {
            Ok(daemon.vm("vm")?.stored_bytes.total() == 0)
        })?;
        guest.run(SWEEP)?;
    }
    Ok(())
}

/// Whether a write through a pin that was made before a reclaim still reaches the guest's RAM.
fn pin_survives_reclaim(daemon: &Daemon) -> Result<bool> {
    let mut guest = filled(daemon, &["--name", "vm"])?;
    let span = guest.span(100..101)?;
    guest.act(Action::RegisterBuffers(span))?;
    daemon.command(&["reclaim", "vm"]).output()?;
    guest.run(SWEEP)?;
    guest.act(Action::ZeroRegistered(span))?;
    is_zero(&guest, span)
}

fn is_zero(guest: &KvmGuest, span: Span) -> Result<bool> {
    let mut content = vec![1; span.bytes.try_into()?];
    let ram = guest.ram()?;
    ram.file().read_exact_at(&mut content, span.address)?;
    Ok(content.iter().all(|byte| *byte == 0))
}

#[test]
fn a_write_through_a_pin_is_lost_only_without_the_barrier() -> Result<()> {
    require!(Need::Kvm);
    assert!(pin_survives_reclaim(&daemon()?)?);
    assert!(!pin_survives_reclaim(&daemon_without("barrier")?)?);
    Ok(())
}

#[test]
fn paging_resumes_once_the_cause_has_gone() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = filled(&daemon, &["--name", "vm"])?;
    guest.act(Action::OpenDirect(daemon.path("image")))?;
    assert!(complaint(&mut daemon.command(&["reclaim", "vm"]))?.contains("direct I/O"));
    guest.act(Action::CloseDirect)?;
    wait_until("it is paged again", || {
        Ok(daemon.vm("vm")?.state == VmState::Paging)
    })?;
    evict(&daemon, "vm", &guest)?;
    guest.run(SWEEP)?;
    Ok(())
}
