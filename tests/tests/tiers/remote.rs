use std::process::Command;

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::{Action, KvmGuest, wait_until};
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
    let failures: [fn(&Redis) -> Result<()>; 5] = [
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
    for failure in failures {
        let redis = Redis::start(&[])?;
        let daemon = start(&["--remote", &redis.url(), "--model-hdd"], &["hdd"])?;
        let mut guest = filled_guest(&daemon)?;
        assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
        failure(&redis)?;
        check(&mut guest)?;
        assert!(daemon.tier("remote")?.errors > 0);
        assert!(guest.ram()?.allocated_bytes()? < 16 * MIB);
    }
    Ok(())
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

    daemon.flags.clear();
    daemon.restart()?;
    let cause = daemon.problem("remote_unlisted")?.cause;
    assert!(cause.contains(&format!("127.0.0.1:{}", redis.port)));
    guest.run(Job::new(Workload::Sweep).pages(0..4000))?;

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

    daemon.flags.pop();
    daemon.flags.push(url("barley").into());
    daemon.restart()?;
    check(&mut guest)?;
    assert!(daemon.problem("tier_unusable")?.cause.contains("password"));
    assert!(!daemon.log().contains("sesame"));
    Ok(())
}

#[test]
fn a_remote_with_no_disk_beside_it_must_be_asked_for() -> Result<()> {
    let daemon = Daemon::new(&["--remote", "unix:///nonexistent/redis.sock"])?;
    assert!(complaint(&mut daemon.serve())?.contains("--remote-only"));
    Ok(())
}

#[test]
fn a_remote_that_evicts_is_named_and_gets_no_only_copy_if_there_is_a_disk() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&["--maxmemory-policy", "allkeys-lru"])?;
    let flags = ["--remote", &redis.url(), "--remote-only"];
    let problem = start(&flags, &[])?.problem("remote_evicts")?;
    assert!(problem.cause.contains("allkeys-lru") && problem.remedy.contains("noeviction"));

    let daemon = start(&flags, &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    assert!(daemon.vm(VM)?.stored_bytes.remote > EVICTED);
    redis.cli(&["config", "set", "maxmemory", "2mb"])?;
    check(&mut guest)
}

#[test]
fn a_full_remote_still_serves_what_it_has() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&["--maxmemory", "6mb"])?;
    let daemon = start(&["--remote", &redis.url(), "--remote-only"], &["ssd"])?;
    let mut guest = filled_guest(&daemon)?;
    assert!(daemon.problem("remote_refuses")?.cause.contains("is full"));
    assert!(daemon.vm(VM)?.stored_bytes.remote > 0);
    check(&mut guest)?;
    assert!(!daemon.log().contains("remote_down"));
    Ok(())
}

#[test]
fn no_value_is_left_of_a_large_discard_or_by_a_killed_daemon() -> Result<()> {
    require!(Need::Kvm, REDIS);
    let redis = Redis::start(&[])?;
    let mut daemon = start(&["--remote", &redis.url(), "--remote-only"], &[])?;
    let flags = ["--name", VM, "--limit", "32M"];
    let mut guest =
        KvmGuest::boot(daemon.run(&flags, &KvmGuest::test_vmm(320, 1)))?.filled(Content::Text)?;
    daemon.ebb(&["reclaim", VM])?;
    // A resident page may keep its copy.
    let is_exact = |daemon: &Daemon| {
        let vm = daemon.vm(VM)?;
        Ok(redis.values()? * 4096 <= vm.stored_bytes.remote + vm.resident_bytes)
    };
    let (few, many) = (guest.span(0..4000)?, guest.span(4000..guest.pages())?);
    assert!(redis.values()? > 1 << 16);
    guest.act(Action::Discard(many))?;
    daemon.ebb(&["reclaim", VM])?;
    wait_until("only the live values are left", || is_exact(&daemon))?;

    redis.signal(Signal::STOP)?;
    let cause = daemon.problem("remote_down")?.cause;
    assert!(cause.contains("no answer within"), "{cause}");
    guest.act(Action::Discard(few))?;
    daemon.stop(Signal::KILL)?;
    redis.signal(Signal::CONT)?;
    assert!(redis.values()? >= 4000);
    daemon.start()?;
    wait_until("the orphans are gone", || is_exact(&daemon))?;
    guest
        .run(Job::new(Workload::ExpectZeros).pages(0..8000))
        .map(drop)
}

#[test]
fn the_next_daemon_removes_the_values_of_a_vm_that_ended_while_the_remote_was_down() -> Result<()> {
    require!(Need::Kvm, REDIS);
    for (signal, is_remote_given) in [(Signal::KILL, true), (Signal::TERM, false)] {
        let redis = Redis::start(&[])?;
        let mut daemon = start(&["--remote", &redis.url(), "--remote-only"], &[])?;
        let mut guest = filled_guest(&daemon)?;
        // These go to a shared store, which has values of its own.
        guest.run(Job::fill(Content::Repeated).pages(0..3000))?;
        daemon.ebb(&["reclaim", VM])?;
        redis.signal(Signal::STOP)?;
        daemon.problem("remote_down")?;
        drop(guest);
        wait_until("the VM is gone", || {
            Ok(daemon.tier("remote")?.used_bytes == 0)
        })?;
        daemon.stop(signal)?;
        redis.signal(Signal::CONT)?;
        assert!(redis.keys()? > 0);

        daemon.flags.retain(|_| is_remote_given);
        daemon.start()?;
        wait_until("its keys are gone", || Ok(redis.keys()? == 0))?;
        daemon.stop(Signal::TERM)?;
        assert!(!daemon.state_dir().exists());
    }
    Ok(())
}
