//! NUMA nodes, and the memory policies that choose among them.

use std::collections::BTreeSet;
use std::ffi::c_long;
use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read};
use std::sync::LazyLock;

use linux_raw_sys::mempolicy::MPOL_MODE_FLAGS;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The most nodes that Linux can have.
const MAX_NODES: usize = 1024;

const MPOL_PREFERRED_MANY: libc::c_int = 5;
const MPOL_F_ADDR: libc::c_ulong = 2;

/// A set of nodes, in the kernel's layout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Nodes([u64; MAX_NODES / 64]);

/// Each node's number and CPUs.
static TOPOLOGY: LazyLock<Vec<(usize, BTreeSet<usize>)>> = LazyLock::new(|| {
    let nodes = parse_list(&read_list("online")).into_iter();
    nodes
        .map(|node| (node, parse_list(&read_list(&format!("node{node}/cpulist")))))
        .collect()
});

fn read_list(name: &str) -> String {
    fs::read_to_string(format!("/sys/devices/system/node/{name}")).unwrap_or_default()
}

impl Nodes {
    pub fn all() -> Self {
        Self::matching(|_, _| true)
    }

    /// Whether the host has more than one.
    pub fn are_several() -> bool {
        TOPOLOGY.len() > 1
    }

    /// Whether these are some of the nodes that have RAM, and not all.
    pub fn leave_some_ram_out(self) -> bool {
        static WITH_RAM: LazyLock<Nodes> =
            LazyLock::new(|| Nodes::listed(&read_list("has_memory")));
        !self.is_empty() && !WITH_RAM.without(self).is_empty()
    }

    pub fn of_cpu(cpu: usize) -> Self {
        Self::matching(|_, cpus| cpus.contains(&cpu))
    }

    pub fn contains(self, node: usize) -> bool {
        self.0[node / 64] >> (node % 64) & 1 == 1
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        let nodes = TOPOLOGY.iter().map(|(node, _)| *node);
        nodes.filter(move |node| self.contains(*node))
    }

    pub fn and(self, other: Self) -> Self {
        Self::matching(|node, _| self.contains(node) && other.contains(node))
    }

    pub fn or(self, other: Self) -> Self {
        Self::matching(|node, _| self.contains(node) || other.contains(node))
    }

    pub fn without(self, other: Self) -> Self {
        Self::matching(|node, _| self.contains(node) && !other.contains(node))
    }

    /// The first of `choices` that has a node.
    pub fn first_of<const N: usize>(choices: [Self; N]) -> Self {
        let found = choices.into_iter().find(|nodes| !nodes.is_empty());
        found.unwrap_or_default()
    }

    /// The host's nodes that pass a test of their number and their CPUs.
    fn matching(test: impl Fn(usize, &BTreeSet<usize>) -> bool) -> Self {
        let mut nodes = Self::default();
        for (node, _) in TOPOLOGY.iter().filter(|(node, cpus)| test(*node, cpus)) {
            nodes.0[node / 64] |= 1 << (node % 64);
        }
        nodes
    }

    fn listed(text: &str) -> Self {
        let list = parse_list(text);
        Self::matching(|node, _| list.contains(&node))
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

impl fmt::Display for Nodes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = Vec::from_iter(self.iter().map(|node| node.to_string()));
        let plural = if numbers.len() > 1 { "s" } else { "" };
        write!(f, "NUMA node{plural} {}", numbers.join(", "))
    }
}

/// Where the kernel would put a process's memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Affinity {
    /// Its cpuset's nodes, or those among them that its policy binds it to. It can use no others.
    pub allowed: Nodes,
    /// Those that it uses first: by its policy, or else beside the CPUs that it may use.
    pub preferred: Nodes,
}

impl Affinity {
    pub fn of_process(pid: u32) -> Self {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
        let mut lines = status.lines();
        let cpuset = lines.find_map(|line| line.strip_prefix("Mems_allowed_list:"));
        let cpuset = cpuset.map_or_else(Nodes::all, Nodes::listed);
        let ((named, is_bound), threads) = (own_policy(pid), thread_affinities(pid));
        let runs_on = |cpu: &usize| threads.iter().any(|cpus| cpus.is_set(*cpu));
        let beside = Nodes::matching(|_, cpus| cpus.iter().any(runs_on));
        let preferred = Nodes::first_of([named.and(cpuset), beside.and(cpuset), cpuset]);
        Self {
            allowed: if is_bound { preferred } else { cpuset },
            preferred,
        }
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

    /// Whether an allocation fails rather than go to another node.
    pub fn is_binding(&self) -> bool {
        self.mode.cast_unsigned() & !MPOL_MODE_FLAGS == libc::MPOL_BIND.cast_unsigned()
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

/// The nodes in a process's own policy, and whether that binds it. Its first mapping shows them, and
/// reading further would have the kernel walk all of its memory.
fn own_policy(pid: u32) -> (Nodes, bool) {
    let mut start = [0; 64];
    let read = File::open(format!("/proc/{pid}/numa_maps")).and_then(|mut f| f.read(&mut start));
    let line = String::from_utf8_lossy(&start[..read.unwrap_or(0)]);
    let policy = line.split(" file=").next().unwrap_or_default();
    let (mode, nodes) = policy.split_once(':').unwrap_or_default();
    let nodes = Nodes::listed(nodes.split(' ').next().unwrap_or_default());
    (nodes, mode.contains(" bind"))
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
