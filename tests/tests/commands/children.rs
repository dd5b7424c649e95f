//! The programs that a VMM starts run as they would without Ebb.

use std::fs;
use std::process::Command;

use anyhow::Result;
use ebb_images::Accel;
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::guest::{KvmGuest, Qmp, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{assert_says, require};
use serde_json::json;

const SHOW: &str = r#"echo "<${LD_PRELOAD-unset}> <${EBB_PLUGIN_SETTINGS-unset}>""#;

/// Maps guest RAM, has a shell run its argument, and then becomes such a shell, as in a live update.
const VMM: &str = r#"
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

int main(int argc, char **argv) {
    int ram = memfd_create("guest-ram", 0), bytes = 32 << 20;
    if (ftruncate(ram, bytes) || mmap(0, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, ram, 0) == MAP_FAILED)
        return 1;
    return system(argv[1]) || execvp("sh", (char *[]){"sh", "-c", argv[1], 0});
}
"#;

#[test]
fn a_program_that_qemu_starts_has_only_the_callers_preloads() -> Result<()> {
    require!(Need::Qemu);
    let daemon = Daemon::with_ssd(&[])?;
    for (name, preload) in [("plain", None), ("preloaded", Some("libm.so.6"))] {
        let (monitor, said) = (daemon.path(name), daemon.path(&format!("{name}.said")));
        let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
        qemu.args(["-m", "16M"]).args(Qmp::args(&monitor));
        let mut run = daemon.run(&[], &qemu);
        run.env_remove("LD_PRELOAD");
        run.envs(preload.map(|library| ("LD_PRELOAD", library)));
        let _guest = KvmGuest::boot(run)?;
        let uri = format!("exec:{SHOW} > {}; cat > /dev/null", said.display());
        Qmp::connect(&monitor)?.execute("migrate", json!({ "uri": uri }))?;
        let read = || fs::read_to_string(&said).unwrap_or_default();
        wait_until("the program has run", || Ok(read().ends_with('\n')))?;
        assert_eq!(
            read(),
            format!("<{}> <unset>\n", preload.unwrap_or("unset"))
        );
    }
    Ok(())
}

#[test]
fn another_vmm_passes_the_plugin_to_its_successor_and_not_to_its_children() -> Result<()> {
    require!(Need::Program("cc", "gcc"));
    let daemon = Daemon::with_ssd(&[])?;
    let (source, vmm) = (daemon.path("vmm.c"), daemon.path("vmm"));
    fs::write(&source, VMM)?;
    succeed(Command::new("cc").arg(source).arg("-o").arg(&vmm))?;
    let mut run = daemon.run(&[], Command::new(vmm).arg(SHOW));
    let said = succeed(run.env_remove("LD_PRELOAD"))?;
    assert_says(&said, "<unset> <unset>\n</proc/self/fd/");
    assert_says(&said, "ebb.sock");
    Ok(())
}
