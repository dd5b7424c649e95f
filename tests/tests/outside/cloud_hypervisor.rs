//! cloud-hypervisor itself, with its seccomp filters on.

use std::path::PathBuf;

use anyhow::Result;
use ebb_images::console::Console;
use ebb_images::kvm::Reply;
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::{KvmGuest, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::paged::mibs;
use ebb_tests::{MIB, require};

use crate::adoption::adopt_and_release;
use crate::*;

const TERMINAL: Need = Need::Program("script", "bsdutils");
const LIMIT: [&str; 2] = ["--limit", "12M"];
const MAX_RESIDENT_BYTES: u64 = 16 * MIB;

/// One cloud-hypervisor, by its API socket.
struct Vmm {
    socket: PathBuf,
    log: PathBuf,
    name: &'static str,
    seccomp: &'static str,
}

impl Vmm {
    fn new(daemon: &Daemon, name: &'static str) -> Self {
        Self {
            socket: daemon.path(&format!("{name}.sock")),
            log: daemon.path("log"),
            name,
            seccomp: "true",
        }
    }

    fn empty(&self) -> Command {
        let mut command = Command::new("cloud-hypervisor");
        command
            .args(["--seccomp", self.seccomp, "--api-socket"])
            .arg(&self.socket);
        command
    }

    fn with_guest(&self, memory: &str) -> Command {
        let mut command = self.empty();
        command.args("--cpus boot=2 --serial tty --console off".split(' '));
        command
            .args(memory.split(' '))
            .arg("--kernel")
            .arg(KvmGuest::elf());
        command
    }

    fn paged(&self, daemon: &Daemon, vmm: &Command) -> Command {
        daemon.run(&[["--name", self.name], LIMIT].concat(), vmm)
    }

    /// cloud-hypervisor takes serial input only from a terminal.
    fn on_terminal(&self, command: &Command) -> Command {
        let words = [command.get_program()]
            .into_iter()
            .chain(command.get_args());
        let words: Vec<_> = words.map(|word| format!("'{}'", word.display())).collect();
        let (words, log) = (words.join(" "), self.log.display());
        let mut script = Command::new("script");
        script
            .arg("-qec")
            .arg(format!("stty raw -echo; exec {words} 2>>'{log}'"));
        script.arg("/dev/null").env("SHELL", "/bin/sh");
        script
    }

    fn boot(&self, daemon: &Daemon, memory: &str) -> Result<KvmGuest> {
        KvmGuest::boot(self.on_terminal(&self.paged(daemon, &self.with_guest(memory))))
    }

    /// Starts it with no VM, to take over a guest with an arena of `pages`.
    fn await_guest(&self, command: &Command, pages: u64) -> Result<KvmGuest> {
        let console = Console::spawn(self.on_terminal(command))?;
        wait_until("its API answers", || Ok(self.remote(&["ping"]).is_ok()))?;
        Ok(KvmGuest::on(console, pages))
    }

    fn remote_command(&self, words: &[&str]) -> Command {
        let mut remote = Command::new("ch-remote");
        remote.arg("--api-socket").arg(&self.socket).args(words);
        remote
    }

    fn remote(&self, words: &[&str]) -> Result<String> {
        succeed(&mut self.remote_command(words))
    }
}

fn is_paged_whole(guest: &mut KvmGuest) -> Result<()> {
    guest.run(SWEEP.cpus(2).write_percent(20))?;
    let resident = guest.ram()?.allocated_bytes()?;
    ensure!(
        resident <= MAX_RESIDENT_BYTES,
        "{resident} bytes are resident"
    );
    Ok(())
}

fn reboot(vmm: &Vmm, guest: &mut KvmGuest) -> Result<u64> {
    vmm.remote(&["reboot"])?;
    match guest.reply()? {
        Reply::Ready { pages } => Ok(pages),
        other => anyhow::bail!("the guest said `{other}`"),
    }
}

#[test]
fn a_guest_is_whole_under_a_quarter_of_its_working_set_and_outlives_the_daemon() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let mut daemon = daemon()?;
    let mut guest = Vmm::new(&daemon, NAME).boot(&daemon, "--memory size=64M")?;
    guest.run(FILL.cpus(2))?;
    is_paged_whole(&mut guest)?;
    guest.start(SWEEP)?;
    daemon.restart()?;
    kill_agent(&guest, Role::Worker)?;
    guest.finish()?;
    is_paged_whole(&mut guest)?;
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn zones_are_paged_above_3_gib_too() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let zones = "--memory size=0 --memory-zone id=a,size=32M id=b,size=4G";
    let mut guest = Vmm::new(&daemon, NAME).boot(&daemon, zones)?;
    assert_eq!(daemon.vm(NAME)?.size_bytes, (4096 + 32) * MIB);
    let top = guest.pages() - mibs(0..16).end..guest.pages();
    assert!(guest.locate(top.start)?.address > 4096 * MIB);
    for job in [FILL, SWEEP] {
        guest.run(job.pages(mibs(16..40)))?;
        guest.run(job.pages(top.clone()))?;
        evict(&daemon, NAME, &guest)?;
    }
    Ok(())
}

