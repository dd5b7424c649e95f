//! Remote RAM on a Redis cluster that changes under a running guest.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::redis_cluster::Cluster;
use ebb_tests::require;
use rustix::process::Signal;

use crate::{EVICTED, VM, check, filled_guest, start};

const REWRITE: Job = Job::new(Workload::Sweep)
    .content(Content::Text)
    .write_percent(50)
    .passes(4);
const TIMEOUT_MS: u64 = 2000;

#[test]
fn the_disk_serves_while_a_node_with_no_replica_is_dead() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let cluster = Cluster::start(false, TIMEOUT_MS)?;
    let daemon = start(&["--remote", &cluster.nodes[0].url()], &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
    for node in &cluster.nodes {
        assert!(node.keys()? > 0, "every node takes a part");
    }
    guest.start(REWRITE)?;
    cluster.nodes[1].signal(Signal::KILL)?;
    guest.finish()?;
    check(&mut guest)?;
    daemon.problem("remote_down")?;
    assert!(daemon.tier("remote")?.errors > 0);
    Ok(())
}

#[test]
fn only_copies_outlive_the_node_in_the_settings_and_then_the_daemon() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let cluster = Cluster::start(true, TIMEOUT_MS)?;
    let seed = &cluster.nodes[cluster.roles(0)?.0];
    let mut daemon = start(&["--remote", &seed.url(), "--remote-only"], &[])?;
    let mut guest = filled_guest(&daemon)?;
    assert!(seed.keys()? > 0);
    guest.start(REWRITE)?;
    cluster.fail_over(0)?;
    guest.finish()?;
    daemon.wait_for_end_of("remote_down")?;
    daemon.ebb(&["reclaim", VM])?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);

    daemon.restart()?;
    check(&mut guest)
}

#[test]
fn a_page_leaves_ram_for_its_only_copy_only_once_the_replica_has_that() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let cluster = Cluster::start(true, TIMEOUT_MS)?;
    let (primary, replica) = cluster.roles(0)?;
    let daemon = start(
        &["--remote", &cluster.nodes[primary].url(), "--remote-only"],
        &["ssd"],
    )?;
    let mut guest = filled_guest(&daemon)?;
    cluster.nodes[replica].signal(Signal::STOP)?;
    guest.run(REWRITE)?;
    wait_until("the replica is missed", || {
        Ok(daemon.log().contains("does not confirm"))
    })?;
    assert!(daemon.vm(VM)?.stored_bytes.ssd > 0);

    cluster.nodes[primary].signal(Signal::KILL)?;
    cluster.nodes[replica].signal(Signal::CONT)?;
    check(&mut guest)
}

#[test]
fn slots_that_are_half_moved_and_moved_are_followed_and_no_key_is_left() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let cluster = Cluster::start(false, 60_000)?;
    let daemon = start(&["--remote", &cluster.nodes[0].url(), "--remote-only"], &[])?;
    let mut guest = filled_guest(&daemon)?;
    guest.start(REWRITE)?;
    let slots = cluster.begin_move(0, 1)?;
    guest.finish()?;
    check(&mut guest)?;
    assert!(cluster.errors(0, "ASK")? > 0);

    guest.start(REWRITE)?;
    cluster.finish_move(&slots, 0, 1)?;
    guest.finish()?;
    check(&mut guest)?;
    assert!(cluster.errors(0, "MOVED")? > 0);
    daemon.ebb(&["reclaim", VM])?;

    cluster.begin_move(1, 2)?;
    guest.exit()?;
    wait_until("its keys are gone", || {
        Ok(cluster
            .nodes
            .iter()
            .map(|node| node.keys())
            .sum::<Result<u64>>()?
            == 0)
    })
}
