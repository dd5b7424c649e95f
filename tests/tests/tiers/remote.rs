use std::process::Command;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::redis::Redis;
use ebb_tests::{MIB, require};
use rustix::process::Signal;

use crate::{EVICTED, VM, check, filled_guest, start};

/// Makes every value that of another field of its hash: genuine, and not the one that is asked for.
const SHUFFLE: &str = "for _, key in ipairs(redis.call('keys', '*')) do
    local all = redis.call('hgetall', key)
    for at = 1, #all, 2 do redis.call('hset', key, all[at], all[(at + 1) % #all + 2]) end
end";

#[test]
fn remote_ram_serves_pages_that_the_hard_disk_also_has_and_keeps_none_of_a_dead_vm() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let daemon = start(&["--remote", &redis.url(), "--model-hdd"], &["ssd", "hdd"])?;
    let mut guest = filled_guest(&daemon)?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
    assert!(daemon.tier("hdd")?.used_bytes >= daemon.tier("remote")?.used_bytes);
    assert_eq!(daemon.tier("ssd")?.written_bytes, 0);

    check(&mut guest)?;
    assert!(daemon.tier("remote")?.read_bytes > MIB);
    assert!(redis.keys()? > 0);
    guest.exit()?;
    wait_until("its keys are gone", || Ok(redis.keys()? == 0))
}

#[test]
fn a_remote_that_is_flushed_tampered_with_full_stalled_or_dead_costs_only_time() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let mishaps: [fn(&Redis) -> Result<()>; 5] = [
        |redis| redis.cli(&["flushall"]).map(drop),
        |redis| redis.cli(&["eval", SHUFFLE, "0"]).map(drop),
        |redis| {
            redis
                .cli(&[
                    "config",
                    "set",
                    "maxmemory",
                    "2mb",
                    "maxmemory-policy",
                    "allkeys-lru",
                ])
                .map(drop)
        },
        |redis| redis.signal(Signal::STOP),
        |redis| redis.signal(Signal::KILL),
    ];
    for mishap in mishaps {
        let redis = Redis::start(&[])?;
        let daemon = start(&["--remote", &redis.url(), "--model-hdd"], &["hdd"])?;
        let mut guest = filled_guest(&daemon)?;
        assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
        mishap(&redis)?;
        check(&mut guest)?;
        assert!(daemon.tier("remote")?.errors > 0);
        assert!(guest.ram()?.allocated_bytes()? < 16 * MIB);
    }
    Ok(())
}

#[test]
fn a_guest_is_whole_after_a_cluster_node_is_killed_mid_run() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let nodes = Redis::cluster()?;
    let daemon = start(&["--remote", &nodes[0].url()], &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
    for node in &nodes {
        assert!(node.keys()? > 0, "every node takes a part");
    }
    guest.start(
        Job::new(Workload::Sweep)
            .content(Content::Text)
            .write_percent(50)
            .passes(4),
    )?;
    nodes[1].signal(Signal::KILL)?;
    guest.finish()?;
    check(&mut guest)?;
    wait_until("the loss is noticed", || {
        Ok(daemon.tier("remote")?.errors > 0)
    })
}

#[test]
fn only_copies_in_remote_ram_outlive_the_daemon_and_their_loss_stops_the_vm() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let mut daemon = start(&["--remote", &redis.url(), "--remote-only"], &[])?;
    let mut guest = filled_guest(&daemon)?;
    daemon.restart()?;
    check(&mut guest)?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);

    daemon.stop(Signal::KILL)?;
    let flags = std::mem::take(&mut daemon.flags);
    assert!(complaint(&mut daemon.serve())?.contains(&format!("127.0.0.1:{}", redis.port)));
    daemon.flags = flags;
    daemon.start()?;

    redis.cli(&["eval", SHUFFLE, "0"])?;
    let failure = format!("{:#}", check(&mut guest).unwrap_err());
    assert!(
        daemon.log().contains("remote RAM is gone or damaged"),
        "{failure}"
    );
    Ok(())
}

#[test]
fn a_password_and_tls_are_used_and_the_password_is_never_shown() -> Result<()> {
    require!(Need::Kvm, REDIS, Need::Program("openssl", "openssl"));
    let mut daemon = Daemon::new(&["--pool", "0", "--remote-only"])?;
    let [key, certificate] =
        ["key", "certificate"].map(|name| daemon.path(name).display().to_string());
    succeed(
        Command::new("openssl")
            .args(
                "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
                    .split(' '),
            )
            .args([
                "-addext",
                "subjectAltName=IP:127.0.0.1",
                "-addext",
                "basicConstraints=CA:FALSE",
            ])
            .args(["-keyout", &key, "-out", &certificate]),
    )?;
    let tls = [
        "--tls-port",
        "{port}",
        "--tls-key-file",
        &key,
        "--tls-cert-file",
        &certificate,
    ];
    let redis = Redis::start(
        &[
            &tls[..],
            &["--tls-auth-clients", "no", "--requirepass", "sesame"],
        ]
        .concat(),
    )?;
    let url = |password| format!("rediss://:{password}@127.0.0.1:{}", redis.other_port);
    daemon
        .environment
        .push(("SSL_CERT_FILE".into(), certificate.clone()));

    let refusal = complaint(daemon.serve().args(["--remote", &url("barley")]))?;
    assert!(
        refusal.contains("password") && !refusal.contains("barley"),
        "{refusal}"
    );

    daemon
        .flags
        .extend(["--remote".into(), url("sesame").into()]);
    daemon.start()?;
    let mut guest = filled_guest(&daemon)?;
    check(&mut guest)?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
    assert!(!daemon.log().contains("sesame"));
    Ok(())
}

#[test]
fn a_remote_with_no_disk_beside_it_must_be_asked_for() -> Result<()> {
    let daemon = Daemon::new(&["--remote", "unix:///nonexistent/redis.sock"])?;
    assert!(complaint(&mut daemon.serve())?.contains("--remote-only"));
    Ok(())
}
