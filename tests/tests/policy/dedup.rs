//! Equal pages are stored once.

use std::fs;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, Rights};
use ebb_tests::guest::{Action, wait_until};
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::paged::{PagedVm, evict, mibs};
use ebb_tests::redis::Redis;
use ebb_tests::{MIB, require};

const GROUP: [&str; 2] = ["--dedup", "web"];
const DATA_BYTES: u64 = 16 * MIB;

/// All such guests hold the same 16 MiB.
fn evicted<'a>(
    daemon: &'a Daemon,
    name: &str,
    content: Content,
    qos: &[&str],
) -> Result<PagedVm<'a>> {
    let mut vm = PagedVm::boot(daemon, name, 24, qos)?;
    vm.guest.run(Job::fill(content).pages(mibs(0..16)))?;
    evict(daemon, name, &vm.guest)?;
    Ok(vm)
}

fn check(vm: &mut PagedVm) -> Result<()> {
    vm.guest
        .run(Job::new(Workload::Sweep).pages(mibs(0..16)))
        .map(drop)
}

/// Waits until the tier holds about this many copies of the data.
fn wait_for_copies(daemon: &Daemon, tier: &str, one_bytes: u64, copies: u64) -> Result<()> {
    wait_until(&format!("{tier} holds {copies} copies"), || {
        let used_bytes = daemon.tier(tier)?.used_bytes;
        Ok((used_bytes + one_bytes / 4) / (one_bytes / 2) == 2 * copies)
    })
}

fn shared_folders(daemon: &Daemon) -> Result<usize> {
    let names = fs::read_dir(daemon.state_dir())?
        .flatten()
        .map(|it| it.file_name());
    Ok(names
        .filter(|it| it.to_string_lossy().starts_with("shared-"))
        .count())
}

#[test]
fn a_vms_own_equal_pages_are_stored_once_and_part_again_when_written() -> Result<()> {
    require!(Need::Kvm);
    for (flags, copies) in [(&["--encrypt"][..], 1), (&["--without", "dedup"], 16)] {
        let daemon = Daemon::with_ssd(flags)?;
        let mut vm = evicted(&daemon, "vm", Content::Repeated, &[])?;
        wait_until("the twins are merged", || {
            Ok(daemon.tier("ssd")?.used_bytes / MIB == copies)
        })?;
        assert!(daemon.tier("ssd")?.written_bytes < (2 + copies) * MIB);
        assert_eq!(
            vm.status()?.saved_bytes.sharing.div_ceil(MIB).min(15),
            16 - copies
        );
        let writes = Job::new(Workload::Uniform)
            .pages(mibs(0..16))
            .write_percent(50);
        vm.guest.run(writes.ops(2000))?;
        evict(&daemon, "vm", &vm.guest)?;
        check(&mut vm)?;
    }
    Ok(())
}

/// Three VMs of a group fill `tier` no more than one does, and the last outlives the others whole.
fn share_in(mut daemon: Daemon, tier: &str, content: Content, class: &str) -> Result<()> {
    daemon.start()?;
    let qos = [&GROUP[..], &["--class", class]].concat();
    let mut guests = vec![evicted(&daemon, "a", content, &qos)?.guest];
    let one_bytes = daemon.tier(tier)?.used_bytes;
    assert!(one_bytes > DATA_BYTES / 8);
    for name in ["b", "c"] {
        guests.push(evicted(&daemon, name, content, &qos)?.guest);
    }
    wait_for_copies(&daemon, tier, one_bytes, 1)?;
    wait_until("each VM is charged its part", || {
        let status = daemon.status()?;
        let part = status.tiers["pool"].used_bytes / 3;
        let is_fair = status
            .vms
            .iter()
            .all(|vm| vm.pool_bytes.abs_diff(part) <= part / 8);
        Ok(is_fair && status.saved_bytes.sharing >= 2 * DATA_BYTES - MIB)
    })?;

    daemon.restart()?;
    let sweep = Job::new(Workload::Sweep).pages(mibs(0..16));
    guests[0].run(sweep.write_percent(50))?;
    guests[1].run(sweep)?;
    // Its pages meet records whose fingerprints went with the last daemon.
    guests.push(evicted(&daemon, "d", content, &qos)?.guest);
    let written_bytes = daemon.tier(tier)?.written_bytes;
    assert!(written_bytes < one_bytes / 4, "{written_bytes}");
    let mut last = guests.pop().expect("it was just added");
    drop(guests);
    wait_until(
        "the others are gone",
        || Ok(daemon.status()?.vms.len() == 1),
    )?;
    last.run(sweep)?;
    drop(last);
    wait_until("nothing is left", || {
        Ok(daemon.tier(tier)?.used_bytes == 0 && shared_folders(&daemon)? == 0)
    })
}

#[test]
fn a_group_shares_in_the_pool() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--without", "recompression"])?;
    daemon.add_disk("--ssd", "ssd", "1G");
    share_in(daemon, "pool", Content::Text, "lc")
}

#[test]
fn a_group_shares_on_an_encrypted_disk() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&["--encrypt"])?;
    daemon.add_disk("--ssd", "ssd", "256M");
    share_in(daemon, "ssd", Content::Random, "be")
}

#[test]
fn a_group_shares_on_a_hard_disk_and_in_its_replicas() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let mut daemon = Daemon::new(&["--pool", "0", "--remote", &redis.url()])?;
    daemon.add_disk("--hdd", "hdd", "256M");
    share_in(daemon, "hdd", Content::Random, "be")
}

