//! The package on an emulated Debian 13 host, used as docs/how-to/libvirt.md says. `scripts/test-host` runs it.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebb_images::debian::DebianHost;
use ebb_images::linux::KERNEL_ARGS;
use ebb_protocol::control::{PinCheckRoute, Status, VmState, VmStatus};
use ebb_tests::daemon::{disk_folder, succeed};
use ebb_tests::guest::{self, LinuxGuest};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, built_program, require};
use tempfile::TempDir;

const MANUAL: &str = include_str!("../../../docs/how-to/libvirt.md");

/// The manual's limit, as a share of the domain's 320 MiB.
const LIMIT_MIB: u64 = 48;
const DATA_MIB: u64 = 4 * LIMIT_MIB;

const CONSOLE: &str = "/var/lib/libvirt/qemu/console";
const TIMEOUT: Duration = Duration::from_secs(900);

struct Host {
    shell: LinuxGuest,
    start: Instant,
    _share: TempDir,
}

impl Host {
    /// With the package, and a domain that has yet to hear of Ebb, in `/share`.
    fn boot() -> Result<Self> {
        let (host, share) = (DebianHost::fetch()?, disk_folder()?);
        let mut build =
            Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../packaging/build-deb"));
        build.arg("--binary").arg(built_program("ebb"));
        succeed(build.arg("--output").arg(share.path()))?;
        let image = LinuxGuest::initramfs()?.virtio("virtio_blk")?.build()?;
        fs::copy(image.kernel(), share.path().join("kernel"))?;
        fs::copy(image.initramfs(), share.path().join("initrd"))?;
        let xml = format!(include_str!("domain.xml"), kernel_args = KERNEL_ARGS);
        fs::write(share.path().join("db.xml"), xml)?;

        let mut qemu = guest::qemu();
        qemu.args(host.qemu_args(share.path())).args(["-m", "3G"]);
        Ok(Self {
            shell: LinuxGuest::boot_within(qemu, TIMEOUT)?,
            start: Instant::now(),
            _share: share,
        })
    }

    fn run(&mut self, script: &str) -> Result<String> {
        let seconds = self.start.elapsed().as_secs();
        println!(
            "{seconds:4} s: {}",
            script.lines().next().unwrap_or_default()
        );
        self.shell.run(&format!("set -e; cd /share; {script}")).with_context(|| {
            let logs = "tail /var/log/libvirt/qemu/db.log; journalctl -n 10 -u ebb; dmesg | grep DENIED | tail";
            self.shell.run(logs).unwrap_or_default()
        })
    }

    /// Runs the commands that the manual gives under a heading.
    fn follow_manual(&mut self, heading: &str) -> Result<String> {
        let section = MANUAL
            .split_once(&format!("## {heading}\n"))
            .context("no such heading")?
            .1;
        let commands = section
            .split("```")
            .nth(1)
            .and_then(|block| block.strip_prefix("sh\n"));
        // The shell is root's, and has nobody to answer apt's question.
        let commands = commands.context("no commands")?.replace("sudo ", "");
        self.run(&commands.replace("apt install", "apt install -y"))
    }

    /// Has the domain's guest start a script.
    fn start_in_guest(&mut self, script: &str) -> Result<()> {
        self.run(&format!("echo '{script}' > {CONSOLE}.in"))
            .map(drop)
    }

    /// What the guest prints up to the next line of its shell's own, which is returned last.
    fn read_guest(&mut self) -> Result<String> {
        self.run(&format!(
            "while read -r line; do echo \"> $line\"; [[ $line != @ebb* ]] || break; done < {CONSOLE}.out"
        ))
    }

    fn status(&mut self) -> Result<Status> {
        Ok(serde_json::from_str(&self.run("ebb status --json")?)?)
    }

    /// The domain, which must be paged and under its limit by the kernel's count.
    fn paged_vm(&mut self) -> Result<VmStatus> {
        let vm = self.status()?.vms.pop().context("there is no VM")?;
        assert_eq!(
            (vm.name.as_str(), vm.state),
            ("db", VmState::Paging),
            "{vm:?}"
        );
        assert!(
            vm.stored_bytes.total() > (DATA_MIB - LIMIT_MIB) * MIB,
            "{vm:?}"
        );
        let blocks = self.run(&format!(
            "stat -L -c %b $(find /proc/{}/fd -lname '*memory-backend*' -print -quit)",
            vm.pid
        ))?;
        assert!(
            blocks.parse::<u64>()? * 512 <= LIMIT_MIB * MIB * 11 / 10,
            "{blocks} blocks"
        );
        Ok(vm)
    }

    /// Has the guest copy its data from RAM to disk and back while `event` happens, and checks both.
    fn works_through(&mut self, event: &str, checksum: &str) -> Result<VmStatus> {
        let direct = format!("bs=1M count={DATA_MIB} conv=notrunc");
        self.start_in_guest(&format!(
            "dd if=/tmp/data of=/dev/vda oflag=direct {direct} && rm /tmp/data && \
             dd if=/dev/vda of=/tmp/data iflag=direct {direct} && md5sum /tmp/data"
        ))?;
        self.run(event)?;
        let said = self.read_guest()?;
        assert!(said.contains(checksum), "{said}");
        self.paged_vm()
    }

    /// `ebb doctor` must fail, and name the remedy, from `damage` until `repair`.
    fn doctor_notices(&mut self, damage: &str, repair: &str, remedy: &str) -> Result<()> {
        let report = self.run(&format!("{damage}; ! ebb doctor"))?;
        let failure = report.split_once("FAIL").context("nothing failed")?.1;
        assert!(failure.contains(remedy), "{report}");
        self.run(repair).map(drop)
    }
}

