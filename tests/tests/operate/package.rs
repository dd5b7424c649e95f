//! The Debian package, unpacked outside the checkout.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::{Content, Job, Workload};
use ebb_protocol::Qos;
use ebb_tests::daemon::{Daemon, complaint, disk_folder, succeed};
use ebb_tests::guest::{KvmGuest, TIMEOUT, wrap};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, built_program, require};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{GUEST_MIB, full_guest, packaging};

pub const DPKG: Need = Need::Program("dpkg-shlibdeps", "dpkg-dev");

const UNIT: &str = "lib/systemd/system/ebb.service";

pub struct Unpacked(TempDir);

impl Unpacked {
    pub fn new() -> Result<Self> {
        let folder = disk_folder()?;
        let mut build = Command::new(packaging("build-deb"));
        build.env("DPKG_DEB_COMPRESSOR_TYPE", "none");
        build.arg("--binary").arg(built_program("ebb"));
        let package = succeed(build.arg("--output").arg(folder.path()))?;
        let mut unpack = Command::new("dpkg-deb");
        succeed(
            unpack
                .args(["--extract", package.trim()])
                .arg(folder.path()),
        )?;
        let mut unpack = Command::new("dpkg-deb");
        succeed(
            unpack
                .args(["--control", package.trim()])
                .arg(folder.path().join("DEBIAN")),
        )?;
        Ok(Self(folder))
    }

    /// A maintainer script, as dpkg would run it for a system at this root.
    fn script(&self, name: &str, action: &str) -> Command {
        let mut command = Command::new(self.path("DEBIAN").join(name));
        command
            .arg(action)
            .env("DPKG_ROOT", self.0.path())
            .env_remove("EBB_SOCKET");
        command
    }

    pub fn path(&self, within: &str) -> PathBuf {
        self.0.path().join(within)
    }

    fn ebb(&self) -> Command {
        let mut command = Command::new(self.path("usr/bin/ebb"));
        command.current_dir(self.path("")).env_clear();
        command
    }
}

#[test]
fn its_binary_alone_pages_a_guest() -> Result<()> {
    require!(DPKG, Need::Kvm);
    let package = Unpacked::new()?;
    let mut daemon = Daemon::new(&["--pool", "0"])?;
    daemon.program = package.path("usr/bin/ebb");
    daemon.add_disk("--ssd", "ssd", "256M");
    let sample = package.path("etc/ebb/ebb.toml");
    daemon.flags.extend(["--config".into(), sample.into()]);
    daemon.start()?;

    let mut run = package.ebb();
    run.args(["run", "--limit", "8M", "--socket"]);
    run.arg(daemon.socket()).arg("--");
    let mut guest =
        KvmGuest::boot(wrap(run, &KvmGuest::test_vmm(GUEST_MIB, 1)))?.filled(Content::Random)?;
    let ram = guest.ram()?;
    ram.wait_until_within(8 * MIB)?;
    guest.run(Job::new(Workload::Sweep)).map(drop)
}

#[test]
fn it_is_not_removed_or_purged_under_a_vm_and_does_not_restart_into_a_typo() -> Result<()> {
    require!(DPKG, Need::Kvm);
    let package = Unpacked::new()?;
    let (config, swap) = (
        package.path("etc/ebb/ebb.toml"),
        package.path("var/lib/ebb/swap"),
    );
    fs::create_dir_all(package.path("var/lib/ebb"))?;
    let mut daemon = Daemon::new(&["--ssd", &format!("{}:256M", swap.display())])?;
    fs::write(&config, format!("socket = {:?}", daemon.socket()))?;
    daemon.start()?;
    let mut guest = full_guest(&daemon, &["--name", "db", "--limit", "8M"])?;
    assert!(complaint(&mut package.script("prerm", "remove"))?.contains("\ndb\n"));
    succeed(&mut package.script("postrm", "purge"))?;
    assert!(!daemon.log().contains("deleted") && swap.exists());
    daemon.stop(Signal::TERM)?;
    assert!(complaint(&mut package.script("prerm", "remove"))?.contains("\ndb\n"));
    succeed(&mut package.script("prerm", "upgrade"))?;
    daemon.start()?;
    guest.run(Job::new(Workload::Sweep))?;

    let mut shutdown = daemon.command(&["dependents", "--wait"]).spawn()?;
    guest.run(Job::new(Workload::Sweep))?;
    assert!(shutdown.try_wait()?.is_none());
    guest.exit()?;
    assert!(shutdown.wait()?.success());
    daemon.stop(Signal::TERM)?;
    succeed(&mut package.script("prerm", "remove"))?;
    succeed(&mut package.script("postrm", "purge"))?;
    assert!(!swap.exists());

    fs::write(&config, "pol = '1G'")?;
    let said = String::from_utf8(package.script("postinst", "configure").output()?.stderr)?;
    assert!(
        said.contains("line 1") && said.contains("not restarting"),
        "{said}"
    );
    Ok(())
}

