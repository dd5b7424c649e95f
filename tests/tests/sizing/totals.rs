//! What `ebb status` says that VMs cost.

use std::fs;

use anyhow::Result;
use ebb_images::Accel;
use ebb_images::kvm::Content;
use ebb_tests::daemon::Daemon;
use ebb_tests::guest::{KvmGuest, wait_for};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, assert_says, procfs, require};

use crate::advice::change;

#[test]
fn the_total_counts_the_vmm_and_leaves_the_cache_of_its_image_apart() -> Result<()> {
    require!(Need::Qemu);
    for (cache, cached_mib) in [("writeback", 32), ("none", 0)] {
        let daemon = Daemon::with_ssd(&[])?;
        let (image, mut qemu) = (daemon.path("image"), KvmGuest::qemu(Accel::Tcg, 1));
        fs::write(&image, vec![1; 32 << 20])?;
        qemu.args(["-m", "64"])
            .args(KvmGuest::disk_args(&image, &format!("cache={cache}")));
        let guest = KvmGuest::boot(daemon.run(&["--name", "vm", "--limit", "32M"], &qemu))?
            .filled(Content::Random)?;

        let status = daemon.vm("vm")?;
        // QEMU gives some of its heap back soon after it has started.
        let (vm, host) = wait_for("the VMM's memory is counted", || {
            let own = procfs::bytes(&format!("/proc/{}/status", status.pid), "RssAnon")?;
            Ok(Some(daemon.details("vm")?)
                .filter(|(vm, _)| (own..own + 2 * MIB).contains(&vm.vmm_bytes)))
        })?;
        assert!(vm.page_table_bytes > 0 && vm.page_map_bytes > 0, "{vm:?}");
        let parts = guest.ram()?.allocated_bytes()? + vm.overhead_bytes() + host.daemon_bytes;
        assert!(
            host.daemon_bytes > MIB && host.total_bytes.abs_diff(parts) < 8 * MIB,
            "{host:?}"
        );
        assert_eq!(host.image_cache_bytes / MIB, cached_mib);
        assert_says(&daemon.ebb(&["status"])?, "The total is ");

        let advice = daemon.advice(&[])?;
        let saving = change(&advice, "image_cached").map_or(0, |it| it.saving_bytes);
        assert_eq!(saving / MIB, cached_mib);
        assert_eq!(change(&advice, "no_balloon")?.vms, [status.name]);
    }
    Ok(())
}
