//! Brings a guest back under a daemon with its huge pages cut into pieces.

use std::fs;

use anyhow::Result;
use ebb_images::kvm::{Job, PAGE_BYTES, Workload};

use crate::MIB;
use crate::daemon::Daemon;
use crate::guest::{Action, Span, wait_until};
use crate::paged::PagedVm;

const BLOCK_BYTES: u64 = 2 * MIB;
const BLOCK_PAGES: u64 = BLOCK_BYTES / PAGE_BYTES;

/// Detaches a filled guest while its huge pages are pinned, as writes to a slow disk pin them. Then
/// discards the first page of each, as a balloon does, and attaches the guest again. From Linux 6.15 on,
/// that leaves pieces of 1, 2, 4 and so on up to 256 pages. Returns the blocks.
pub fn detach_cut_and_attach(daemon: &Daemon, vm: &mut PagedVm) -> Result<Span> {
    let skipped = vm.guest.locate(0)?.address.wrapping_neg() % BLOCK_BYTES / PAGE_BYTES;
    let end = skipped + (vm.guest.pages() - skipped) / BLOCK_PAGES * BLOCK_PAGES;
    let blocks = vm.guest.span(skipped..end)?;
    let name = vm.status()?.name;
    vm.wait_until("it is on huge pages", |it| it.huge_bytes > blocks.bytes / 2)?;
    vm.guest.act(Action::RegisterBuffers(blocks))?;
    vm.ebb("detach", &[])?;
    unpin(vm)?;
    for page in (skipped..end).step_by(BLOCK_PAGES.try_into()?) {
        let (span, zeros) = (vm.guest.span(page..page + 1)?, Workload::ExpectZeros);
        // The guest learns that the page is zero by reading it, which fills the hole.
        vm.guest.act(Action::Discard(span))?;
        vm.guest.run(Job::new(zeros).pages(page..page + 1))?;
        vm.guest.act(Action::Discard(span))?;
    }
    let pid = vm.guest.vmm_pid()?.to_string();
    daemon.ebb(&["attach", "--name", name.as_str(), &pid])?;
    Ok(blocks)
}

/// Pins one page in each of the four largest pieces of each block.
pub fn pin_pieces(vm: &mut PagedVm, blocks: Span) -> Result<()> {
    for block in 0..blocks.bytes / BLOCK_BYTES {
        for page in [63, 255] {
            vm.guest.act(Action::RegisterBuffers(Span {
                address: blocks.address + block * BLOCK_BYTES + page * PAGE_BYTES,
                bytes: 2 * PAGE_BYTES,
            }))?;
        }
    }
    Ok(())
}

/// Returns once the kernel has let go of every pin, which it does in the background.
pub fn unpin(vm: &mut PagedVm) -> Result<()> {
    vm.guest.act(Action::UnregisterBuffers)?;
    let path = format!("/proc/{}/status", vm.guest.vmm_pid()?);
    wait_until("nothing is pinned", || {
        let is_none = |line: &str| line.split_whitespace().eq(["VmPin:", "0", "kB"]);
        Ok(fs::read_to_string(&path)?.lines().any(is_none))
    })
}
