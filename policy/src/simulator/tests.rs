use std::fmt::Write;
use std::time::Duration;

use super::*;
use crate::Page;

fn simulate(text: &str) -> Report {
    host::simulate(&text.parse().unwrap())
}

fn built_in(name: &str) -> Report {
    host::simulate(&Scenario::built_in(name).unwrap())
}

#[test]
fn a_seed_fixes_the_report() {
    let run = |seed: u32| {
        simulate(&format!(
            "host seed={seed} ram=6M pool=1M hdd=64M
             vm class=lc size=8M accesses=30000
             vm size=8M workload=chain"
        ))
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn every_page_ends_up_in_exactly_one_place() {
    for (workload, _) in workload::Workload::NAMES {
        let report = simulate(&format!(
            "host pool=1M ssd=6M hdd=32M
             vm size=8M limit=2M workload={workload} accesses=12000 class=lc
             vm size=8M limit=2M workload={workload} accesses=12000 max-stall=20%"
        ));
        for vm in &report.groups {
            assert_eq!(
                vm.resident_pages + vm.pool_pages + vm.disk_pages,
                2048,
                "{workload}"
            );
            assert!(vm.resident_pages <= 512, "{workload}");
        }
    }
}

#[test]
fn pages_that_no_disk_can_take_stay_resident() {
    let report = simulate("host ssd=0 pool=0\nvm size=8M limit=0 accesses=5000");
    let vm = &report.groups[0];
    assert_eq!((vm.resident_pages, vm.swap_ins), (2048, 0));
    assert!(vm.unstored > 0);
}

#[test]
fn each_technique_pays_on_its_scenario() {
    let comparison = Comparison::run();
    let expected = [
        (Technique::Reuse, "swap-ins", 0.8),
        (Technique::CleanPreference, "swap-outs", 0.9),
        (Technique::CleanPreference, "swap-ins", 1.05),
        (Technique::Priority, "LC p99, µs", 0.2),
        (Technique::Priority, "LC share of disk, %", 0.05),
        (Technique::StallControl, "stall, %", 0.6),
        (Technique::Strides, "faults", 0.05),
        (Technique::Sequences, "faults", 0.25),
        (Technique::Placement, "SSD share of writes, %", 0.4),
        (Technique::Placement, "run time, s", 1.05),
        (Technique::CostBenefit, "cleaned over stored", 0.95),
        (Technique::DiscardMerging, "discards", 0.25),
    ];
    for (technique, measure, most) in expected {
        let mut effects = (comparison.effects.iter())
            .filter(|effect| (effect.technique, effect.measure) == (technique, measure))
            .peekable();
        assert!(effects.peek().is_some(), "{technique:?} has no {measure}");
        assert!(
            effects.all(|effect| effect.on <= most * effect.off),
            "{technique:?}, {measure}:\n{comparison}"
        );
    }
}

#[test]
fn learned_reuse_is_never_much_worse_than_the_clock() {
    for workload in ["uniform", "sweep", "chain", "drift", "phases"] {
        let text = format!(
            "vm size=16M limit=4M workload={workload} accesses=60000\noff strides sequences"
        );
        let scenario: Scenario = text.parse().unwrap();
        let report = scenario.run();
        let (reuse, baselines) = (report.groups[0].swap_ins, report.baselines.unwrap());
        let clock = host::simulate(&scenario.without(Technique::Reuse)).groups[0].swap_ins;
        assert!(reuse >= baselines.optimal_swap_ins, "{workload}");
        assert!(
            100 * reuse <= 105 * clock,
            "{workload}: {reuse}, clock {clock}"
        );
    }
}

#[test]
fn stall_stays_near_its_bound() {
    assert!(built_in("bounded").groups[0].stall_ratio() <= 1.1 * 0.05);
}

/// The share of its time that the first VM loses after its first `accesses`, and in as many again.
fn late_stall(scenario: &str, accesses: u32) -> (f64, GroupReport) {
    let run = |count: u32| simulate(&scenario.replace("ACCESSES", &count.to_string()));
    let (early, late) = (
        run(accesses).groups.remove(0),
        run(2 * accesses).groups.remove(0),
    );
    let lost = (late.stalled - early.stalled).div_duration_f64(late.run_time - early.run_time);
    (lost, late)
}

#[test]
fn the_pool_leaves_a_hot_set_that_fits_its_ram_in_any_class() {
    for class in ["be", "lc"] {
        let scenario = format!(
            "host ram=10M\nvm size=64M workload=calm class={class} pause=20us accesses=ACCESSES"
        );
        let (stall, vm) = late_stall(&scenario, 300_000);
        assert!(stall < 0.02 && vm.resident_pages > 1638, "{stall}: {vm:?}");
    }
}

#[test]
fn the_pool_keeps_a_guest_off_a_hard_disk_if_the_compressed_rest_fits() {
    let report = simulate(
        "host ram=24M ssd=0 hdd=256M\nvm size=32M workload=hotspot pause=50us accesses=200000",
    );
    assert_eq!(report.hdd.unwrap().read_bytes, 0, "{report}");
}

#[test]
fn a_mostly_cold_latency_critical_vm_needs_no_limit_beside_busy_neighbours() {
    let scenario = "host ram=64M
        vm count=2 size=16M workload=uniform pause=500us accesses=ACCESSES
        vm class=lc size=60M workload=calm pause=200us";
    let (stall, vms) = late_stall(scenario, 160_000);
    assert!(
        stall < 0.02 && vms.resident_pages == 2 * 4096,
        "{stall}: {vms:?}"
    );
}

#[test]
fn a_latency_critical_vms_cold_pages_stay_compressed_while_no_hot_page_pays_for_it() {
    let report = simulate(
        "host ram=64M
         vm class=lc size=56M workload=calm pause=100us
         vm size=16M workload=calm pause=20ms accesses=8000",
    );
    let vm = &report.groups[0];
    assert!(vm.pool_pages > 0 && vm.disk_pages == 0, "{report}");
}

#[test]
fn a_hot_set_that_moves_comes_in_with_few_waits() {
    let mut rng = fastrand::Rng::with_seed(1);
    let fill = (0..24_576).map(Page);
    let visits = (0..600_000).map(|step| Page(step / 300_000 * 8192 + rng.u32(..8192)));
    let accesses = fill
        .chain(visits)
        .map(|page| (Duration::from_micros(5), page, true));
    let scenario: Scenario = "host ram=48M\nvm size=96M accesses=1".parse().unwrap();
    let report = scenario.replaying(accesses).run();
    assert!(report.groups[0].faults < 8192, "{report}");
}

#[test]
fn a_vm_gets_what_it_lost_to_its_neighbours_back_in_one_sweep() {
    let (mut rng, pages) = (fastrand::Rng::with_seed(1), 4096);
    let mut turns = Vec::new();
    for _ in 0..4 {
        let mut visit = |micros| {
            (
                Duration::from_micros(micros),
                Page(4 * rng.u32(..pages)),
                false,
            )
        };
        turns.push(visit(4_000_000));
        turns.extend((0..100_000).map(|_| visit(20)));
    }
    let scenario = "host ram=24M pool=0\nvm size=64M accesses=1\nvm size=22M workload=uniform pause=100us\noff strides";
    let report = scenario.parse::<Scenario>().unwrap().replaying(turns).run();
    let vm = &report.groups[0];
    assert!(
        vm.swap_ins > 3 * 2000 && vm.swap_ins - vm.faults > 3 * 1500,
        "{report}"
    );
}

#[test]
fn a_sweep_leaves_out_what_the_guest_did_not_touch_in_its_last_turn() {
    let (mut rng, pause) = (fastrand::Rng::with_seed(1), Duration::from_micros);
    // It fills 16 MiB, and then uses an eighth of that.
    let mut turns = Vec::from_iter((0..4096).map(|page| (pause(20), Page(page), true)));
    for _ in 0..8 {
        turns.push((pause(4_000_000), Page(0), false));
        turns.extend((0..75_000).map(|_| (pause(20), Page(8 * rng.u32(..512)), false)));
    }
    let scenario = "host ram=32M pool=0\nvm size=16M accesses=1\n\
                    vm size=64M workload=uniform pause=100us\noff strides";
    let report = scenario.parse::<Scenario>().unwrap().replaying(turns).run();
    assert!(report.groups[0].swap_ins < 2 * 4096 + 8 * 512, "{report}");
}

#[test]
fn a_scattered_workload_stays_off_the_hard_disk() {
    let report =
        simulate("host pool=0 hdd=256M\nvm size=16M limit=4M written=100% accesses=150000");
    assert!(report.hdd_write_share() <= 0.3, "{report}");
}

#[test]
fn cold_memory_is_reclaimed_with_no_limit_and_no_pressure_only_on_request() {
    let scenario = "vm size=64M workload=calm pause=500us accesses=200000";
    assert_eq!(simulate(scenario).groups[0].resident_pages, 16_384);
    let report = simulate(&format!("{scenario} reclaim-idle=0"));
    let vm = &report.groups[0];
    assert!((1638..2048).contains(&vm.resident_pages), "{report}");
    assert!(vm.faults < 100, "{report}");
}

#[test]
fn two_hundred_vms_share_half_their_size() {
    let report = built_in("crowd");
    assert_eq!(
        report.groups.iter().map(|group| group.vms).sum::<u64>(),
        200
    );
    assert!(report.peak_ram_pages <= 1600 * 256, "{report}");
    let [service, batch, quiet] = &report.groups[..] else {
        panic!("{report}");
    };
    // A class is a promise about stall, so latency-critical pages that are seldom used go to disk too.
    let others = batch.stall_ratio().min(quiet.stall_ratio());
    assert!(service.stall_ratio() < others, "{report}");
    assert!(
        service.disk_pages / service.vms < quiet.disk_pages / quiet.vms,
        "{report}"
    );
    assert!(
        report.groups.iter().all(|group| group.stall_ratio() < 0.01),
        "{report}"
    );
}

#[test]
fn a_trace_replays_beside_the_baselines() {
    let mut text = "# a loop over 100 pages\n\n".to_owned();
    for step in 0..300 {
        writeln!(text, "{} w {} # step", 1000 * step, 5000 + step % 100 * 700).unwrap();
    }
    let report = Scenario::from_trace(&text, None).unwrap().run();
    let baselines = report.baselines.unwrap();
    assert_eq!(
        (baselines.lru_swap_ins, baselines.optimal_swap_ins),
        (200, 100)
    );
    assert_eq!(report.groups[0].accesses, 300);
    assert!(report.groups[0].swap_ins >= 100);
    assert!(report.to_string().contains("under LRU: 200."));
}

#[test]
fn a_trace_may_jump_or_step_back_in_time() {
    let text = format!("5 r 1\n{} w 2\n0 r 1", u64::MAX);
    let report = Scenario::from_trace(&text, Some(8)).unwrap().run();
    assert_eq!(report.elapsed.as_secs(), 60);
}

#[test]
fn a_bad_trace_line_is_named() {
    for line in [
        "1 r",
        "1 x 2",
        "-1 r 2",
        "1 r 2 3",
        "1 r 4294967295",
        "1 r é",
    ] {
        let error = Scenario::from_trace(&format!("# top\n0 r 0\n{line}"), None).unwrap_err();
        assert!(error.to_string().starts_with("line 3: "), "{line}: {error}");
    }
    assert_eq!(
        Scenario::from_trace("# only this", None).unwrap_err(),
        ParseError::Empty
    );
}

#[test]
fn a_bad_scenario_line_is_named() {
    let lines = [
        "guest size=1M",
        "vm",
        "vm size",
        "vm size=1X",
        "vm size=99999999999999999G",
        "vm size=1M pause=0",
        "vm size=1M count=0",
        "vm size=1M max-stall=NaN%",
        "vm size=1M workload=none",
        "host colour=red",
        "off everything",
    ];
    for line in lines {
        let error = format!("\n{line}").parse::<Scenario>().unwrap_err();
        assert!(error.to_string().starts_with("line 2: "), "{line}: {error}");
    }
    assert_eq!(
        "vm size=1M".parse::<Scenario>().unwrap_err(),
        ParseError::Endless
    );
}
