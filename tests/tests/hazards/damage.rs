//! A stored page that comes back changed stops its own VM, loudly, and no other.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use ebb_images::kvm::{Content, Job};
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{Action, KvmGuest};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::fixture::{SWEEP, ZEROS, daemon, daemon_without, evict, filled};

fn swap_file(daemon: &Daemon) -> Result<File> {
    let path = daemon.path("ssd");
    Ok(File::options().read(true).write(true).open(path)?)
}

/// Evicts a guest, and flips one bit in the stored copy of one of its pages.
fn with_flipped_bit(daemon: &Daemon) -> Result<KvmGuest> {
    let mut guest = filled(daemon, &["--name", "vm"])?;
    let (address, mut start) = (guest.span(3000..3001)?.address, [0; 32]);
    guest.ram()?.file().read_exact_at(&mut start, address)?;
    evict(daemon, "vm", &guest)?;

    let (file, mut content) = (swap_file(daemon)?, vec![0; 64 << 20]);
    file.read_exact_at(&mut content, 0)?;
    let sector = content.chunks(512).position(|s| s.starts_with(&start));
    let at = sector.expect("an incompressible page is stored as it is") * 512 + 2000;
    file.write_all_at(&[content[at] ^ 1], at as u64)?;
    file.sync_data()?;
    Ok(guest)
}

fn assert_stopped(guest: &mut KvmGuest, daemon: &Daemon) {
    let final_message = format!("{:#}", guest.run(SWEEP).expect_err("the VM stops"));
    let path = daemon.path("ssd").display().to_string();
    for part in ["exit status: 1", "stopping VM \"vm\"", "is damaged", &path] {
        assert!(final_message.contains(part), "{final_message}");
    }
}

#[test]
fn a_flipped_bit_stops_that_vm_alone() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = with_flipped_bit(&daemon)?;
    let mut other = filled(&daemon, &["--name", "other", "--limit", "8M"])?;
    assert_stopped(&mut guest, &daemon);
    assert!(daemon.tier("ssd")?.errors > 0);
    other.run(SWEEP)?;
    Ok(())
}

#[test]
fn without_the_checksum_the_guest_sees_the_flipped_bit() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon_without("checksum")?;
    let mut guest = with_flipped_bit(&daemon)?;
    guest.start(SWEEP)?;
    assert_eq!(guest.report()?.damage.map(|found| found.page), Some(3000));
    Ok(())
}

#[test]
fn a_damaged_page_that_the_guest_gives_up_does_no_harm() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = with_flipped_bit(&daemon)?;
    let page = guest.span(3000..3001)?;
    // Prefetch runs into the page, which nobody needs yet.
    guest.run(SWEEP.pages(0..3000))?;
    guest.act(Action::Discard(page))?;
    guest.run(ZEROS.pages(3000..3001))?;
    guest.run(SWEEP)?;
    Ok(())
}

#[test]
fn a_truncated_swap_file_stops_the_vm_that_had_pages_there() -> Result<()> {
    require!(Need::Kvm);
    let daemon = daemon()?;
    let mut guest = filled(&daemon, &["--name", "vm"])?;
    guest.run(Job::fill(Content::Text))?;
    evict(&daemon, "vm", &guest)?;
    swap_file(&daemon)?.set_len(4 * MIB + 100)?;
    assert_stopped(&mut guest, &daemon);
    filled(&daemon, &["--name", "next", "--limit", "8M"])?.run(SWEEP)?;
    Ok(())
}
