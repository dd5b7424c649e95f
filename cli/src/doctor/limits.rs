//! Where this kernel, or this host's layout, keeps Ebb from doing all that it can elsewhere. `root` is where
//! `/proc` and `/sys` are.

use std::path::Path;

use ebb_protocol::parse_version;
use rustix::fs::{FsWord, statfs};

use super::Finding;
use super::host::read;

const EXT4: FsWord = 0xef53;

/// Where systemd puts the service unless its unit names a slice.
const SERVICE_WITHOUT_SLICE: &str = "sys/fs/cgroup/system.slice/ebb.service";

pub fn memory(root: &Path) -> impl Iterator<Item = Finding> {
    nodes(root).into_iter().chain(pool_after_restart(root))
}

/// `place` is a swap file, or the folder that it will be made in.
pub fn swap_file(root: &Path, place: &Path) -> Option<Finding> {
    let is_ext4 = statfs(place).is_ok_and(|system| system.f_type == EXT4);
    is_ext4.then(|| ext4(root))?
}

fn kernel(root: &Path) -> [u32; 3] {
    parse_version(read(root, "proc/sys/kernel/osrelease").trim())
}

fn ext4(root: &Path) -> Option<Finding> {
    (kernel(root) < [6, 3, 0]).then(|| {
        Finding::warn(
            "it is on ext4, where this kernel makes faults wait for each write to a new part of the file",
            "use a block device, XFS, or Linux 6.3 or later",
        )
    })
}

/// Ebb does not move a page that is in RAM, and puts all of a VM's new ones on one node.
fn nodes(root: &Path) -> Option<Finding> {
    let are_several = read(root, "sys/devices/system/node/has_cpu").contains([',', '-']);
    let fact = "a VM's pages go to the one NUMA node on which its vCPUs work most";
    are_several.then(|| match read(root, "proc/sys/kernel/numa_balancing").trim() {
        "" | "0" => Finding::warn(
            format!("{fact}, and nothing moves them to a vCPU on another"),
            "set the sysctl kernel.numa_balancing=1, or bind each VM's memory and vCPUs to nodes",
        ),
        _ => Finding::ok(format!("{fact}, and the kernel balances them from there")),
    })
}

/// In Linux 7.2 the pages of a cgroup that is removed pass to its parent, and in Linux 6 they do not.
fn pool_after_restart(root: &Path) -> Option<Finding> {
    let has_swap = read(root, "proc/swaps").lines().count() > 1;
    let is_exposed = kernel(root) >= [7, 0, 0] && root.join(SERVICE_WITHOUT_SLICE).exists();
    (has_swap && is_exposed).then(|| {
        Finding::warn(
            "ebb.service has no slice of its own, so the kernel may swap the pool once the service has restarted",
            "run it in a slice that has MemorySwapMax=0, as the package's unit does",
        )
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn facts(release: &str, nodes: &str, service: &str) -> Vec<String> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("proc/sys/kernel/osrelease", release),
            ("proc/swaps", "Filename Type\n/dev/zram0 partition\n"),
            ("sys/devices/system/node/has_cpu", nodes),
            (
                &format!("sys/fs/cgroup/system.slice/{service}/cgroup.procs"),
                "",
            ),
        ] {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let findings = memory(root.path()).chain(ext4(root.path()));
        findings.map(|finding| finding.fact).collect()
    }

    #[test]
    fn each_limit_is_named_only_where_it_applies() {
        let in_slice = "system-ebb.slice/ebb.service";
        assert!(facts("7.2.0\n", "0\n", in_slice).is_empty());
        for (found, word) in [
            (facts("6.1.0-40-amd64\n", "0\n", "ebb.service"), "ext4"),
            (facts("6.12.0\n", "0-1\n", in_slice), "NUMA"),
            (facts("7.2.0\n", "0\n", "ebb.service"), "slice"),
        ] {
            assert!(
                matches!(&found[..], [fact] if fact.contains(word)),
                "{found:?}"
            );
        }
    }
}
