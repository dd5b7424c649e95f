use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use ebb_protocol::control::VmState;
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::guest::{LinuxGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

/// QEMU's own, in Debian 12, and the separate one of later releases.
const OLD_VIRTIOFSD: &str = "/usr/lib/qemu/virtiofsd";
const VIRTIOFSD: &str = "/usr/libexec/virtiofsd";

const LIMIT: u64 = 48 * MIB;

struct Helper(Child);

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn virtiofsd(daemon: &Daemon) -> Result<Command> {
    let shared = daemon.path("shared");
    fs::create_dir(&shared)?;
    let is_new = Path::new(VIRTIOFSD).exists();
    let mut command = Command::new(if is_new { VIRTIOFSD } else { OLD_VIRTIOFSD });
    command.arg(format!(
        "--socket-path={}",
        daemon.path("fs.sock").display()
    ));
    match is_new {
        true => command.arg("--shared-dir").arg(shared),
        false => command
            .arg("-o")
            .arg(format!("source={}", shared.display())),
    };
    Ok(command)
}

fn boot(daemon: &Daemon, mut helper: Command) -> Result<(LinuxGuest, Helper)> {
    let helper = Helper(helper.stdin(Stdio::null()).spawn()?);
    let socket = daemon.path("fs.sock");
    wait_until("virtiofsd listens", || Ok(socket.exists()))?;
    let image = LinuxGuest::initramfs()?.virtio("virtiofs")?.build()?;
    let mut qemu = LinuxGuest::qemu(&image, 1);
    qemu.args(["-m", "256M", "-chardev"])
        .arg(format!("socket,id=fs,path={}", socket.display()));
    qemu.args(["-device", "vhost-user-fs-pci,chardev=fs,tag=shared"]);
    let mut guest = LinuxGuest::boot(daemon.run(&["--name", "vm", "--limit", "48M"], &qemu))?;
    guest.run("mkdir -p /mnt && mount -t virtiofs shared /mnt")?;
    Ok((guest, helper))
}

fn md5(path: &Path) -> Result<String> {
    let output = succeed(Command::new("md5sum").arg(path))?;
    Ok(output.split_whitespace().next().context("no sum")?.into())
}

fn needs() -> [Need; 4] {
    let program = if Path::new(VIRTIOFSD).exists() {
        VIRTIOFSD
    } else {
        OLD_VIRTIOFSD
    };
    [
        Need::Root,
        Need::Qemu,
        Need::Linux,
        Need::Program(program, "virtiofsd"),
    ]
}

/// Has the helper write a file into guest pages, and read it back out of them after they were evicted.
fn round_trip(
    daemon: &mut Daemon,
    guest: &mut LinuxGuest,
    meanwhile: fn(&mut Daemon) -> Result<()>,
) -> Result<()> {
    let (original, copy) = (daemon.path("shared/original"), daemon.path("shared/copy"));
    succeed(
        Command::new("dd")
            .arg(format!("of={}", original.display()))
            .args(["if=/dev/urandom", "bs=1M", "count=56"]),
    )?;
    guest.start(
        "cat /mnt/original > /dev/null; cp /mnt/original /mnt/copy; sync; md5sum < /mnt/original",
    )?;
    meanwhile(daemon)?;
    assert!(guest.finish()?.starts_with(&md5(&original)?));
    assert_eq!(md5(&copy)?, md5(&original)?);
    Ok(())
}

#[test]
fn virtiofsd_under_ebb_run_shares_a_paged_vm_across_daemon_crashes_and_a_detach() -> Result<()> {
    let [root, qemu, linux, program] = needs();
    require!(root, qemu, linux, program);
    let mut daemon = Daemon::with_ssd(&[])?;
    let (mut guest, _helper) = boot(&daemon, daemon.run(&[], &virtiofsd(&daemon)?))?;

    round_trip(&mut daemon, &mut guest, |_| Ok(()))?;
    let vm = daemon.vm("vm")?;
    assert_eq!((vm.state, vm.reason), (VmState::Paging, None));
    assert!(vm.stored_bytes.ssd > 32 * MIB, "{:?}", vm.stored_bytes);
    assert!(guest.ram()?.allocated_bytes()? < LIMIT * 11 / 10);

    round_trip(&mut daemon, &mut guest, |daemon| {
        for _ in 0..3 {
            wait_until("pages move", || {
                Ok(daemon.vm("vm")?.counts.evicted_pages > 1000)
            })?;
            daemon.restart()?;
        }
        Ok(())
    })?;
    daemon.wait_for_state("vm", VmState::Paging)?;

    daemon.ebb(&["detach", "vm"])?;
    round_trip(&mut daemon, &mut guest, |_| Ok(()))
}

#[test]
fn virtiofsd_on_its_own_holds_the_vm() -> Result<()> {
    let [root, qemu, linux, program] = needs();
    require!(root, qemu, linux, program);
    let mut daemon = Daemon::with_ssd(&[])?;
    let (mut guest, _helper) = boot(&daemon, virtiofsd(&daemon)?)?;
    round_trip(&mut daemon, &mut guest, |_| Ok(()))?;
    let vm = daemon.vm("vm")?;
    assert!(
        vm.counts.evicted_pages > 0,
        "it was paged until the driver started"
    );
    assert!(
        vm.reason
            .context("not held")?
            .contains("shared with another process")
    );
    Ok(())
}
