//! Drives the KVM guest.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::Path;
use std::process::{self, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ebb_images::Accel;
use ebb_images::console::Console;
use ebb_images::kvm::{self, Command, DeviceCommand, Extent, Job, Reply, Report};

use super::action::{Answer, MARK};
use super::{Action, Ram, Span, TIMEOUT, vmm_pid};

/// The KVM guest, booted and waiting for commands.
pub struct KvmGuest {
    console: Console,
    pages: u64,
    timeout: Duration,
    /// Replies that came while an action's answer was awaited.
    early_replies: VecDeque<String>,
}

impl KvmGuest {
    /// The guest's image.
    pub fn elf() -> &'static Path {
        Path::new(kvm::BUILT_ELF)
    }

    /// QEMU running this guest. The caller adds the memory.
    pub fn qemu(accel: Accel, cpus: usize) -> process::Command {
        let mut command = super::qemu();
        command.args(kvm::qemu_args(Self::elf(), accel, cpus));
        command
    }

    /// The arguments that give it a disk for `save` and `load`, with these options of `-drive`.
    pub fn disk_args(image: &Path, options: &str) -> [String; 4] {
        let drive = format!(
            "if=none,id=disk,format=raw,file={},{options}",
            image.display()
        );
        ["-drive", &drive, "-device", kvm::DISK_DEVICE].map(String::from)
    }

    /// `ebb-test-vmm` running this guest.
    pub fn test_vmm(memory_mib: u64, cpus: usize) -> process::Command {
        let mut command = process::Command::new(crate::built_program("ebb-test-vmm"));
        command.arg(format!("--memory-mib={memory_mib}"));
        command.arg(format!("--cpus={cpus}"));
        command
    }

    /// Starts `command` and waits until the guest is ready.
    pub fn boot(command: process::Command) -> Result<Self> {
        let mut console = Console::spawn(command)?;
        let deadline = Instant::now() + TIMEOUT;
        let pages = loop {
            if let Ok(Reply::Ready { pages }) = console.read_line(deadline)?.parse() {
                break pages;
            }
        };
        Ok(Self::on(console, pages))
    }

    /// Drives a guest that has booted elsewhere, with an arena of `pages`, and was moved here.
    pub fn on(console: Console, pages: u64) -> Self {
        Self {
            console,
            pages,
            timeout: TIMEOUT,
            early_replies: VecDeque::new(),
        }
    }

    /// Starts `command`, a VMM that this guest is about to migrate to.
    pub fn destination(&self, command: process::Command) -> Result<Self> {
        Ok(Self {
            console: Console::spawn(command)?,
            early_replies: VecDeque::new(),
            ..*self
        })
    }

    /// The size of the arena: all RAM but about 6 MiB and 0.1%.
    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// Sets how long each later wait may take.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Runs `job`, and fails if the guest saw a wrong byte.
    pub fn run(&mut self, job: Job) -> Result<Report> {
        self.start(job)?;
        self.finish().with_context(|| format!("running `{job}`"))
    }

    /// Fills the whole arena, and returns the guest.
    pub fn filled(mut self, content: kvm::Content) -> Result<Self> {
        self.run(Job::fill(content)).map(|_| self)
    }

    /// Sends a command without waiting for its reply.
    pub fn start(&mut self, command: impl Into<Command>) -> Result<()> {
        Ok(self.console.send(&command.into().to_string())?)
    }

    /// Waits for the oldest unfinished job, and fails if the guest saw a wrong byte.
    pub fn finish(&mut self) -> Result<Report> {
        let report = self.report()?;
        ensure!(report.errors == 0, "the guest saw wrong bytes: {report}");
        Ok(report)
    }

    /// Waits for the oldest unfinished job, whatever it found.
    pub fn report(&mut self) -> Result<Report> {
        match self.reply()? {
            Reply::Done(report) => Ok(report),
            other => bail!("the guest answered `{other}`"),
        }
    }

    /// Waits for the next reply.
    pub fn reply(&mut self) -> Result<Reply> {
        let line = self.read_line()?;
        line.parse()
            .with_context(|| format!("the guest said `{line}`"))
    }

    pub(super) fn read_line(&mut self) -> Result<String> {
        match self.early_replies.pop_front() {
            Some(line) => Ok(line),
            None => Ok(self.console.read_line(Instant::now() + self.timeout)?),
        }
    }

    /// Has it make a request to its balloon or its virtio-mem device, and waits until that is done.
    pub fn drive(&mut self, command: DeviceCommand) -> Result<()> {
        self.console.send(&command.to_string())?;
        match self.reply()? {
            Reply::Ready { pages } => self.pages = pages,
            other => bail!("the guest answered `{command}` with `{other}`"),
        }
        Ok(())
    }

    /// Where a page of the arena is in guest-physical memory.
    pub fn locate(&mut self, page: u64) -> Result<Extent> {
        self.start(Command::Locate { page })?;
        match self.reply()? {
            Reply::Located(extent) => Ok(extent),
            other => bail!("the guest answered `{other}`"),
        }
    }

    /// Where these pages of the arena are, for an [`Action`]. The guest must have no job running.
    pub fn span(&mut self, pages: Range<u64>) -> Result<Span> {
        let extent = self.locate(pages.start)?;
        let count = pages.end - pages.start;
        ensure!(count <= extent.pages, "pages {pages:?} are not contiguous");
        Ok(Span {
            address: extent.address,
            bytes: count * kvm::PAGE_BYTES,
        })
    }

    /// Has `ebb-test-vmm` carry out an action, also while a job runs, and returns its [`Answer`].
    pub fn act(&mut self, action: Action) -> Result<u64> {
        let request = serde_json::to_string(&action)?;
        self.console.send(&format!("{MARK}{request}"))?;
        let deadline = Instant::now() + self.timeout;
        loop {
            let line = self.console.read_line(deadline)?;
            if let Some(answer) = line.strip_prefix(MARK) {
                let answer: Answer = serde_json::from_str(answer)?;
                return answer.map_err(|why| anyhow!("{action:?} failed: {why}"));
            }
            self.early_replies.push_back(line);
        }
    }

    /// Has the guest end its VMM, and returns the status of the process that was started.
    pub fn exit(mut self) -> Result<ExitStatus> {
        self.start(Command::Exit)?;
        Ok(self.console.wait(Instant::now() + self.timeout)?)
    }

    /// The VMM's process id.
    pub fn vmm_pid(&self) -> Result<u32> {
        vmm_pid(&self.console)
    }

    /// The guest's RAM.
    pub fn ram(&self) -> Result<Ram> {
        Ram::of(self.vmm_pid()?)
    }

    /// Waits until the VMM has printed `words`.
    pub fn wait_for_output(&mut self, words: &str) -> Result<()> {
        let has_said = || Ok(self.console.tail().contains(words));
        super::wait_until(&format!("the VMM says {words:?}"), has_said)
    }

    /// The process that was started, and its output.
    pub fn console(&mut self) -> &mut Console {
        &mut self.console
    }
}
