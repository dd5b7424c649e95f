//! A VM that was started before an upgrade still has the plug-in of its release.

use anyhow::Result;
use ebb_images::kvm::{Content, Job, Workload};
use ebb_tests::guest::KvmGuest;
use ebb_tests::needs::Need;
use ebb_tests::{released_plugin, require};
use serde_json::json;

use crate::fixture::{GUEST_MIB, Host, SWEEP};

#[test]
fn a_vm_with_the_first_releases_plugin_and_a_direct_disk_is_paged() -> Result<()> {
    require!(Need::Qemu, Need::ReleasedPlugin);
    let mut host = Host::new()?;
    let settings = json!({"socket": host.daemon.socket(), "name": "vm", "qos": {"limit": "8M"}});
    let mut qemu = host.plain_qemu("vm", &[]);
    qemu.args(KvmGuest::disk_args(
        &host.image("disk", GUEST_MIB)?,
        "cache=none",
    ));
    qemu.env("LD_PRELOAD", released_plugin());
    qemu.env("EBB_PLUGIN_SETTINGS", settings.to_string());
    let mut guest = KvmGuest::boot(qemu)?.filled(Content::Mix)?;
    guest.run(Job::new(Workload::Save).pages(0..2000))?;
    host.daemon.restart()?;
    guest.run(SWEEP)?;
    guest.run(Job::new(Workload::Load).pages(0..2000))?;
    host.check_evicted("vm", &guest.ram()?)
}