const UPGRADE: &str = "dpkg-deb -R ebb_*.deb /tmp/next
    sed -i 's/^Version: .*/&+next/' /tmp/next/DEBIAN/control
    dpkg-deb -Znone -b /tmp/next /tmp/next.deb
    before=$(systemctl show -P MainPID ebb)
    apt-get install -y /tmp/next.deb
    [ $(systemctl show -P MainPID ebb) != $before ]";

#[test]
#[ignore = "takes many minutes under emulation; scripts/test-host runs it"]
fn a_domain_works_on_four_times_its_limit_through_a_restart_an_upgrade_and_a_managed_save()
-> Result<()> {
    require!(
        Need::Root,
        Need::Qemu,
        Need::Linux,
        Need::Program("mmdebstrap", "mmdebstrap")
    );
    let mut host = Host::boot()?;
    let checksum = host.run(&format!(
        "cp kernel initrd /var/lib/libvirt/boot
         head -c {DATA_MIB}M /dev/urandom > /tmp/data
         qemu-img convert -O qcow2 /tmp/data /var/lib/libvirt/images/db.qcow2
         mkfifo {CONSOLE}.in {CONSOLE}.out
         sleep infinity 3<>{CONSOLE}.in 4<>{CONSOLE}.out &
         virsh -q define db.xml >/dev/null
         md5sum < /tmp/data"
    ))?;
    let checksum = &checksum[..32];

    host.follow_manual("Put a domain under Ebb")?;
    let route = host.status()?.pin_check.map(|check| check.route);
    assert_eq!(route, Some(PinCheckRoute::Privileged));
    let pid = host.status()?.vms.pop().context("there is no VM")?.pid;
    let confinement = host.run(&format!("ps -o user:20=,label= {pid}"))?;
    assert!(
        confinement.starts_with("libvirt-qemu") && confinement.ends_with("(enforce)"),
        "{confinement}"
    );

    assert!(host.read_guest()?.ends_with("@ebb ready"));
    host.start_in_guest("dd if=/dev/vda of=/tmp/data bs=1M iflag=direct")?;
    assert!(host.read_guest()?.ends_with("status 0"));
    host.works_through("sleep 5; systemctl restart ebb", checksum)?;
    host.works_through(UPGRADE, checksum)?;
    let restored = host.works_through("sleep 5; virsh managedsave db; virsh start db", checksum)?;
    assert_ne!(restored.pid, pid);
    assert_eq!(
        host.run("dmesg | grep DENIED | grep -i -e ebb -e userfault -e pagemap || true")?,
        ""
    );

    host.run("virsh destroy db; ebb doctor")?;
    let rules = "/etc/apparmor.d/abstractions/libvirt-qemu.d/ebb";
    let drop_in = "/etc/systemd/system/ebb.service.d";
    host.doctor_notices(
        &format!("mv {rules} /tmp/rules"),
        &format!("mv /tmp/rules {rules}"),
        "AppArmor",
    )?;
    host.doctor_notices(
        "chmod 600 /dev/userfaultfd",
        "chmod 660 /dev/userfaultfd",
        "udevadm",
    )?;
    host.doctor_notices(
        "systemctl stop ebb",
        "systemctl start ebb",
        "systemctl start ebb",
    )?;
    host.doctor_notices(
        &format!(
            "mkdir {drop_in}; (echo [Service]; echo SystemCallFilter=~mbind) > {drop_in}/a.conf
             systemctl daemon-reload; systemctl restart ebb"
        ),
        &format!("rm -r {drop_in}"),
        "mbind",
    )?;
    host.follow_manual("Take a domain off Ebb")?;
    assert!(!host.run("virsh dumpxml db")?.to_lowercase().contains("ebb"));
    Ok(())
}

/// Starts a VM that no unit orders against the daemon, and that is slow to stop.
const SLOW_VM: &str = "echo 'sleep 20; ebb status' > /root/stop
    systemd-run -q -u vm -p ExecStop='/bin/sh -c \"sh /root/stop > /run/last-status\"' \
        ebb run --name db -- qemu-system-x86_64 -m 64 -nodefaults -display none
    until ebb status | grep -q paging; do sleep 1; done";

/// The shell ends early in a shutdown, so a unit that stops after the daemon answers in its place.
const POWER_OFF: &str = "echo 'cat /run/last-status; systemctl show -p Result ebb
        echo @ebb status 0' > /root/report
    systemd-run -q -r -p Before=ebb.service -p ExecStop='/bin/sh -c \"sh /root/report > /dev/ttyS0\"' true
    systemctl poweroff; sleep infinity";

#[test]
#[ignore = "takes minutes under emulation; scripts/test-host runs it"]
fn the_service_outlasts_a_typo_a_purge_and_the_last_vm_of_a_shutdown() -> Result<()> {
    require!(
        Need::Root,
        Need::Qemu,
        Need::Linux,
        Need::Program("mmdebstrap", "mmdebstrap")
    );
    let mut host = Host::boot()?;
    host.run("dpkg -i ebb_*.deb")?;
    host.run(SLOW_VM)?;

    host.run("echo 'rma = 1' >> /etc/ebb/ebb.toml; systemctl restart ebb")?;
    let status = host.status()?;
    assert_eq!(status.vms.len(), 1);
    let mut problems = status.problems.iter();
    assert!(problems.any(|it| it.kind == "configuration"), "{status:?}");

    let refusal = host.run("systemctl stop ebb; ! dpkg --purge ebb 2>&1")?;
    assert!(refusal.contains("still depend on the daemon"), "{refusal}");
    host.run("systemctl start ebb")?;

    let report = host.run(POWER_OFF)?;
    assert!(report.contains("paging"), "{report}");
    assert!(report.ends_with("Result=success"), "{report}");
    Ok(())
}
