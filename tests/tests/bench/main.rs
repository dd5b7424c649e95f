//! The benchmark command works. Nothing here turns swap on, or judges a time.

mod baselines;

use std::fs;
use std::process::Command;

use anyhow::Result;
use ebb_tests::daemon::{complaint, succeed};
use ebb_tests::needs::Need;
use ebb_tests::{assert_says, require};

fn bench() -> Command {
    Command::new(env!("CARGO_BIN_EXE_ebb-bench"))
}

#[test]
fn the_chosen_measures_give_a_table_and_plots() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let folder = tempfile::tempdir()?;
    let words = [
        "--quick",
        "--repetitions=2",
        "first-touch",
        "restart",
        "--out",
    ];
    let printed = succeed(bench().args(words).arg(folder.path()))?;

    assert_eq!(
        printed,
        fs::read_to_string(folder.path().join("results.md"))?
    );
    let rows: Vec<_> = printed
        .lines()
        .filter(|line| line.contains("| Ebb: "))
        .collect();
    assert_eq!(rows.len(), 3, "{printed}");
    assert!(rows.iter().all(|row| row.contains("| ≤ 1")), "{printed}");
    let has_costs = |row: &&str| row.matches(", p99 ").count() == 2 && row.contains(", CPU ");
    assert!(rows[..2].iter().all(has_costs), "{printed}");
    let plot = fs::read_to_string(folder.path().join("first-touch.svg"))?;
    assert!(plot.contains("plain memfd") && plot.ends_with("</svg>\n"));
    Ok(())
}

#[test]
fn one_cell_of_a_real_program_gives_its_time_and_its_stall() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let folder = tempfile::tempdir()?;
    let words = ["--quick", "sqlite", "--workload=hot", "--side=be", "--out"];
    let printed = succeed(bench().args(words).arg(folder.path()))?;

    for words in [
        "| Ebb, be: **",
        "| alone: **",
        ", waits ",
        "| the guest's clock: **",
    ] {
        assert_says(&printed, words);
    }
    Ok(())
}

#[test]
fn faults_from_the_pool_give_a_figure() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let folder = tempfile::tempdir()?;
    let words = ["--quick", "--repetitions=1", "lone-fault", "--out"];
    let printed = succeed(bench().args(words).arg(folder.path()))?;

    assert_says(&printed, "| A lone fault from the pool |");
    Ok(())
}

#[test]
fn an_unknown_measure_is_refused_by_name() -> Result<()> {
    assert!(complaint(bench().arg("cor"))?.contains("no group or measure \"cor\""));
    Ok(())
}