#[test]
fn systemd_finds_no_fault_with_its_unit() -> Result<()> {
    require!(DPKG, Need::Systemd);
    let package = Unpacked::new()?;
    let binary = package.path("usr/bin/ebb").display().to_string();
    let unit = fs::read_to_string(package.path(UNIT))?;
    fs::write(package.path(UNIT), unit.replace("/usr/bin/ebb", &binary))?;
    let mut verify = Command::new("systemd-analyze");
    verify.args(["verify", "--man=no", "--recursive-errors=no"]);
    let verdict = verify.arg(package.path(UNIT)).output()?;
    let said = String::from_utf8(verdict.stderr)?;
    assert!(
        verdict.status.success() && !said.contains("ebb.service"),
        "{said}"
    );
    Ok(())
}

#[test]
fn the_service_is_in_a_slice_that_keeps_the_pool_out_of_swap() -> Result<()> {
    require!(DPKG);
    let package = Unpacked::new()?;
    let unit = package.path(UNIT);
    let service = fs::read_to_string(&unit)?;
    let name = service.lines().find_map(|line| line.strip_prefix("Slice="));
    let slice = fs::read_to_string(unit.with_file_name(name.context("no slice")?))?;
    assert!(slice.lines().any(|line| line == "MemorySwapMax=0"));
    Ok(())
}

#[test]
fn each_command_has_a_man_page_and_is_completed() -> Result<()> {
    require!(DPKG);
    let package = Unpacked::new()?;
    let help = succeed(package.ebb().arg("--help"))?;
    let listed = help.split("Commands:\n").nth(1).context("no commands")?;
    let lines = listed.lines().take_while(|line| !line.is_empty());
    let commands = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let completions = package.path("usr/share/bash-completion/completions/ebb");
    let completions = fs::read_to_string(completions)?;
    for command in commands.filter(|word| !["", "help"].contains(word)) {
        let page = package.path(&format!("usr/share/man/man1/ebb-{command}.1.gz"));
        assert!(page.exists(), "{command} has no man page");
        assert!(completions.contains(&format!("ebb,{command})")));
    }
    Ok(())
}

#[test]
fn the_daemon_tells_systemd_once_it_listens() -> Result<()> {
    let mut daemon = Daemon::new(&[])?;
    let path = daemon.path("notify");
    let systemd = UnixDatagram::bind(&path)?;
    systemd.set_read_timeout(Some(TIMEOUT))?;
    let variable = ("NOTIFY_SOCKET".into(), path.display().to_string());
    daemon.environment.push(variable);
    daemon.spawn()?;
    let mut message = [0; 64];
    let len = systemd.recv(&mut message)?;
    assert_eq!(message[..len].trim_ascii(), b"READY=1");
    daemon.status().map(drop)
}

#[test]
fn the_wrapper_passes_on_every_setting_that_ebb_libvirt_writes() -> Result<()> {
    let folder = disk_folder()?;
    let wrapper = folder.path().join("ebb-qemu");
    symlink(packaging("ebb-qemu"), &wrapper)?;
    symlink("/bin/echo", folder.path().join("ebb"))?;
    for key in Qos::KEYS
        .into_iter()
        .chain([ebb_protocol::BalloonMode::KEY])
    {
        let variable = format!("EBB_{}", key.to_uppercase().replace('-', "_"));
        let mut run = Command::new(&wrapper);
        let said = succeed(run.args(["-uuid", "1"]).env(variable, "a b"))?;
        assert!(said.contains(&format!(" --{key}=a b ")), "{key}: {said}");
    }
    Ok(())
}
