//! The kernel, its settings, and who may use it. `root` is where `/proc`, `/sys` and `/dev` are.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ebb_backend::probe;
use ebb_protocol::format_bytes;
use ebb_protocol::userfault::Userfault;
use rustix::fs::{Access, access};

use super::Finding;

const SHMEM_HUGE_PAGES: &str = "sys/kernel/mm/transparent_hugepage/shmem_enabled";

pub fn kernel() -> Vec<Finding> {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let userfault = format!("Linux {release} has userfaultfd with write protection");
    vec![
        Userfault::new().map_or_else(Finding::of_error, |_| Finding::ok(userfault)),
        probe::io_uring().map_or_else(Finding::of_error, |()| Finding::ok("io_uring works")),
    ]
}

pub fn permissions(root: &Path) -> Vec<Finding> {
    vec![kvm(root), userfault_for_others(root)]
}

pub fn memory(root: &Path) -> Vec<Finding> {
    vec![
        shared_huge_pages(root),
        reserved_huge_pages(root),
        host_swap(root),
    ]
}

/// A setting that the kernel does not have reads as empty.
pub fn read(root: &Path, path: &str) -> String {
    fs::read_to_string(root.join(path)).unwrap_or_default()
}

fn kvm(root: &Path) -> Finding {
    match access(root.join("dev/kvm"), Access::READ_OK | Access::WRITE_OK) {
        Ok(()) => Finding::ok("this user may use /dev/kvm"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Finding::warn(
            "there is no /dev/kvm, so guests can only be emulated",
            "turn virtualisation on in the firmware, and load kvm_intel or kvm_amd",
        ),
        Err(_) => Finding::warn(
            "this user may not use /dev/kvm",
            "add the user to the group kvm, and log in again",
        ),
    }
}

/// libvirt runs QEMU as a user of its own.
fn userfault_for_others(root: &Path) -> Finding {
    const GROUP_READ_WRITE: u32 = 0o060;
    if read(root, "proc/sys/vm/unprivileged_userfaultfd").trim() == "1" {
        return Finding::ok("every user may run a VMM under Ebb");
    }
    match fs::metadata(root.join("dev/userfaultfd")) {
        Ok(device) if device.mode() & GROUP_READ_WRITE == GROUP_READ_WRITE => {
            let group = uzers::get_group_by_gid(device.gid());
            let name = group.map(|group| group.name().to_string_lossy().into_owned());
            let name = name.unwrap_or_else(|| device.gid().to_string());
            Finding::ok(format!("the group {name} may run VMMs under Ebb"))
        }
        Ok(_) => Finding::warn(
            "only root may run a VMM under Ebb, and libvirt's QEMU is not root",
            "chgrp kvm /dev/userfaultfd && chmod 660 /dev/userfaultfd, as the package's udev rule does",
        ),
        Err(_) => Finding::warn(
            "only root may run a VMM under Ebb, as there is no /dev/userfaultfd",
            "use Linux 6.1 or later, or set the sysctl vm.unprivileged_userfaultfd=1",
        ),
    }
}

fn shared_huge_pages(root: &Path) -> Finding {
    let choices = read(root, SHMEM_HUGE_PAGES);
    match choices.split(['[', ']']).nth(1) {
        // The plug-in keeps a VMM from giving that advice.
        None | Some("never" | "deny" | "advise") => {
            Finding::ok("the kernel makes no huge pages of guests' memory by itself")
        }
        Some(mode) => Finding::warn(
            format!(
                "shared memory gets huge pages ({mode}), which Ebb must turn off for each guest"
            ),
            format!("echo never > /{SHMEM_HUGE_PAGES}"),
        ),
    }
}

fn reserved_huge_pages(root: &Path) -> Finding {
    let memory = read(root, "proc/meminfo");
    let number = |key: &str| -> Option<u64> {
        let rest = memory.lines().find_map(|line| line.strip_prefix(key))?;
        rest.split_whitespace().next()?.parse().ok()
    };
    match number("HugePages_Free:").zip(number("Hugepagesize:")) {
        Some((pages @ 1.., kib)) => Finding::warn(
            format!(
                "{} of reserved huge pages lie idle, and Ebb's guests cannot use them",
                format_bytes((pages * kib) << 10)
            ),
            "lower the sysctl vm.nr_hugepages",
        ),
        _ => Finding::ok("no reserved huge pages lie idle"),
    }
}

fn host_swap(root: &Path) -> Finding {
    let table = read(root, "proc/swaps");
    let devices = table.lines().skip(1);
    let devices = Vec::from_iter(devices.filter_map(|line| line.split_whitespace().next()));
    if devices.is_empty() {
        return Finding::ok("the kernel has no swap of its own");
    }
    Finding::warn(
        format!(
            "the kernel may swap guests and the pool to {}, whatever their QoS",
            devices.join(", ")
        ),
        "keep --ram well below the host's RAM, and set MemorySwapMax=0 for the VMs' slice",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Verdict;

    fn warnings(files: &[(&str, &str)]) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let findings = [permissions(root.path()), memory(root.path())];
        let findings = findings.into_iter().flatten();
        let warnings = findings.filter(|finding| finding.verdict != Verdict::Ok);
        warnings.map(|finding| finding.to_string()).collect()
    }

    #[test]
    fn a_fit_host_gets_no_warning() {
        let found = warnings(&[
            ("dev/kvm", ""),
            ("proc/sys/vm/unprivileged_userfaultfd", "1\n"),
            (SHMEM_HUGE_PAGES, "always advise [never] deny\n"),
            ("proc/meminfo", "HugePages_Free: 0\nHugepagesize: 2048 kB\n"),
            ("proc/swaps", "Filename Type Size Used Priority\n"),
        ]);
        assert!(found.is_empty(), "{found:?}");
    }

    #[test]
    fn each_unfit_setting_gets_its_remedy() {
        let found = warnings(&[
            (SHMEM_HUGE_PAGES, "[always] advise never deny\n"),
            (
                "proc/meminfo",
                "HugePages_Free: 512\nHugepagesize: 2048 kB\n",
            ),
            ("proc/swaps", "Filename Type\n/dev/zram0 partition\n"),
        ]);
        let expected = [
            "kvm_intel",
            "unprivileged_userfaultfd",
            "echo never",
            "1 GiB",
            "/dev/zram0",
        ];
        assert_eq!(found.len(), expected.len());
        for (warning, part) in found.iter().zip(expected) {
            assert!(warning.contains(part) && warning.contains("remedy: "));
        }
    }
}
