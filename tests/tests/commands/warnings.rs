//! A setting that is accepted, and cannot do what was meant, gets a word to the one who gave it.

use std::process::Command;

use anyhow::{Result, ensure};
use ebb_images::Accel;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{assert_says, require};

fn warnings(mut command: Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stderr)?)
}

/// A QEMU whose guest ends at once, with these options for its RAM.
fn brief_qemu(options: &str) -> Command {
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    let object = format!("memory-backend-ebb,id=ram,size=32M{options}");
    qemu.args(["-object", &object, "-machine", "memory-backend=ram"]);
    qemu.args(["-m", "32M", "-append", "exit"]);
    qemu
}

fn said_by(mut vmm: Command) -> Result<String> {
    Ok(String::from_utf8(vmm.output()?.stderr)?)
}

#[test]
fn a_minimum_that_the_budget_cannot_hold() -> Result<()> {
    require!(Need::Kvm, Need::Qemu);
    let daemon = Daemon::with_ssd(&["--ram", "40M"])?;
    let run = |flags, options| said_by(daemon.run(flags, &brief_qemu(options)));
    assert_says(
        &run(&["--min", "8G"], "")?,
        "more than the budget of 40 MiB",
    );
    assert_eq!(run(&["--min", "100%"], "")?, "");

    let _first = PagedVm::boot(&daemon, "first", 32, &["--min", "24M"])?;
    assert_says(&run(&[], ",min=75%")?, "add up to 48 MiB");
    let _second = PagedVm::boot(&daemon, "second", 32, &[])?;
    let set = |min| warnings(daemon.command(&["set", "second", "--min", min]));
    assert_says(&set("75%")?, "add up to 48 MiB");
    assert_eq!(set("16M")?, "");
    Ok(())
}

#[test]
fn a_name_with_a_character_that_does_not_show() -> Result<()> {
    require!(Need::Kvm, Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    let run = |flags| warnings(daemon.run(flags, &Command::new("true")));
    assert_says(&run(&["--dedup", "web\u{a0}shop"])?, "U+00A0");
    assert_says(&run(&["--name", "db\u{200b}"])?, "U+200B");
    assert_eq!(run(&["--name", "数据库 1", "--dedup", "café shop"])?, "");
    let object = brief_qemu(",dedup=web\u{a0}shop");
    assert_says(&said_by(daemon.run(&[], &object))?, "U+00A0");

    let _vm = PagedVm::boot(&daemon, "vm", 16, &[])?;
    let set = daemon.command(&["set", "vm", "--dedup", "a\u{202f}b"]);
    assert_says(&warnings(set)?, "U+202F");
    assert_says(&daemon.problem("setting")?.cause, "U+202F");

    let mut check = Daemon::new(&["--check"])?;
    check.add_config("[defaults]\ndedup = 'a\u{a0}b'\n[vm.'db\u{feff}']")?;
    let said = warnings(check.serve())?;
    assert_says(&said, "U+00A0");
    assert_says(&said, "U+FEFF");
    Ok(())
}
