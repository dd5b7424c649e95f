//! Looks at a VMM from outside, through `/proc`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_images::console::Console;

/// How the VMMs' process names begin.
const VMMS: [&str; 3] = ["qemu-system", "ebb-test-vmm", "cloud-hyperv"];
/// A smaller memfd is a VMM's own bookkeeping.
const MIN_RAM_BYTES: u64 = 8 << 20;

/// The VMM itself, which may be a descendant of the process that was started.
pub fn vmm_pid(console: &Console) -> Result<u32> {
    let is_vmm = |pid: &u32| {
        let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
        VMMS.iter().any(|vmm| name.starts_with(vmm))
    };
    let pid = console.family().into_iter().find(is_vmm);
    pid.context("no VMM is running")
}

/// The memfds that hold a guest's RAM. They are never mapped here, since that could fill holes.
pub struct Ram(Vec<File>);

impl Ram {
    /// Opens those of the VMM with this process id.
    pub fn of(pid: u32) -> Result<Self> {
        let mut inodes = HashSet::new();
        let mut memfds = Vec::new();
        for entry in fs::read_dir(format!("/proc/{pid}/fd"))? {
            let path = entry?.path();
            let target = fs::read_link(&path).unwrap_or_default();
            if !target.to_string_lossy().starts_with("/memfd:") {
                continue;
            }
            let file = File::options().read(true).write(true).open(path)?;
            let metadata = file.metadata()?;
            if metadata.len() >= MIN_RAM_BYTES && inodes.insert(metadata.ino()) {
                memfds.push(file);
            }
        }
        ensure!(!memfds.is_empty(), "process {pid} has no RAM in a memfd");
        Ok(Self(memfds))
    }

    /// How much host memory the guest's RAM takes now, by the kernel's count.
    pub fn allocated_bytes(&self) -> Result<u64> {
        let sizes = self
            .0
            .iter()
            .map(|file| Ok(file.metadata()?.blocks() * 512));
        sizes.sum()
    }

    /// Waits until it takes at most `bytes`.
    pub fn wait_until_within(&self, bytes: u64) -> Result<()> {
        let what = format!("its RAM takes at most {bytes} bytes");
        super::wait_until(&what, || Ok(self.allocated_bytes()? <= bytes))
    }

    /// Runs `work`, and also returns the most host memory that the RAM was seen to take meanwhile.
    pub fn peak_during<T>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<(T, u64)>
    where
        T: Send,
    {
        thread::scope(|scope| {
            let (working, mut peak) = (scope.spawn(work), 0);
            while !working.is_finished() {
                peak = self.allocated_bytes()?.max(peak);
                thread::sleep(Duration::from_millis(1));
            }
            Ok((working.join().expect("the work does not panic")?, peak))
        })
    }

    /// The first memfd. Below the 32-bit hole, its offsets are guest-physical addresses.
    pub fn file(&self) -> &File {
        &self.0[0]
    }
}
