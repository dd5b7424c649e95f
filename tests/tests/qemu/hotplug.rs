//! Memory that is added through the monitor.

use anyhow::Result;
use ebb_tests::daemon::complaint;
use ebb_tests::guest::{LinuxGuest, Qmp, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};
use serde_json::{Value, json};

use crate::fixture::{Host, ONLINE_AS_MOVABLE, SWEEP, ask, check_file, write_file};

const BASE_BYTES: u64 = 224 * MIB;
const DIMM_BYTES: u64 = 128 * MIB;

fn add_backend(qmp: &mut Qmp, id: &str, mut options: Value) -> Result<Value> {
    (options["id"], options["size"]) = (id.into(), DIMM_BYTES.into());
    qmp.execute("object-add", options)
}

/// A Linux guest that has put a file `kept` and 64 MiB of `junk` in a hot-plugged DIMM, and is evicted.
fn with_dimm(host: &Host, backend: Value) -> Result<(LinuxGuest, Qmp)> {
    let args = [
        "-m",
        "224,slots=2,maxmem=1G",
        "-device",
        "virtio-balloon-pci",
    ];
    let (mut guest, mut qmp) = host.linux("virtio_balloon", &args)?;
    guest.run(ONLINE_AS_MOVABLE)?;
    add_backend(&mut qmp, "more", backend)?;
    let dimm = json!({"driver": "pc-dimm", "id": "dimm", "memdev": "more"});
    qmp.execute("device_add", dimm)?;
    wait_until("the DIMM counts", || {
        Ok(host.daemon.vm("linux")?.size_bytes == BASE_BYTES + DIMM_BYTES)
    })?;
    guest.run(
        "until [ $(awk '/MemTotal/ { print $2 }' /proc/meminfo) -gt 230000 ]; do sleep 0.1; done
         mount -o remount,size=1G /tmp",
    )?;

    write_file(&mut guest, "kept", 4)?;
    write_file(&mut guest, "junk", 64)?;
    host.daemon.ebb(&["reclaim", "linux"])?;
    assert!(guest.ram()?.allocated_bytes()? < 32 * MIB);
    Ok((guest, qmp))
}

#[test]
fn a_dimm_of_anonymous_memory_is_paged_and_a_balloon_frees_its_copies() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let host = Host::new()?;
    let (mut guest, mut qmp) = with_dimm(&host, json!({"qom-type": "memory-backend-ram"}))?;
    let before = host.daemon.tier("ssd")?.used_bytes;
    guest.run("rm /tmp/junk")?;
    qmp.execute("balloon", json!({"value": BASE_BYTES}))?;
    wait_until("its copies are freed", || {
        Ok(host.daemon.tier("ssd")?.used_bytes < before - 48 * MIB)
    })?;
    guest.run(&check_file("kept", 4)).map(drop)
}

#[test]
fn a_hot_plugged_dimm_is_paged_and_its_copies_go_with_it() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    let host = Host::new()?;
    let memfd = json!({"qom-type": "memory-backend-memfd", "share": true});
    let (mut guest, mut qmp) = with_dimm(&host, memfd)?;
    let before = host.daemon.tier("ssd")?.used_bytes;

    guest.run("rm /tmp/junk")?;
    qmp.execute("device_del", json!({"id": "dimm"}))?;
    wait_until("the guest lets the DIMM go", || {
        Ok(ask(&mut qmp, "query-memory-devices")? == json!([]))
    })?;
    qmp.execute("object-del", json!({"id": "more"}))?;
    wait_until("its copies are freed", || {
        Ok(host.daemon.vm("linux")?.size_bytes == BASE_BYTES
            && host.daemon.tier("ssd")?.used_bytes < before - 48 * MIB)
    })?;
    guest.run(&check_file("kept", 4))?;
    Ok(())
}

#[test]
fn every_backend_that_is_added_later_is_paged_or_else_shown() -> Result<()> {
    require!(Need::Qemu);
    let mut host = Host::new()?;
    let (mut guest, mut qmp) = host.evicted_guest("vm", &[])?;
    let size_bytes = host.daemon.vm("vm")?.size_bytes;
    let file = |path| json!({"qom-type": "memory-backend-file", "mem-path": path, "share": true});
    let backends = [
        json!({"qom-type": "memory-backend-ram"}),
        json!({"qom-type": "memory-backend-memfd", "share": false}),
        file("/dev/shm".into()),
        file(host.daemon.path("backing")),
    ];
    for (index, options) in backends.into_iter().enumerate() {
        add_backend(&mut qmp, &format!("more{index}"), options)?;
    }
    assert!(add_backend(&mut qmp, "ebb", json!({"qom-type": "memory-backend-ebb"})).is_err());
    assert!(
        host.daemon
            .ebb(&["status"])?
            .contains("128 MiB more of its RAM cannot be paged")
    );
    host.daemon.restart()?;
    let has_sizes = |sizes| {
        wait_until("the daemon has the sizes", || {
            let vm = host.daemon.vm("vm")?;
            Ok((vm.size_bytes, vm.unpaged_bytes) == sizes)
        })
    };
    has_sizes((size_bytes + 3 * DIMM_BYTES, DIMM_BYTES))?;
    for index in 0..4 {
        qmp.execute("object-del", json!({"id": format!("more{index}")}))?;
    }
    has_sizes((size_bytes, 0))?;
    guest.run(SWEEP)?;
    host.check_evicted("vm", &guest.ram()?)
}

#[test]
fn huge_pages_and_locked_memory_are_refused_with_the_cause() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let huge =
        "-object memory-backend-memfd,id=ram,size=48M,hugetlb=on -machine memory-backend=ram";
    for (args, cause) in [(huge, "hugetlb"), ("-overcommit mem-lock=on", "mem-lock")] {
        let args: Vec<_> = args.split(' ').collect();
        let said = complaint(&mut host.limited_qemu("refused", &args))?;
        assert!(said.starts_with("ebb: ") && said.contains(cause), "{said}");
    }

    let (mut guest, mut qmp) = host.evicted_guest("vm", &[])?;
    // With nothing reserved, the mapping would succeed on a host that has no huge pages.
    let huge = json!({"qom-type": "memory-backend-memfd", "hugetlb": true, "reserve": false});
    assert!(add_backend(&mut qmp, "huge", huge).is_err());
    guest.wait_for_output("huge pages")?;
    guest.run(SWEEP)?;
    Ok(())
}
