use anyhow::Result;
use ebb_tests::daemon::complaint;
use ebb_tests::guest::wait_until;
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::redis::Redis;
use ebb_tests::{MIB, require};

use crate::{EVICTED, VM, check, filled_guest, start};

#[test]
fn a_disk_is_added_and_another_drained_under_a_running_guest() -> Result<()> {
    require!(Need::Kvm);
    let mut daemon = start(&["--encrypt"], &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    let (ssd, hdd) = (
        daemon.path("ssd").display().to_string(),
        daemon.path("hdd").display().to_string(),
    );

    daemon.ebb(&["tier", "add", "--hdd", &format!("{hdd}:256M")])?;
    std::thread::scope(|scope| {
        let drain = scope.spawn(|| daemon.ebb(&["tier", "drain", &ssd]));
        check(&mut guest).and(drain.join().unwrap())
    })?;
    let stored = daemon.vm(VM)?.stored_bytes;
    assert!(stored.ssd == 0 && stored.hdd > EVICTED, "{stored:?}");
    std::fs::remove_file(&ssd)?;

    // The next daemon finds the added disk with no flag for it.
    daemon.flags.clear();
    daemon.restart()?;
    check(&mut guest)?;
    assert!(
        complaint(&mut daemon.command(&["tier", "drain", &ssd]))?.contains("none of the daemon's")
    );
    Ok(())
}

#[test]
fn the_only_tier_cannot_be_drained_and_stays_in_use() -> Result<()> {
    require!(Need::Kvm);
    let daemon = start(&[], &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    let refusal = complaint(&mut daemon.command(&[
        "tier",
        "drain",
        &daemon.path("ssd").display().to_string(),
    ]))?;
    assert!(refusal.contains("stays in use"), "{refusal}");
    check(&mut guest)?;
    wait_until("it keeps its limit", || {
        Ok(guest.ram()?.allocated_bytes()? < 9 * MIB)
    })
}

#[test]
fn an_added_remote_fills_in_the_background_also_after_a_restart_and_empties_when_drained()
-> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let mut daemon = start(&[], &["hdd"])?;
    let mut guest = filled_guest(&daemon)?;
    daemon.ebb(&["tier", "add", "--remote", &redis.url()])?;
    wait_until("the remote fills", || {
        Ok(daemon.vm(VM)?.stored_bytes.remote > EVICTED)
    })?;
    daemon.restart()?;
    wait_until("it fills again", || {
        Ok(daemon.vm(VM)?.stored_bytes.remote > EVICTED)
    })?;
    check(&mut guest)?;

    daemon.ebb(&["tier", "drain", &redis.url()])?;
    assert_eq!((daemon.vm(VM)?.stored_bytes.remote, redis.keys()?), (0, 0));
    check(&mut guest)
}

#[test]
fn only_copies_move_to_a_disk_when_their_remote_is_drained() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let daemon = start(&["--remote", &redis.url(), "--remote-only"], &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    assert_eq!(daemon.tier("ssd")?.written_bytes, 0);
    daemon.ebb(&["tier", "drain", &redis.url()])?;
    drop(redis);
    assert!(daemon.vm(VM)?.stored_bytes.ssd > EVICTED);
    check(&mut guest)
}

#[test]
fn each_prefetch_policy_brings_remote_pages_to_flash_once_it_is_switched_on() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    for which in ["round-robin", "random", "lrs", "mrs"] {
        let daemon = start(
            &["--remote", &redis.url(), "--tier-prefetch", "when=never"],
            &["ssd", "hdd"],
        )?;
        let mut guest = filled_guest(&daemon)?;
        assert_eq!(daemon.tier("ssd")?.used_bytes, 0);
        daemon.ebb(&[
            "tier",
            "prefetch",
            &format!("when=always,amount=50%,of=stored,which={which}"),
        ])?;
        wait_until("pages reach flash", || {
            Ok(daemon.tier("ssd")?.used_bytes > 2 * MIB)
        })?;
        check(&mut guest)?;
    }
    Ok(())
}
