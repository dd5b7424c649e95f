//! `ebb status`.

use anyhow::Result;
use ebb_images::kvm::Content;
use ebb_tests::daemon::{Daemon, complaint};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::PagedVm;
use ebb_tests::{MIB, require};
use serde_json::{Value, json};

#[test]
fn json_has_the_promised_keys_and_true_values() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let mut vm = PagedVm::boot(&daemon, "db", 32, &["--class", "lc", "--limit", "50%"])?;
    vm.fill(Content::Mix)?;
    vm.check()?;
    vm.ebb("reclaim", &["4M"])?;
    // A minimum at the limit ends all eviction, so that the figures stand still.
    vm.ebb("set", &["--min", "50%"])?;
    wait_until("the last batch has left", || {
        Ok(vm.status()?.resident_bytes == vm.allocated_bytes()?)
    })?;

    let status: Value = serde_json::from_str(&daemon.ebb(&["status", "--json"])?)?;
    let shown = &status["vms"][0];
    for (key, value) in [
        ("name", json!("db")),
        ("pid", json!(vm.guest.vmm_pid()?)),
        ("class", json!("lc")),
        ("state", json!("paging")),
        ("reason", Value::Null),
        ("size_bytes", json!(32 * MIB)),
        ("limit_bytes", json!(16 * MIB)),
        ("resident_bytes", json!(vm.allocated_bytes()?)),
    ] {
        assert_eq!(shown.get(key), Some(&value), "{key}");
    }
    assert!(shown["faults"].as_u64() > Some(0) && shown["stall_ratio"].is_f64());
    for tier in ["zero", "pool", "ssd"] {
        assert!(shown["stored_bytes"][tier].as_u64() > Some(MIB), "{tier}");
    }
    for tier in ["hdd", "remote"] {
        assert_eq!(shown["stored_bytes"][tier], 0);
    }
    let ssd = &status["tiers"]["ssd"];
    for key in ["used_bytes", "read_bytes", "written_bytes"] {
        assert!(ssd[key].as_u64() > Some(MIB), "{key}");
    }
    assert!(ssd["discarded_bytes"].is_u64());
    Ok(())
}

#[test]
fn a_vm_is_not_listed_once_it_has_ended() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    for _ in 0..3 {
        let vm = PagedVm::boot(&daemon, "vm", 16, &["--limit", "4M"])?.filled(Content::Mix)?;
        vm.guest.exit()?;
        assert!(daemon.ebb(&["status"])?.starts_with("No VMs."));
    }
    Ok(())
}

#[test]
fn awkward_names_are_only_text() -> Result<()> {
    require!(Need::Kvm);
    let daemon = Daemon::with_ssd(&[])?;
    let long = "n".repeat(128);
    let names = ["../../up", r#"a "b" \c"#, "数据库 é", "50%,x=y", &long];
    let mut vms = Vec::new();
    for (name, weight) in names.into_iter().zip(1..) {
        let vm = PagedVm::boot(&daemon, name, 16, &[])?;
        vm.ebb("set", &["--weight", &weight.to_string()])?;
        vms.push((vm, weight));
    }
    let table = daemon.ebb(&["status"])?;
    for (name, (vm, weight)) in names.into_iter().zip(&vms) {
        assert_eq!(vm.status()?.weight, *weight);
        assert!(table.lines().any(|row| row.starts_with(name)), "{table}");
    }
    let twin = KvmGuest::test_vmm(16, 1);
    let said = complaint(&mut daemon.run(&["--name", names[0]], &twin))?;
    assert!(said.contains("already a VM named"), "{said}");
    Ok(())
}
