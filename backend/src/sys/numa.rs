//! NUMA nodes, and the memory policies that choose among them.

use std::collections::BTreeSet;
use std::ffi::c_long;
use std::fs::{self, File};
use std::io::{self, Read};
use std::sync::LazyLock;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The most nodes that Linux can have.
const MAX_NODES: usize = 1024;

const MPOL_PREFERRED_MANY: libc::c_int = 5;
const MPOL_F_ADDR: libc::c_ulong = 2;

/// A set of nodes, in the kernel's layout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nodes([u64; MAX_NODES / 64]);

/// Each node's number and CPUs.
static TOPOLOGY: LazyLock<Vec<(usize, BTreeSet<usize>)>> = LazyLock::new(|| {
    let read = |name: &str| {
        parse_list(
            &fs::read_to_string(format!("/sys/devices/system/node/{name}")).unwrap_or_default(),
        )
    };
    let nodes = read("online").into_iter();
    nodes
        .map(|node| (node, read(&format!("node{node}/cpulist"))))
        .collect()
});

impl Nodes {
    fn contains(self, node: usize) -> bool {
        self.0[node / 64] >> (node % 64) & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// The host's nodes that pass a test of their number and their CPUs.
    fn matching(test: impl Fn(usize, &BTreeSet<usize>) -> bool) -> Self {
        let mut nodes = Self::default();
        for (node, _) in TOPOLOGY.iter().filter(|(node, cpus)| test(*node, cpus)) {
            nodes.0[node / 64] |= 1 << (node % 64);
        }
        nodes
    }

    /// Where the kernel would put this process's memory: by its policy, or else beside its CPUs, and
    /// within its cpuset. It is empty if that may be anywhere.
    pub fn of_process(pid: u32) -> Self {
        if TOPOLOGY.len() < 2 {
            return Self::default();
        }
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        let mut lines = status.lines();
        let allowed = lines.find_map(|line| line.strip_prefix("Mems_allowed_list:"));
        let (allowed, preferred) = (parse_list(allowed.unwrap_or_default()), policy_nodes(pid));
        let threads = thread_affinities(pid);
        let runs_on = |cpu: &usize| threads.iter().any(|cpus| cpus.is_set(*cpu));
        let choices = [
            Self::matching(|node, _| allowed.contains(&node) && preferred.contains(&node)),
            Self::matching(|node, cpus| allowed.contains(&node) && cpus.iter().any(runs_on)),
            Self::matching(|node, _| allowed.contains(&node)),
        ];
        let chosen = choices.into_iter().find(|nodes| !nodes.is_empty());
        chosen
            .filter(|nodes| *nodes != Self::matching(|_, _| true))
            .unwrap_or_default()
    }

    /// Has the pages that this thread allocates come from these nodes while they have room.
    pub fn prefer(self) -> io::Result<()> {
        let mode = match self.is_empty() {
            true => libc::MPOL_DEFAULT,
            false => MPOL_PREFERRED_MANY,
        };
        let (call, mask) = (libc::SYS_set_mempolicy, self.0.as_ptr());
        // SAFETY: the kernel reads that many bits of the mask.
        checked(unsafe { libc::syscall(call, mode, mask, MAX_NODES + 1) })
    }

    /// Runs `work` on a CPU of these nodes, if this thread may use one.
    pub fn run_on<T>(self, work: impl FnOnce() -> T) -> T {
        let before = (!self.is_empty()).then(|| sched_getaffinity(None));
        let Some(Ok(before)) = before else {
            return work();
        };
        let mut wanted = CpuSet::new();
        let nodes = TOPOLOGY.iter().filter(|(node, _)| self.contains(*node));
        let cpus = nodes.flat_map(|(_, cpus)| cpus.iter().copied());
        cpus.filter(|cpu| before.is_set(*cpu))
            .for_each(|cpu| wanted.set(cpu));
        // An empty set is refused, and then the work runs where it is.
        let _ = sched_setaffinity(None, &wanted);
        let outcome = work();
        let _ = sched_setaffinity(None, &before);
        outcome
    }
}

/// A policy for a range of memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Policy {
    mode: libc::c_int,
    pub nodes: Nodes,
}

impl Policy {
    /// Each page goes to the node of the CPU that allocates it.
    pub const LOCAL: Self = Self {
        mode: libc::MPOL_LOCAL,
        nodes: Nodes([0; MAX_NODES / 64]),
    };

    /// The policy of the memory at this address.
    pub fn at(address: usize) -> io::Result<Self> {
        let mut policy = Self::default();
        let (mode, mask) = (&raw mut policy.mode, policy.nodes.0.as_mut_ptr());
        let call = libc::SYS_get_mempolicy;
        // SAFETY: the kernel writes the mode, and that many bits of the mask.
        checked(unsafe { libc::syscall(call, mode, mask, MAX_NODES + 1, address, MPOL_F_ADDR) })?;
        Ok(policy)
    }

    /// `mbind`.
    pub fn bind(&self, address: usize, len: usize, flags: u32) -> io::Result<()> {
        let (call, mask) = (libc::SYS_mbind, self.nodes.0.as_ptr());
        // SAFETY: the kernel reads that many bits of the mask. A page that moves keeps its content.
        checked(unsafe { libc::syscall(call, address, len, self.mode, mask, MAX_NODES + 1, flags) })
    }
}

fn checked(result: c_long) -> io::Result<()> {
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn thread_affinities(pid: u32) -> Vec<CpuSet> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter();
    let ids = threads
        .flatten()
        .flatten()
        .filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    ids.filter_map(|id| sched_getaffinity(Some(id)).ok())
        .collect()
}

/// The nodes in a process's own policy, which its first mapping shows. Reading further would have
/// the kernel walk all of its memory.
fn policy_nodes(pid: u32) -> BTreeSet<usize> {
    let mut start = [0; 64];
    let read = File::open(format!("/proc/{pid}/numa_maps")).and_then(|mut f| f.read(&mut start));
    let line = String::from_utf8_lossy(&start[..read.unwrap_or(0)]);
    let policy = line.split(" file=").next().unwrap_or_default();
    let nodes = policy.split_once(':').map_or("", |(_, nodes)| nodes);
    parse_list(nodes.split(' ').next().unwrap_or_default())
}

/// The kernel's way to write a set of nodes or CPUs: `0-3,8`.
fn parse_list(text: &str) -> BTreeSet<usize> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let last: usize = last.parse().ok()?;
        Some(first.parse().ok()?..=last.min(CpuSet::MAX_CPU - 1))
    };
    text.trim().split(',').filter_map(range).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::parse_list;

    #[test]
    fn a_list_has_single_numbers_and_ranges() {
        assert!(parse_list("\t0-2,8\n").into_iter().eq([0, 1, 2, 8]));
        assert!(parse_list("\n").is_empty());
    }
}
