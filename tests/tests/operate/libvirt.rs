//! A libvirt domain under Ebb, through the package's emulator wrapper.
//!
//! This is the real QEMU driver, embedded in `virsh`, with all of its files in one folder.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, bail, ensure};
use ebb_images::kvm::{self, Content, Job, Reply, Workload};
use ebb_protocol::Class;
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::{KvmGuest, Ram, TIMEOUT, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::{MIB, require};

use crate::GUEST_MIB;
use crate::package::{DPKG, Unpacked};

const VIRSH: Need = Need::Program("virsh", "libvirt-clients");

const DOMAIN: &str = "db";

const QEMU_CONF: &str = r#"
user = "root"
group = "root"
dynamic_ownership = 0
security_driver = "none"
stdio_handler = "file"
cgroup_controllers = []
namespaces = []
"#;

struct Libvirt {
    root: PathBuf,
}

impl Libvirt {
    fn new(root: PathBuf) -> Result<Self> {
        fs::create_dir_all(root.join("etc"))?;
        fs::write(root.join("etc/qemu.conf"), QEMU_CONF)?;
        Ok(Self { root })
    }

    fn path(&self, name: &str) -> String {
        self.root.join(name).display().to_string()
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--mount", "--propagation=private"]);
        command.args(["sh", "-c", include_str!("isolate.sh"), "sh"]);
        command.args(["virsh", "--connect"]);
        command.arg(format!("qemu:///embed?root={}", self.root.display()));
        command.args(words);
        command
    }

    fn virsh(&self, words: &[&str]) -> Result<String> {
        succeed(&mut self.command(words))
    }

    fn xml(&self, package: &Unpacked, daemon: &Daemon) -> String {
        format!(
            include_str!("domain.xml"),
            name = DOMAIN,
            mib = GUEST_MIB,
            kernel = KvmGuest::elf().display(),
            emulator = package.path("usr/bin/ebb-qemu").display(),
            serial = self.path("serial"),
            socket = daemon.socket().display(),
        )
    }

    fn define(&self, xml: &str) -> Result<()> {
        fs::write(self.path("domain.xml"), xml)?;
        self.virsh(&["define", &self.path("domain.xml")]).map(drop)
    }
}

impl Drop for Libvirt {
    fn drop(&mut self) {
        let _ = self.virsh(&["destroy", DOMAIN]);
    }
}

/// The guest's serial port.
struct Serial(BufReader<UnixStream>);

impl Serial {
    fn connect(libvirt: &Libvirt) -> Result<Self> {
        let stream = UnixStream::connect(libvirt.path("serial"))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        Ok(Self(BufReader::new(stream)))
    }

    fn reply(&mut self) -> Result<Reply> {
        loop {
            let mut line = String::new();
            ensure!(self.0.read_line(&mut line)? > 0, "the guest has ended");
            if let Ok(reply) = line.trim().parse() {
                return Ok(reply);
            }
        }
    }

    fn run(&mut self, job: Job) -> Result<()> {
        writeln!(self.0.get_mut(), "{}", kvm::Command::from(job))?;
        match self.reply()? {
            Reply::Done(report) if report.errors == 0 && report.ops > 0 => Ok(()),
            other => bail!("the guest answered `{other}`"),
        }
    }
}

fn is_paged_as_its_xml_says(daemon: &Daemon) -> Result<()> {
    let vm = daemon.vm(DOMAIN)?;
    assert_eq!(
        (vm.class, vm.limit_bytes, vm.weight),
        (Class::Lc, 8 * MIB, 7)
    );
    assert_eq!((vm.min_bytes, vm.max_stall_ratio), (MIB, None));
    assert!(vm.stored_bytes.ssd > 8 * MIB);
    let ram = Ram::of(vm.pid)?;
    ram.wait_until_within(8 * MIB)
}

fn is_gone(daemon: &Daemon) -> Result<()> {
    wait_until("the VM is gone", || Ok(daemon.status()?.vms.is_empty()))
}

#[test]
fn a_domain_keeps_its_memory_through_its_whole_life() -> Result<()> {
    require!(Need::Root, Need::Qemu, VIRSH, DPKG);
    let (package, mut daemon) = (Unpacked::new()?, Daemon::new(&["--pool", "0"])?);
    let libvirt = Libvirt::new(daemon.path("libvirt"))?;
    libvirt.define(&libvirt.xml(&package, &daemon))?;
    // virsh quotes the domain's log only if init has reaped the emulator by then.
    complaint(&mut libvirt.command(&["start", DOMAIN]))?;
    let log = fs::read_to_string(libvirt.path(&format!("log/qemu/{DOMAIN}.log")))?;
    assert!(log.contains("no daemon answers"), "{log}");

    daemon.add_disk("--ssd", "ssd", "256M");
    daemon.start()?;
    libvirt.virsh(&["start", "--paused", DOMAIN])?;
    let mut serial = Serial::connect(&libvirt)?;
    libvirt.virsh(&["resume", DOMAIN])?;
    assert!(matches!(serial.reply()?, Reply::Ready { .. }));
    serial.run(Job::fill(Content::Random))?;
    is_paged_as_its_xml_says(&daemon)?;

    libvirt.virsh(&["suspend", DOMAIN])?;
    daemon.ebb(&["reclaim", DOMAIN])?;
    libvirt.virsh(&["resume", DOMAIN])?;
    serial.run(Job::new(Workload::Sweep).write_percent(50))?;

    libvirt.virsh(&["save", DOMAIN, &libvirt.path("saved")])?;
    is_gone(&daemon)?;
    libvirt.virsh(&["restore", &libvirt.path("saved")])?;
    is_paged_as_its_xml_says(&daemon)?;
    Serial::connect(&libvirt)?.run(Job::new(Workload::Sweep))?;

    // Each virsh first reconnects to QEMU. `destroy` would race with that, and `dommemstat` waits for it.
    libvirt.virsh(&[&format!("dommemstat {DOMAIN}; destroy {DOMAIN}")])?;
    is_gone(&daemon)
}

#[test]
fn an_empty_virtio_mem_device_adds_nothing_to_a_domains_limit() -> Result<()> {
    require!(Need::Root, Need::Qemu, VIRSH, DPKG);
    let (package, daemon) = (Unpacked::new()?, Daemon::with_ssd(&["--pool", "0"])?);
    let libvirt = Libvirt::new(daemon.path("libvirt"))?;
    let with_device = format!(
        "<maxMemory slots='2' unit='GiB'>8</maxMemory>
         <features><acpi/></features>
         <cpu><numa><cell id='0' cpus='0' memory='{GUEST_MIB}' unit='MiB'/></numa></cpu>
         <devices>
           <memory model='virtio-mem'><target>
             <size unit='GiB'>4</size><node>0</node><block unit='MiB'>2</block><requested>0</requested>
           </target></memory>"
    );
    let xml = libvirt.xml(&package, &daemon);
    libvirt.define(&xml.replace("<devices>", &with_device))?;
    libvirt.virsh(&["start", "--paused", DOMAIN])?;
    let mut serial = Serial::connect(&libvirt)?;
    libvirt.virsh(&["resume", DOMAIN])?;
    assert!(matches!(serial.reply()?, Reply::Ready { .. }));
    serial.run(Job::fill(Content::Random))?;
    is_paged_as_its_xml_says(&daemon)
}