#[test]
fn hot_plugged_memory_is_paged_and_so_is_a_rebooted_guest() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let vmm = Vmm::new(&daemon, NAME);
    let mut guest = vmm.boot(&daemon, "--memory size=32M,hotplug_size=256M")?;
    guest.run(FILL)?;
    vmm.remote(&["resize", "--memory", "160M"])?;
    assert_eq!(daemon.vm(NAME)?.size_bytes, 160 * MIB);
    is_paged_whole(&mut guest)?;

    assert!(reboot(&vmm, &mut guest)? > mibs(0..128).end);
    assert!(daemon.vm(NAME)?.stored_bytes.ssd < 4 * MIB);
    guest.run(FILL.pages(mibs(0..32)))?;
    evict(&daemon, NAME, &guest)?;
    guest.run(SWEEP.pages(mibs(0..32))).map(drop)
}

#[test]
fn a_vm_is_paged_whether_or_not_its_disks_are_direct() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let vmm = Vmm::new(&daemon, NAME);
    let mut guest = vmm.boot(&daemon, "--memory size=32M")?;
    for direct in ["off", "on"] {
        let disk = daemon.path(direct);
        fs::File::create(&disk)?.set_len(MIB)?;
        let disk = format!("path={},direct={direct},image_type=raw", disk.display());
        vmm.remote(&["add-disk", &disk])?;
        guest.run(FILL)?;
        evict(&daemon, NAME, &guest)?;
    }
    guest.run(SWEEP).map(drop)
}

#[test]
fn a_snapshot_of_an_evicted_guest_is_whole() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    let daemon = daemon()?;
    let (source, copy) = (Vmm::new(&daemon, NAME), Vmm::new(&daemon, "copy"));
    let mut guest = source.boot(&daemon, "--memory size=48M")?;
    guest.run(FILL)?;
    source.remote(&["pause"])?;
    evict(&daemon, NAME, &guest)?;
    fs::create_dir(daemon.path("snapshot"))?;
    let url = format!("file://{}", daemon.path("snapshot").display());
    source.remote(&["snapshot", &url])?;
    assert!(guest.ram()?.allocated_bytes()? <= MAX_RESIDENT_BYTES);

    let mut guest = copy.await_guest(&copy.paged(&daemon, &copy.empty()), guest.pages())?;
    copy.remote(&["restore", &format!("source_url={url}")])?;
    copy.remote(&["resume"])?;
    is_paged_whole(&mut guest)
}

#[test]
fn a_migrated_guest_is_whole_whether_copied_or_handed_over() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL);
    for local in ["off", "on"] {
        let daemon = daemon()?;
        let (mut source, successor) = (Vmm::new(&daemon, NAME), Vmm::new(&daemon, "heir"));
        // A build of version 53 on glibc breaks its own filter as it sends, with or without Ebb.
        source.seccomp = "log";
        let mut guest = source.boot(&daemon, "--memory size=32M")?;
        guest.run(FILL)?;
        evict(&daemon, NAME, &guest)?;

        let mut moved =
            successor.await_guest(&successor.paged(&daemon, &successor.empty()), guest.pages())?;
        let channel = daemon.path("migration");
        let url = format!("unix:{}", channel.display());
        let mut receiver = successor
            .remote_command(&["receive-migration", &format!("receiver_url={url}")])
            .spawn()?;
        wait_until("the heir listens", || Ok(channel.exists()))?;
        source.remote(&[
            "send-migration",
            &format!("destination_url={url},local={local}"),
        ])?;
        assert!(receiver.wait()?.success());
        moved.run(SWEEP)?;
        assert_eq!(daemon.vm("heir").is_ok(), local == "off");
    }
    Ok(())
}

#[test]
fn a_running_one_is_adopted_rebooted_and_released() -> Result<()> {
    require!(Need::Kvm, Need::CloudHypervisor, TERMINAL, Need::Root);
    let mut daemon = daemon()?;
    let vmm = Vmm::new(&daemon, NAME);
    let mut guest =
        KvmGuest::boot(vmm.on_terminal(&vmm.with_guest("--memory size=32M,shared=on")))?;
    guest.run(FILL)?;
    adopt_and_release(&mut daemon, &mut guest)?;

    succeed(&mut attach(
        &daemon,
        &guest,
        &[["--name", NAME], LIMIT].concat(),
    )?)?;
    reboot(&vmm, &mut guest)?;
    guest.run(FILL)?;
    is_paged_whole(&mut guest)?;
    assert!(guest.exit()?.success());
    Ok(())
}

#[test]
fn huge_pages_are_refused_before_it_starts() -> Result<()> {
    require!(Need::CloudHypervisor);
    let daemon = daemon()?;
    let vmm = Vmm::new(&daemon, NAME).with_guest("--memory size=32M,hugepages=on");
    assert!(complaint(&mut daemon.run(&[], &vmm))?.contains("remove `hugepages`"));
    Ok(())
}
