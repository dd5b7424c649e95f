//! A whole Linux host under emulation, for what must not be done to the real one: other kernels,
//! kernel settings, cgroups, swap and running out of memory.
//!
//! It carries `ebb` and `ebb-test-vmm`, and has KVM through QEMU's emulation of AMD's SVM. Its counts
//! are valid, and its times are not.

use std::fs::{self, File};
use std::path::Path;
use std::process;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ebb_images::kvm::{self, Command, Job, Reply};
use ebb_images::linux::{Initramfs, KERNEL_ARGS, Kernel, Series};
use ebb_images::{Accel, QEMU};
use ebb_protocol::control::{Status, VmStatus};
use tempfile::TempDir;

use crate::built_program;
use crate::daemon::disk_folder;
use crate::guest::action::{Answer, MARK};
use crate::guest::{self, Action, LinuxGuest};

/// The host's empty disk, for swap.
pub const DISK: &str = "/dev/vda";

/// Where its cgroup v2 tree is, with the memory controller on.
pub const CGROUPS: &str = "/sys/fs/cgroup";

/// Shorter than the wait for the host, so that a guest that hangs can be looked at.
const GUEST_TIMEOUT: Duration = Duration::from_secs(160);

/// Prints the log, where in the kernel each thread of the daemon and the VMM is, and then the status,
/// which may hang too.
const DESCRIBE_HANG: &str = r"tail /tmp/log
    for task in /proc/[0-9]*/task/*; do
        case $(cat $task/../../comm) in ebb*|qemu*)
            echo $(cut -d ' ' -f 1-3,14,15 $task/stat; cut -d ' ' -f 2 $task/stack | head -n 6)
        esac
    done 2>/dev/null
    ebb status --json | tr -d ' \n'; echo";

const DISK_BYTES: u64 = 1 << 30;
const SOCKET: &str = "/dev/shm/ebb.sock";

/// Where Debian's QEMU keeps what it loads to run the KVM guest.
const QEMU_FILES: [&str; 3] = [
    "/usr/share/qemu/qboot.rom",
    "/usr/share/qemu/pvh.bin",
    "/usr/share/qemu/kvmvapic.bin",
];

/// Where [`EmulatedHost::with_qemu`] puts the KVM guest.
pub const GUEST_ELF: &str = "/kvm-guest.elf";

/// The command that runs that guest in that QEMU. The caller adds the memory.
pub const QEMU_COMMAND: &str = "qemu-system-x86_64 -accel kvm -cpu host -nodefaults -no-reboot -display none \
    -serial stdio -L /usr/share/qemu -bios qboot.rom -kernel /kvm-guest.elf";

/// What the host is booted on.
#[derive(Clone, Copy)]
pub struct Machine<'a> {
    /// Its RAM.
    pub memory_mib: u64,
    /// The size of its [`DISK`].
    pub disk_bytes: u64,
    /// More words for its QEMU.
    pub hardware: &'a str,
    /// More words for its kernel.
    pub kernel: &'a str,
}

/// The host, booted. It runs one daemon and one VM at a time.
pub struct EmulatedHost {
    linux: LinuxGuest,
    disk_bytes: u64,
    _disk: TempDir,
}

impl EmulatedHost {
    /// The host's files, to add more to. They take about 50 MiB of its RAM. For zswap, take
    /// [`Series::V6_1Full`] or [`Series::V6_12Full`].
    pub fn files(series: Series) -> Result<Initramfs> {
        let mut files = Initramfs::new(&Kernel::fetch(series)?)?;
        let folder = TempDir::new()?;
        for program in ["ebb", "ebb-test-vmm"] {
            // With their debug information, the programs do not fit a small host.
            let (mut strip, copy) = (process::Command::new("strip"), folder.path().join(program));
            strip.args(["--strip-debug", "-o"]).arg(&copy);
            let status = strip.arg(built_program(program)).status();
            ensure!(status.context("cannot run strip, of binutils")?.success());
            files = files.program(&copy.to_string_lossy())?;
        }
        Ok(files.virtio("virtio_blk")?.module("kvm_amd")?)
    }

    /// Adds QEMU, and the KVM guest as [`GUEST_ELF`].
    pub fn with_qemu(mut files: Initramfs) -> Result<Initramfs> {
        for path in QEMU_FILES.map(Path::new) {
            let content = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
            files = files.file(path, content);
        }
        Ok(files.program(QEMU)?.file(GUEST_ELF, kvm::ELF))
    }

    /// Boots it, with a [`DISK`] of 1 GiB that takes discards.
    pub fn boot(files: Initramfs, memory_mib: u64) -> Result<Self> {
        Self::boot_with(files, memory_mib, "", "")
    }

    /// The same, with NUMA balancing between two nodes of one CPU and 320 MiB each.
    pub fn boot_with_two_nodes(files: Initramfs) -> Result<Self> {
        let hardware = "-smp 2 -object memory-backend-ram,id=a,size=320M -object memory-backend-ram,id=b,size=320M \
            -numa node,memdev=a,cpus=0 -numa node,memdev=b,cpus=1";
        Self::boot_with(files, 640, hardware, "numa_balancing=enable")
    }

    /// Boots it with more words for its QEMU and for its kernel.
    pub fn boot_with(
        files: Initramfs,
        memory_mib: u64,
        hardware: &str,
        kernel: &str,
    ) -> Result<Self> {
        let machine = Machine {
            memory_mib,
            disk_bytes: DISK_BYTES,
            hardware,
            kernel,
        };
        Self::boot_on(files, machine)
    }

    /// The same, with a disk of any size.
    pub fn boot_on(files: Initramfs, machine: Machine) -> Result<Self> {
        let Machine {
            memory_mib,
            disk_bytes,
            hardware,
            kernel,
        } = machine;
        let (image, folder) = (files.build()?, disk_folder()?);
        let disk = folder.path().join("disk");
        File::create(&disk)?.set_len(disk_bytes)?;
        let mut qemu = guest::qemu();
        qemu.args(guest::on_one_thread(image.qemu_args(Accel::Tcg, 1)));
        qemu.args(["-cpu", "qemu64,+svm,+npt", "-m", &memory_mib.to_string()]);
        qemu.args(hardware.split_whitespace());
        qemu.args(["-append", &format!("{KERNEL_ARGS} {kernel}")]);
        let options = "if=virtio,format=raw,cache=unsafe,discard=unmap";
        qemu.args(["-drive", &format!("file={},{options}", disk.display())]);
        let mut linux = LinuxGuest::boot(qemu)?;
        linux.run(&format!(
            "set -e; mkdir /dev/shm; mount -t tmpfs shm /dev/shm; mount -t cgroup2 none {CGROUPS}
             echo +memory > {CGROUPS}/cgroup.subtree_control"
        ))?;
        Ok(Self {
            linux,
            disk_bytes,
            _disk: folder,
        })
    }

    /// Runs a script, in which `ebb` reaches the daemon, and returns its output. Fails if it does.
    pub fn run(&mut self, script: &str) -> Result<String> {
        self.linux
            .run(&format!("export EBB_SOCKET={SOCKET}; {script}"))
    }

    /// The number after `key` in a file such as `/proc/vmstat` or a cgroup's `memory.stat`.
    pub fn count(&mut self, file: &str, key: &str) -> Result<u64> {
        let found = self.run(&format!("awk '$1 == \"{key}\" {{ print $2 }}' {file}"))?;
        found.parse().with_context(|| format!("no {key} in {file}"))
    }

    /// Puts all that starts from now on in a cgroup with this `memory.max`, and returns its folder.
    pub fn confine(&mut self, memory_max: &str) -> Result<String> {
        let group = format!("{CGROUPS}/confined");
        self.run(&format!(
            "mkdir -p {group} && echo {memory_max} > {group}/memory.max && echo $PPID > {group}/cgroup.procs"
        ))?;
        Ok(group)
    }

    /// Starts the daemon with [`DISK`] as its SSD, and waits until it listens.
    pub fn serve(&mut self, flags: &str) -> Result<()> {
        self.serve_without("", flags)
    }

    /// The same, with a guard taken out.
    pub fn serve_without(&mut self, guard: &str, flags: &str) -> Result<()> {
        self.serve_on(&format!("{DISK}:{}", self.disk_bytes), guard, flags)
    }

    /// The same, with any `PATH:SIZE` as its SSD.
    pub fn serve_on(&mut self, ssd: &str, guard: &str, flags: &str) -> Result<()> {
        self.run(&format!(
            "EBB_TEST_WITHOUT={guard} ebb serve --state-dir /dev/shm/state --ssd {ssd} {flags} 2>>/tmp/log &
             echo $! > /tmp/daemon
             until ebb status >/dev/null 2>&1; do kill -0 $! || {{ cat /tmp/log; exit 1; }}; sleep 0.1; done"
        ))
        .map(drop)
    }

    /// `kill -9` for the daemon.
    pub fn kill_daemon(&mut self) -> Result<()> {
        self.run("kill -9 $(cat /tmp/daemon)").map(drop)
    }

    /// `ebb status --json`.
    pub fn status(&mut self) -> Result<Status> {
        Ok(serde_json::from_str(&self.run("ebb status --json")?)?)
    }

    /// The status of the VM.
    pub fn vm(&mut self) -> Result<VmStatus> {
        self.status()?.vms.pop().context("there is no VM")
    }

    /// How much of the host's memory the VM's RAM takes now, by the kernel's count.
    pub fn allocated_bytes(&mut self) -> Result<u64> {
        let pid = self.vm()?.pid;
        let blocks = self.run(&format!(
            "for fd in /proc/{pid}/fd/*; do
                 case $(readlink $fd) in *guest-ram*|*memory-backend*) exec stat -L -c %b $fd; esac
             done"
        ))?;
        Ok(blocks.parse::<u64>()? * 512)
    }

    /// Runs a command that boots the KVM guest on its stdio, and returns the pages of its arena.
    pub fn start_guest(&mut self, command: &str) -> Result<u64> {
        // The subshell outlives the VMM, so that the pipe keeps its last words.
        self.run(&format!(
            "cd /tmp; rm -f in out; mkfifo in out; exec 3<>in 4<>out
             ({command} <&3; echo ended with $?; sleep 1000) >&4 2>>log &"
        ))?;
        match self.reply()? {
            Reply::Ready { pages } => Ok(pages),
            other => bail!("the guest answered `{other}`"),
        }
    }

    /// Sends the guest a command, without waiting for its reply.
    pub fn start(&mut self, command: impl Into<Command>) -> Result<()> {
        self.type_line(&command.into().to_string())
    }

    /// Waits for the guest's next reply.
    pub fn reply(&mut self) -> Result<Reply> {
        let line = self.read_line()?;
        line.parse().or_else(|_| {
            let log = self.run("tail /tmp/log; dmesg | tail -n 20")?;
            bail!("the VMM said `{line}`:\n{log}")
        })
    }

    /// Waits for the guest's oldest unfinished job, and fails if it saw a wrong byte.
    pub fn finish(&mut self) -> Result<()> {
        let reply = self.reply()?;
        let is_right = matches!(reply, Reply::Done(report) if report.errors == 0);
        ensure!(is_right, "the guest answered `{reply}`");
        Ok(())
    }

    /// Has the guest run `job`, and fails if it saw a wrong byte.
    pub fn run_job(&mut self, job: Job) -> Result<()> {
        self.start(job)?;
        self.finish().with_context(|| format!("running `{job}`"))
    }

    /// Has `ebb-test-vmm` carry out an action, while the guest has no job.
    pub fn act(&mut self, action: &Action) -> Result<u64> {
        self.type_line(&format!("{MARK}{}", serde_json::to_string(action)?))?;
        let answer: Answer = serde_json::from_str(self.read_line()?.trim_start_matches(MARK))?;
        answer.map_err(|why| anyhow!("{action:?} failed: {why}"))
    }

    /// Where a page of the arena is in guest-physical memory.
    pub fn locate(&mut self, page: u64) -> Result<u64> {
        self.start(Command::Locate { page })?;
        match self.reply()? {
            Reply::Located(extent) => Ok(extent.address),
            other => bail!("the guest answered `{other}`"),
        }
    }

    /// Has the guest end its VMM.
    pub fn end_guest(&mut self) -> Result<()> {
        self.start(Command::Exit)?;
        while !self.read_line()?.starts_with("ended") {}
        Ok(())
    }

    fn type_line(&mut self, line: &str) -> Result<()> {
        self.run(&format!("echo '{line}' > /tmp/in")).map(drop)
    }

    fn read_line(&mut self) -> Result<String> {
        let timeout = GUEST_TIMEOUT.as_secs();
        self.run(&format!(
            "line=$(timeout {timeout} sh -c 'read -r line < /tmp/out; echo \"$line\"') && echo \"$line\" && exit
             {DESCRIBE_HANG}; exit 1"
        ))
    }
}
