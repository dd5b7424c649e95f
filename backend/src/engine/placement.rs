//! Where a VM's pages may be, and where they should be: its cgroups, its NUMA nodes and its vCPUs.
//!
//! Finding out means reading `/proc`, so the evictor does that, and the other threads take its word.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ebb_policy::Time;
use parking_lot::Mutex;

use super::session::Session;
use crate::guest::GuestMemory;
use crate::sys::cgroup::Cgroup;
use crate::sys::clock::now;
use crate::sys::numa::{Affinity, Nodes};
use crate::sys::process::{Process, Thread};

/// How often to look where the vCPUs run, while the VM faults.
const VCPU_PERIOD: Duration = Duration::from_millis(100);

/// How often to look at its settings. The time doubles, since a VMM makes most of them as it starts.
const SETTINGS_PERIODS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));

/// What the operator and the VMM have set.
#[derive(Clone, Debug, Default)]
pub struct Confines {
    /// The cgroups around it that have marks.
    pub cgroups: Vec<Cgroup>,
    /// Each set of nodes, short of all, that some of its memory cannot leave.
    pub bindings: Vec<Nodes>,
    affinity: Affinity,
}

impl Confines {
    fn read(pid: u32, memory: &GuestMemory) -> Self {
        let mut confines = Self {
            cgroups: Cgroup::marked_around(pid),
            ..Self::default()
        };
        if Nodes::are_several() {
            confines.affinity = Affinity::of_process(pid);
            confines.bindings = memory.bindings();
            confines.bindings.push(confines.affinity.allowed);
            confines.bindings.retain(|nodes| nodes.leave_some_ram_out());
            confines.bindings.sort_unstable();
            confines.bindings.dedup();
        }
        confines
    }
}

#[derive(Default)]
struct Known {
    confines: Confines,
    /// The node on which its vCPUs do most of their work.
    home: Nodes,
    /// Those whose last RAM is kept for the VMs that can use no others.
    crowded: Nodes,
}

pub struct Placement {
    known: Mutex<Known>,
    /// Since the vCPUs were last looked for.
    has_faulted: AtomicBool,
}

impl Placement {
    pub fn new(pid: u32, memory: &GuestMemory) -> Self {
        Self {
            known: Mutex::new(Known {
                confines: Confines::read(pid, memory),
                ..Known::default()
            }),
            has_faulted: AtomicBool::new(false),
        }
    }

    pub fn confines(&self) -> Confines {
        self.known.lock().confines.clone()
    }

    /// Where its next pages should go. It is empty on a host with one node.
    pub fn nodes(&self) -> Nodes {
        let known = self.known.lock();
        let Affinity { allowed, preferred } = known.confines.affinity;
        let best = Nodes::first_of([known.home.and(preferred), preferred]);
        let [near, further, far] = [best, preferred, allowed].map(|it| it.without(known.crowded));
        Nodes::first_of([near, further, far, best])
    }
}

impl Session {
    pub fn set_crowded_nodes(&self, nodes: Nodes) {
        self.change_placement(|known| known.crowded = nodes);
    }

    /// Pages are coming in, so it matters where the vCPUs are now.
    pub(super) fn follow_vcpus(&self) {
        if Nodes::are_several() && !self.placement.has_faulted.swap(true, Ordering::Relaxed) {
            self.wake_evictor();
        }
    }

    /// Tells the fault thread if that makes a difference to it.
    fn change_placement(&self, change: impl FnOnce(&mut Known)) {
        let before = self.nodes();
        change(&mut self.placement.known.lock());
        if self.nodes() != before {
            self.wakeup.wake();
        }
    }
}

/// The evictor's part.
#[derive(Default)]
pub struct Lookout {
    next_settings: Time,
    settings_period: Duration,
    next_vcpus: Time,
    /// For how long each thread had run at the last look.
    ticks: HashMap<u32, u64>,
    crowded: Nodes,
}

impl Lookout {
    /// Does what is due. Returns when more is.
    pub fn step(&mut self, session: &Session) -> Time {
        let (process, placement, now) = (&session.vm.process, &session.placement, now());
        if now >= self.next_settings {
            let (least, most) = SETTINGS_PERIODS;
            self.settings_period = (self.settings_period * 2).clamp(least, most);
            self.next_settings = now + self.settings_period;
            let confines = Confines::read(process.id.pid, &session.memory);
            session.change_placement(|known| known.confines = confines);
        }
        if now >= self.next_vcpus && placement.has_faulted.swap(false, Ordering::Relaxed) {
            self.next_vcpus = now + VCPU_PERIOD;
            let home = self.busiest_node(process);
            session.change_placement(|known| known.home = home);
        }
        let crowded = placement.known.lock().crowded;
        if mem::replace(&mut self.crowded, crowded) != crowded {
            // Evicting into a pool on the same full node would free little. The pool works anywhere.
            let others = (!crowded.is_empty()).then(|| Nodes::all().without(crowded));
            let _ = others.unwrap_or_default().prefer();
        }
        match placement.has_faulted.load(Ordering::Relaxed) {
            true => self.next_settings.min(self.next_vcpus),
            false => self.next_settings,
        }
    }

    /// A fault does not say which vCPU took it, so all pages go where most of the work is done. Until a
    /// guest runs, that is the VMM's own work.
    fn busiest_node(&mut self, process: &Process) -> Nodes {
        let mut threads = process.threads();
        let ticks = threads.iter().map(|it| (it.id, it.ticks)).collect();
        let before = mem::replace(&mut self.ticks, ticks);
        let has_vcpus = threads.iter().any(|thread| thread.is_vcpu);
        threads.retain(|thread| thread.is_vcpu || !has_vcpus);
        let mut work = BTreeMap::<Nodes, (u64, usize)>::new();
        for Thread { id, ticks, cpu, .. } in threads {
            let (recent_ticks, count) = work.entry(Nodes::of_cpu(cpu)).or_default();
            *recent_ticks += ticks.saturating_sub(before.get(&id).copied().unwrap_or(0));
            *count += 1;
        }
        let busiest = work.into_iter().max_by_key(|(_, work)| *work);
        busiest.map(|(node, _)| node).unwrap_or_default()
    }
}
