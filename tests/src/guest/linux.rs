//! Drives the Linux guest.

use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ebb_images::Accel;
use ebb_images::console::Console;
use ebb_images::linux::{Image, Initramfs, Kernel, Output, Series, Shell};

use super::{Ram, TIMEOUT, vmm_pid};

/// The Linux guest, booted and waiting for shell commands.
pub struct LinuxGuest {
    shell: Shell,
    timeout: Duration,
}

impl LinuxGuest {
    /// An initramfs for the default kernel, to add programs and modules to.
    pub fn initramfs() -> Result<Initramfs> {
        Ok(Initramfs::new(&Kernel::fetch(Series::default())?)?)
    }

    /// QEMU running `image`, emulated so that it boots anywhere. The caller adds the memory.
    pub fn qemu(image: &Image, cpus: usize) -> Command {
        let mut command = super::qemu();
        let args = image.qemu_args(Accel::Tcg, cpus);
        command.args(if cpus > 1 {
            super::on_one_thread(args)
        } else {
            args
        });
        command
    }

    /// Starts `command` and waits until the guest is ready.
    pub fn boot(command: Command) -> Result<Self> {
        Self::boot_within(command, TIMEOUT)
    }

    /// The same, with this timeout for the boot and for each later wait.
    pub fn boot_within(command: Command, timeout: Duration) -> Result<Self> {
        let shell = Shell::boot(command, Instant::now() + timeout)?;
        Ok(Self { shell, timeout })
    }

    /// Sets how long each later wait may take.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Runs a script and returns its output, trimmed. Fails if the script does.
    pub fn run(&mut self, script: &str) -> Result<String> {
        self.start(script)?;
        self.finish().with_context(|| format!("running `{script}`"))
    }

    /// Starts a script without waiting for it.
    pub fn start(&mut self, script: &str) -> Result<()> {
        Ok(self.shell.start(script)?)
    }

    /// Waits for the oldest unfinished script, as [`LinuxGuest::run`] does.
    pub fn finish(&mut self) -> Result<String> {
        let Output { status, text } = self.output()?;
        ensure!(status == 0, "status {status} in the guest:\n{text}");
        Ok(text.trim().to_owned())
    }

    /// Waits for the oldest unfinished script, however it ends.
    pub fn output(&mut self) -> Result<Output> {
        Ok(self.shell.finish(Instant::now() + self.timeout)?)
    }

    /// Turns the guest off, and returns the status of the process that was started.
    pub fn exit(self) -> Result<ExitStatus> {
        Ok(self.shell.power_off(Instant::now() + self.timeout)?)
    }

    /// The VMM's process id.
    pub fn vmm_pid(&self) -> Result<u32> {
        vmm_pid(self.console())
    }

    /// The guest's RAM.
    pub fn ram(&self) -> Result<Ram> {
        Ram::of(self.vmm_pid()?)
    }

    /// The process that was started, and its output.
    pub fn console(&self) -> &Console {
        self.shell.console()
    }
}
