//! The Linux guest.

use anyhow::Result;
use ebb_images::linux::{Initramfs, Kernel, Output, Series};
use ebb_tests::guest::{LinuxGuest, Qmp, wait_until};
use ebb_tests::needs::{MEMTESTER, Need, REDIS};
use ebb_tests::require;
use serde_json::json;

use crate::{MIB, with_memfd};

#[test]
fn linux_runs_scripts_and_host_programs() -> Result<()> {
    require!(Need::Qemu, Need::Linux, REDIS, MEMTESTER);
    let files = LinuxGuest::initramfs()?.file("/etc/deep/note", "carried");
    let files = files.program("redis-server")?.program("redis-cli")?;
    let image = files.program("memtester")?.build()?;
    let mut guest = LinuxGuest::boot(with_memfd(LinuxGuest::qemu(&image, 1), 256))?;

    guest.start("cat /etc/deep/note\nprintf '\\n%s' 'a\\n' >&2; exit 3")?;
    let text = "carried\na\\n".to_owned();
    assert_eq!(guest.output()?, Output { status: 3, text });
    let long = "x".repeat(6000);
    assert_eq!(guest.run(&format!("echo {long}"))?, long);

    guest.run("redis-server --daemonize yes; until redis-cli set key 7; do sleep 0.1; done")?;
    assert_eq!(guest.run("redis-cli --raw incr key")?, "8");
    guest.run("memtester 64K 1")?;
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn each_kernel_loads_modules_and_gives_memory_to_the_balloon() -> Result<()> {
    require!(Need::Qemu, Need::Linux);
    for series in [Series::V6_1, Series::V6_12] {
        let kernel = Kernel::fetch(series)?;
        let drivers = ["virtio_balloon", "virtio_blk", "virtio_mem"];
        let files = Initramfs::new(&kernel)?;
        let image = drivers
            .into_iter()
            .try_fold(files, Initramfs::virtio)?
            .build()?;
        let dir = tempfile::tempdir()?;
        let socket = dir.path().join("qmp");
        let mut qemu = with_memfd(LinuxGuest::qemu(&image, 2), 256);
        qemu.args(["-device", "virtio-balloon"])
            .args(Qmp::args(&socket));
        let mut guest = LinuxGuest::boot(qemu)?;
        assert_eq!(guest.run("uname -r")?, kernel.release());

        guest.run("dd if=/dev/zero of=/tmp/big bs=1M count=128; rm /tmp/big")?;
        let ram = guest.ram()?;
        let before = ram.allocated_bytes()?;
        let mut qmp = Qmp::connect(&socket)?;
        assert!(qmp.execute("no-such-command", json!({})).is_err());
        qmp.execute("balloon", json!({"value": 128 * MIB}))?;
        wait_until("the balloon frees RAM", || {
            Ok(ram.allocated_bytes()? < before - 32 * MIB)
        })?;
    }
    Ok(())
}

#[test]
fn a_missing_module_or_program_is_named() -> Result<()> {
    require!(Need::Linux);
    let no_module = LinuxGuest::initramfs()?.module("absent").err();
    assert!(no_module.unwrap().to_string().ends_with("no module absent"));
    let no_program = LinuxGuest::initramfs()?.program("absent").err();
    assert!(no_program.unwrap().to_string().starts_with("absent is not"));
    Ok(())
}