#[test]
fn a_group_shares_in_remote_ram() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let daemon = Daemon::new(&["--pool", "0", "--remote", &redis.url(), "--remote-only"])?;
    share_in(daemon, "remote", Content::Random, "be")
}

#[test]
fn vms_share_only_while_they_are_in_one_group() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&[])?;
    daemon.add_config("ssd = 'ssd:256M'\n[vm.ruled]\ndedup = 'web'")?;
    daemon.start()?;
    let mut ruled = evicted(&daemon, "ruled", Content::Random, &[])?;
    let mut loner = evicted(&daemon, "loner", Content::Random, &[])?;
    let mut other = evicted(&daemon, "other", Content::Random, &["--dedup", "Web"])?;
    assert_eq!(ruled.status()?.dedup.as_deref(), Some("web"));
    assert_eq!(daemon.tier("ssd")?.used_bytes / DATA_BYTES, 3);

    for (group, copies) in [("web", 2), ("none", 3), ("Web", 2)] {
        loner.ebb("set", &["--dedup", group])?;
        wait_for_copies(&daemon, "ssd", DATA_BYTES, copies)?;
    }
    [&mut loner, &mut ruled, &mut other]
        .into_iter()
        .try_for_each(check)
}

#[test]
fn shared_records_are_cleaned_spilled_and_drained_whole() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd_of("20M", &["--encrypt", "--pool", "1M"])?;
    let qos = [&GROUP[..], &["--class=lc", "--limit=4M"]].concat();
    let mut vms = [
        evicted(&daemon, "a", Content::Mix, &qos)?,
        evicted(&daemon, "b", Content::Mix, &qos)?,
    ];
    // The same writes keep the two guests equal.
    let (writes, mut seeds) = (
        Job::new(Workload::Uniform)
            .pages(mibs(0..16))
            .write_percent(100),
        1..,
    );
    wait_until("the log has been cleaned", || {
        let job = writes.ops(2000).seed(seeds.next().unwrap_or(0));
        vms.iter_mut().try_for_each(|vm| vm.guest.start(job))?;
        vms.iter_mut()
            .try_for_each(|vm| vm.guest.finish().map(drop))?;
        Ok(daemon.tier("ssd")?.cleaned_bytes > 2 * MIB)
    })?;
    let [ssd, hdd] = ["ssd", "hdd"].map(|name| daemon.path(name).display().to_string());
    daemon.ebb(&["tier", "add", "--hdd", &format!("{hdd}:256M")])?;
    daemon.ebb(&["tier", "drain", &ssd])?;
    wait_until("the status has followed", || {
        let status = daemon.status()?;
        Ok(status.saved_bytes.sharing > 4 * MIB
            && status.vms.iter().all(|vm| vm.stored_bytes.ssd == 0))
    })?;
    vms.iter_mut().try_for_each(check)
}

/// Such pages are compressed twice where they lie, and the store takes none of them.
#[test]
fn twins_that_only_zstd_shrinks_survive_a_store_with_no_room() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = Daemon::new(&[])?;
    daemon
        .environment
        .push(("EBB_TEST_WITHOUT".into(), "share-room".into()));
    daemon.start()?;
    let mut vm = PagedVm::boot(&daemon, "vm", 24, &["--class=lc"])?;
    vm.guest
        .run(Job::fill(Content::Repeated).pages(mibs(0..4)))?;
    let (span, ram, mut bytes) = (
        vm.guest.span(mibs(0..4))?,
        vm.guest.ram()?,
        vec![0; 4 << 20],
    );
    ram.file().read_exact_at(&mut bytes, span.address)?;
    bytes.iter_mut().for_each(|byte| *byte &= 0x3f);
    ram.file().write_all_at(&bytes, span.address)?;
    let before = vm.guest.act(Action::Read(span))?;
    // This fails for the few pages of the guest's own that nothing shrinks.
    daemon.command(&["reclaim", "vm"]).output()?;
    assert!(vm.allocated_bytes()? < MIB);
    assert_eq!(vm.guest.act(Action::Read(span))?, before);
    Ok(())
}

/// Evicts pages that differ and have one checksum, and returns whether they come back as they were.
fn colliding_pages_survive(guard: Option<&str>) -> Result<bool> {
    let daemon = Daemon::weakened(Rights::Full, guard)?;
    let mut vm = evicted(&daemon, "vm", Content::Random, &[])?;
    check(&mut vm)?;
    let (span, ram, mut page) = (vm.guest.span(0..64)?, vm.guest.ram()?, [0; 4096]);
    ram.file().read_exact_at(&mut page, span.address)?;
    for index in 0..64 {
        // A multiple of the generator polynomial leaves a CRC-32C as it is.
        let (mut twin, polynomial) = (page, 0x1_05EC_76F1_u64.to_le_bytes());
        (twin[8 * index..].iter_mut().zip(polynomial)).for_each(|(byte, bits)| *byte ^= bits);
        ram.file()
            .write_all_at(&twin, span.address + 4096 * index as u64)?;
    }
    let before = vm.guest.act(Action::Read(span))?;
    evict(&daemon, "vm", &vm.guest)?;
    Ok(vm.guest.act(Action::Read(span))? == before)
}

#[test]
fn a_checksum_never_decides_that_pages_are_equal() -> Result<()> {
    require!(Need::Kvm);
    assert!(colliding_pages_survive(None)?);
    assert!(!cfg!(debug_assertions) || !colliding_pages_survive(Some("share-compare"))?);
    Ok(())
}
