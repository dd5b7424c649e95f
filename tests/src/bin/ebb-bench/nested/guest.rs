//! A Linux guest inside the emulated host, driven through two of the host's pipes.

use std::fs;

use anyhow::{Context, Result, ensure};
use ebb_images::linux::{Image, Initramfs, Series};
use ebb_images::{Accel, QEMU};
use ebb_tests::emulated_host::EmulatedHost;

const LINUX_LOADER: &str = "/usr/share/qemu/linuxboot_dma.bin";
/// Shorter than the wait for the host, so that a guest that hangs can be looked at.
const TIMEOUT_SECONDS: u64 = 160;
const RETRIES: u32 = 2;
const SILENCE: &str = "it did not answer in time";
const DESCRIBE_HOST: &str = r"tail /tmp/log; dmesg | tail -n 5; top -bn1 | head -n 12 | cut -c -100
    timeout 10 ebb status --json 2>/dev/null | tr -d ' \n'";

/// The files of a host that can run `image`, and the command that boots it there.
pub fn host_files(image: &Image, guest_mib: u64) -> Result<(Initramfs, String)> {
    let mut files = EmulatedHost::with_qemu(EmulatedHost::files(Series::V6_12Full)?)?
        .module("zstd")?
        .file(LINUX_LOADER, fs::read(LINUX_LOADER)?);
    let mut qemu = format!("{QEMU} -m {guest_mib} -L /usr/share/qemu -bios qboot.rom");
    for word in image.qemu_args(Accel::Kvm, 1) {
        let word = word.to_str().context("a path is not UTF-8")?;
        if word.starts_with('/') {
            let copy = format!("/guest{word}");
            qemu += &format!(" '{copy}'");
            files = files.file(copy, fs::read(word)?);
        } else {
            qemu += &format!(" '{word}'");
        }
    }
    Ok((files, qemu))
}

#[derive(Clone, Copy)]
pub struct NestedGuest {
    number: usize,
}

impl NestedGuest {
    /// Runs a script that ends in QEMU, and does not wait for the guest.
    pub fn start(host: &mut EmulatedHost, number: usize, script: &str) -> Result<Self> {
        // The subshell outlives QEMU, so that the pipe keeps its last words.
        host.run(&format!(
            "cd /tmp; mkfifo in{number} out{number}; exec 3<>in{number} 4<>out{number}
             ({script} <&3; echo @ebb ended; sleep 100000) >&4 2>>log &"
        ))?;
        Ok(Self { number })
    }

    /// Types one line, with no single quotes, on the guest's console.
    pub fn type_line(self, host: &mut EmulatedHost, line: &str) -> Result<()> {
        host.run(&format!("echo '{line}' > /tmp/in{}", self.number))
            .map(drop)
    }

    /// Runs such a line in the guest's shell.
    pub fn run(self, host: &mut EmulatedHost, script: &str) -> Result<()> {
        self.type_line(host, script)?;
        self.expect(host, "status 0")
            .with_context(|| format!("running `{script}`"))
    }

    /// Waits for the guest's next line that starts with `@ebb`, which must go on with `mark`.
    pub fn expect(self, host: &mut EmulatedHost, mark: &str) -> Result<()> {
        // The prefix is taken off, since the host's own shell uses the same.
        let script = format!(
            "while read -t {TIMEOUT_SECONDS} -r line; do
                 echo \"${{line#@ebb }}\"; case $line in @ebb*) exit; esac
             done < /tmp/out{}; echo {SILENCE}",
            self.number
        );
        let mut said = host.run(&script)?;
        for _ in 0..RETRIES {
            if said.ends_with(SILENCE) {
                said = host.run(&script)?;
            }
        }
        ensure!(
            said.ends_with(mark),
            "guest {} said: {said}\n{}",
            self.number,
            host.run(DESCRIBE_HOST)?
        );
        Ok(())
    }
}
