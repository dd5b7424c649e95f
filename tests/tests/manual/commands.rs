//! Follows each page from top to bottom, as a reader would, on a host of its own.
//!
//! A command is typed exactly as it is printed, and a configuration example replaces
//! `/etc/ebb/ebb.toml`. [`TREATMENTS`] must know every command, so none is skipped by accident.

use std::sync::Mutex;
use std::thread;

use anyhow::{Context, Result, ensure};
use ebb_protocol::control::VmState;
use ebb_tests::needs::{Need, REDIS};
use ebb_tests::require;

use crate::host::Host;
use crate::page::{Example, Page, repository};

/// How many pages are followed at once.
const READERS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
enum Treatment {
    /// It must succeed.
    Run,
    /// It is an `ebb` command that cannot work here, so only its arguments must be accepted.
    Parse,
    /// It is a script of this repository that builds or installs, so it must only exist.
    Find,
    /// It is another program, which would change the machine or belongs in the guest.
    Skip,
}

/// The first entry that a command starts with applies. A leading `sudo` does not count.
const TREATMENTS: [(&str, Treatment); 15] = [
    // `operate/top.rs` gives it a terminal.
    ("ebb top", Treatment::Parse),
    // `debian/main.rs` runs these blocks on a host with libvirt.
    ("ebb libvirt ", Treatment::Parse),
    ("ebb ", Treatment::Run),
    ("cat > ", Treatment::Run),
    ("curl -s http://127.0.0.1:", Treatment::Run),
    ("mkdir -p ", Treatment::Run),
    ("qemu-system-x86_64 ", Treatment::Run),
    ("systemctl ", Treatment::Run),
    ("until [ -S ", Treatment::Run),
    ("scripts/", Treatment::Find),
    ("apt ", Treatment::Skip),
    ("cargo ", Treatment::Skip),
    ("mkswap ", Treatment::Skip),
    ("swapon ", Treatment::Skip),
    ("virsh ", Treatment::Skip),
];

fn treatment(command: &str) -> Result<Treatment> {
    // Debian does not package it, and the example boots a Linux of the reader's.
    if command.contains(" cloud-hypervisor --") {
        return Ok(Treatment::Parse);
    }
    let command = command.trim_start_matches("sudo ");
    let found = TREATMENTS.iter().find(|it| command.starts_with(it.0));
    let found = found.with_context(|| format!("add `{command}` to TREATMENTS"))?;
    Ok(found.1)
}

/// The pages that take a VM named `db` for granted.
const PAGES_WITH_A_VM: [&str; 9] = [
    "docs/how-to/density.md",
    "docs/how-to/install.md",
    "docs/how-to/monitoring.md",
    "docs/how-to/qos.md",
    "docs/how-to/simulate.md",
    "docs/how-to/sizing.md",
    "docs/how-to/tiers.md",
    "docs/how-to/troubleshooting.md",
    "docs/reference/configuration.md",
];

/// Its limit is less than its guest uses, so it pages all the time.
const START_VM: &str = "ebb run --name db --limit 6M -- qemu-system-x86_64 -enable-kvm -m 64M -display none -daemonize";

const REDIS_URL: &str = "redis://127.0.0.1:6379";
const START_REDIS: &str = "redis-server --bind 127.0.0.1 --save '' --daemonize yes
    until redis-cli ping; do sleep 0.01; done";

const VIRTIOFSD: &str = "/usr/lib/qemu/virtiofsd";

#[test]
fn every_command_is_known_and_every_script_exists() -> Result<()> {
    for page in Page::all()? {
        for command in page.commands() {
            if treatment(command).context(page.name.clone())? == Treatment::Find {
                let script = command.split(' ').next().unwrap_or_default();
                assert!(repository(script).is_file(), "{}: {script}", page.name);
            }
        }
    }
    Ok(())
}

#[test]
fn every_page_can_be_followed_while_guests_check_their_memory() -> Result<()> {
    require!(
        Need::Mounts,
        Need::Kvm,
        Need::Qemu,
        REDIS,
        Need::Program(VIRTIOFSD, "virtiofsd"),
        Need::Program("busybox", "busybox-static"),
        Need::Program("curl", "curl"),
    );
    let mut pages = Page::all()?;
    pages.retain(|page| page.commands().any(|command| command.contains("ebb ")));
    let pages = Mutex::new(pages);
    let next_page = || pages.lock().expect("no reader panics here").pop();
    let read = || -> Result<()> {
        while let Some(page) = next_page() {
            follow(&page).context(page.name)?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let readers = [(); READERS].map(|()| scope.spawn(read));
        let mut outcomes = readers.into_iter().map(|reader| reader.join());
        outcomes.try_for_each(|outcome| outcome.expect("a reader has panicked"))
    })
}

fn follow(page: &Page) -> Result<()> {
    let mut host = Host::boot()?;
    if PAGES_WITH_A_VM.contains(&page.name.as_str()) {
        run(&mut host, START_VM)?;
    }
    if page.commands().any(|command| command.contains(REDIS_URL)) {
        host.run(START_REDIS)?;
    }
    for example in &page.examples {
        match example {
            Example::Command(command) => match treatment(command)? {
                Treatment::Run => run(&mut host, command)?,
                Treatment::Parse => host.parse(command)?,
                Treatment::Find | Treatment::Skip => {}
            },
            Example::Config(text) => host.configure(text)?,
            Example::Json(_) => {}
        }
    }
    Ok(())
}

/// A VMM that runs unpaged or held succeeds too, so a command that adds a VM must show in the status.
fn run(host: &mut Host, command: &str) -> Result<()> {
    let adds_a_vm = command.contains("ebb attach ")
        || (command.contains("ebb run ") && command.contains("qemu-system"));
    if !adds_a_vm {
        return host.run(command).map(drop);
    }
    let before = host.status()?.vms.len();
    host.run(command)?;
    let vms = host.status()?.vms;
    let paged = vms.iter().filter(|vm| vm.state == VmState::Paging);
    ensure!(
        paged.count() == before + 1,
        "`{command}` has not added a paged VM: {vms:#?}"
    );
    Ok(())
}
