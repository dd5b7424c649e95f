//! What each metric is called, and where its value comes from.

use std::fmt;
use std::sync::atomic::Ordering;

use ebb_policy::{Class, Tier};
use ebb_protocol::control::{Status, TierStatus, VmState, VmStatus};
use ebb_protocol::{HostDetails, HostWideCalls, Problem, VmDetails, VmName};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use crate::api::control;
use crate::config::Peer;
use crate::engine::vm::latency::Histograms;
use crate::host::Daemon;
use crate::problems;

/// A metric's type, name and help, and its value for a `T`. A counter's name gets `_total`.
type Family<T> = (MetricType, &'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const OF_HOST: &[Family<Snapshot>] = &[
    (Gauge, "ebb_vms", "VMs that the daemon serves.", |s| s.status.vms.len() as f64),
    (Gauge, "ebb_budget_bytes", "The budget for resident pages and the pool.", |s| s.status.budget_bytes.map_or(f64::INFINITY, |bytes| bytes as f64)),
    (Gauge, "ebb_reserve_bytes", "The RAM that guests must leave available to the host.", |s| s.status.reserve_bytes as f64),
    (Gauge, "ebb_overcommit_ratio", "The guests' memory over the RAM that they take.", |s| s.status.overcommit_ratio.unwrap_or(f64::NAN)),
    (Gauge, "ebb_daemon_bytes", "The daemon's own memory.", |s| s.host.daemon_bytes as f64),
    (Gauge, "ebb_total_bytes", "All the RAM that the VMs cost the host.", |s| s.host.total_bytes as f64),
    (Gauge, "ebb_problems", "How many problems there are.", |s| s.problems.len() as f64),
    (Gauge, "ebb_config_stale", "1 if the daemon runs on other settings than those in its file.", |s| s.is_config_stale.into()),
];

#[rustfmt::skip]
const OF_VM: &[Family<VmStatus>] = &[
    (Gauge, "ebb_vm_size_bytes", "The size of the guest's memory.", |vm| vm.size_bytes as f64),
    (Gauge, "ebb_vm_limit_bytes", "The VM's limit, or its size if it has none.", |vm| vm.limit_bytes as f64),
    (Gauge, "ebb_vm_min_bytes", "What is never reclaimed.", |vm| vm.min_bytes as f64),
    (Gauge, "ebb_vm_granted_bytes", "What the budget lets the VM keep resident.", |vm| vm.granted_bytes as f64),
    (Gauge, "ebb_vm_resident_bytes", "What is in RAM, the pool aside.", |vm| vm.resident_bytes as f64),
    (Gauge, "ebb_vm_pinned_bytes", "The part of that which is pinned or locked.", |vm| vm.pinned_bytes as f64),
    (Gauge, "ebb_vm_huge_bytes", "The part of it which is in huge pages.", |vm| vm.huge_bytes as f64),
    (Gauge, "ebb_vm_unpaged_bytes", "Guest RAM that is outside the VM's size and its limit.", |vm| vm.unpaged_bytes as f64),
    (Gauge, "ebb_vm_pool_bytes", "The RAM that the VM's part of the pool takes.", |vm| vm.pool_bytes as f64),
    (Gauge, "ebb_vm_working_set_bytes", "The memory that the VM uses, or used before it went idle.", |vm| vm.working_set_bytes as f64),
    (Gauge, "ebb_vm_idle", "1 if the VM has stopped using its working set.", |vm| vm.idle.into()),
    (Gauge, "ebb_vm_stall_ratio", "The share of recent time lost to paging.", |vm| vm.stall_ratio),
    (Gauge, "ebb_vm_max_stall_ratio", "The bound on that share, or 1 if there is none.", |vm| vm.max_stall_ratio.unwrap_or(1.0)),
    (Gauge, "ebb_vm_held", "1 if the VM is kept resident.", |vm| (vm.state == VmState::Held).into()),
    (Gauge, "ebb_vm_in_trouble", "1 if its pages cannot be stored or loaded.", |vm| vm.trouble.is_some().into()),
    (Counter, "ebb_vm_faults", "Faults of every kind.", |vm| vm.counts.faults as f64),
    (Counter, "ebb_vm_major_faults", "Faults on evicted pages that no prefetch foresaw.", |vm| vm.counts.major_faults as f64),
    (Counter, "ebb_vm_hinted_faults", "Those of them that began on an early hint from KVM.", |vm| vm.counts.hinted_faults as f64),
    (Counter, "ebb_vm_loaded_pages", "Pages brought back, prefetched ones included.", |vm| vm.counts.loaded_pages as f64),
    (Counter, "ebb_vm_evicted_pages", "Pages that left RAM.", |vm| vm.counts.evicted_pages as f64),
    (Counter, "ebb_vm_clean_evicted_pages", "Pages that left RAM with no write.", |vm| vm.counts.clean_evicted_pages as f64),
    (Counter, "ebb_vm_delta_evicted_pages", "Pages that left RAM with only their changes written.", |vm| vm.counts.delta_evicted_pages as f64),
    (Counter, "ebb_vm_discarded_pages", "Pages that the guest gave up.", |vm| vm.counts.discarded_pages as f64),
    (Counter, "ebb_vm_pin_checked_pages", "Victims that the kernel was asked about.", |vm| vm.counts.pin_checked_pages as f64),
    (Counter, "ebb_vm_pin_check_seconds", "Time spent asking.", |vm| vm.counts.pin_check_ns as f64 / 1e9),
    (Counter, "ebb_vm_stalled_seconds", "Time lost to paging.", |vm| vm.counts.stalled_ns as f64 / 1e9),
];

#[rustfmt::skip]
const OF_DETAILS: &[Family<VmDetails>] = &[
    (Gauge, "ebb_vm_needed_bytes", "The least RAM in which the VM keeps its stall bound, or else 5%.", |vm| vm.needed_bytes.map_or(f64::NAN, |bytes| bytes as f64)),
    (Gauge, "ebb_vm_vmm_bytes", "The own memory of its VMM, its agent and its helpers.", |vm| vm.vmm_bytes as f64),
    (Gauge, "ebb_vm_page_table_bytes", "What the kernel keeps for those.", |vm| vm.page_table_bytes as f64),
    (Gauge, "ebb_vm_page_map_bytes", "Its page map.", |vm| vm.page_map_bytes as f64),
    (Gauge, "ebb_vm_balloon_bytes", "What its balloon holds.", |vm| vm.balloon_bytes.unwrap_or(0) as f64),
];

/// The points of a VM's curve that are given.
const CURVE_STALLS: [f64; 5] = [0.01, 0.02, 0.05, 0.1, 0.2];

#[rustfmt::skip]
const OF_CALLS: &[Family<HostWideCalls>] = &[
    (Counter, "ebb_vm_pin_check_calls", "Calls that look for pinned pages. Each interrupts every CPU.", |calls| calls.pin_checks as f64),
    (Counter, "ebb_vm_collapse_calls", "Calls that make or map a huge page. Each may do so too.", |calls| calls.collapses as f64),
    (Counter, "ebb_vm_pin_check_wait_seconds", "Time that pin checks waited for the host's bound on those calls.", |calls| calls.waited_ns as f64 / 1e9),
];

#[rustfmt::skip]
const OF_TIER: &[Family<TierStatus>] = &[
    (Gauge, "ebb_tier_capacity_bytes", "How much the tier can hold.", |tier| tier.capacity_bytes as f64),
    (Gauge, "ebb_tier_used_bytes", "How much it holds, after compression.", |tier| tier.used_bytes as f64),
    (Gauge, "ebb_tier_free_bytes", "How much more it can take, given its file systems' free space.", |tier| tier.free_bytes as f64),
    (Counter, "ebb_tier_read_bytes", "Bytes read.", |tier| tier.read_bytes as f64),
    (Counter, "ebb_tier_written_bytes", "Bytes written.", |tier| tier.written_bytes as f64),
    (Counter, "ebb_tier_cleaned_bytes", "Bytes written again by cleaning.", |tier| tier.cleaned_bytes as f64),
    (Counter, "ebb_tier_discarded_bytes", "Bytes given back to the device.", |tier| tier.discarded_bytes as f64),
    (Counter, "ebb_tier_errors", "Failed requests and failed checksums.", |tier| tier.errors as f64),
];

const CLASSES: [(Class, &str); 2] = [(Class::LatencyCritical, "lc"), (Class::BestEffort, "be")];

#[derive(Debug)]
pub struct Snapshot {
    status: Status,
    problems: Vec<Problem>,
    latencies: Histograms,
    /// In the order of the status's VMs.
    details: Vec<VmDetails>,
    host: HostDetails,
    is_config_stale: bool,
}

impl Snapshot {
    pub fn take(daemon: &Daemon) -> Self {
        let (status, details, host) = control::status(daemon, Peer::ROOT);
        Self {
            details,
            host,
            status,
            problems: problems::as_logged(),
            latencies: daemon.fault_latencies(),
            is_config_stale: daemon.is_config_stale.load(Ordering::Relaxed),
        }
    }

    pub fn into_text(self) -> Result<String, fmt::Error> {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).map(|()| text)
    }

    fn encode_placement(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let help = "Always 1; its labels give the VM's class.";
        let mut info = encoder.encode_descriptor("ebb_vm_info", help, None, Gauge)?;
        for vm in &self.status.vms {
            let labels = [("vm", vm.name.as_str()), ("class", &vm.class.to_string())];
            info.encode_family(&labels)?.encode_gauge(&1.0)?;
        }
        let help = "Evicted guest bytes, before compression.";
        self.encode_parts(encoder, ["ebb_vm_stored_bytes", help, "tier"], |vm| {
            vm.stored_bytes.named()
        })?;
        let help = "The RAM that paging saves.";
        self.encode_parts(encoder, ["ebb_vm_saved_bytes", help, "by"], |vm| {
            vm.saved_bytes.named()
        })
    }

    /// A gauge with a series for each named part of each VM's figure.
    fn encode_parts<const N: usize>(
        &self,
        encoder: &mut DescriptorEncoder,
        [name, help, label]: [&str; 3],
        parts_of: fn(&VmStatus) -> [(&'static str, u64); N],
    ) -> fmt::Result {
        let mut family = encoder.encode_descriptor(name, help, None, Gauge)?;
        for vm in &self.status.vms {
            for (part, bytes) in parts_of(vm) {
                let labels = [("vm", vm.name.as_str()), (label, part)];
                family
                    .encode_family(&labels)?
                    .encode_gauge(&(bytes as f64))?;
            }
        }
        Ok(())
    }

    fn encode_curves(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let help = "The least RAM on the VM's curve at which its waits take at most this share of its time.";
        let mut family = encoder.encode_descriptor("ebb_vm_curve_bytes", help, None, Gauge)?;
        for (vm, details) in self.status.vms.iter().zip(&self.details) {
            for stall in CURVE_STALLS {
                let point = details.curve.iter().find(|it| it.stall_ratio <= stall);
                let bytes = point.map_or(f64::NAN, |it| it.ram_bytes as f64);
                let labels = [("vm", vm.name.as_str()), ("stall", &stall.to_string())];
                family.encode_family(&labels)?.encode_gauge(&bytes)?;
            }
        }
        Ok(())
    }

    fn encode_problems(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let help = "Always 1; its labels describe a problem as it was when it began.";
        let mut family = encoder.encode_descriptor("ebb_problem", help, None, Gauge)?;
        for (at, problem) in self.problems.iter().enumerate() {
            let labels = [
                ("kind", problem.kind.as_str()),
                ("severity", &problem.severity.to_string()),
                ("vm", problem.vm.as_ref().map_or("", VmName::as_str)),
                ("cause", &problem.cause),
                ("remedy", &problem.remedy),
            ];
            // Two VMs of one name may have been stopped for one cause, and a series must not repeat.
            if !self.problems[..at].contains(problem) {
                family.encode_family(&labels)?.encode_gauge(&1.0)?;
            }
        }
        Ok(())
    }

    /// Every series is there from the start, so that `rate` sees the first faults too.
    fn encode_latencies(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let mut family = encoder.encode_descriptor(
            "ebb_fault_latency_seconds",
            "From reading a fault on an evicted page to installing that page.",
            None,
            MetricType::Histogram,
        )?;
        for (class, class_name) in CLASSES {
            for tier in Tier::ALL {
                let found = self.latencies.get(&(class, tier));
                let histogram = found.cloned().unwrap_or_default();
                let (sum, count) = (histogram.sum.as_secs_f64(), histogram.count());
                family
                    .encode_family(&[("class", class_name), ("tier", tier.name())])?
                    .encode_histogram::<NoLabelSet>(sum, count, &histogram.groups(), None)?;
            }
        }
        Ok(())
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Status { vms, tiers, .. } = &self.status;
        let vms = vms.iter().map(|vm| (vec![("vm", vm.name.as_str())], vm));
        let details = Vec::from_iter(
            vms.clone()
                .zip(&self.details)
                .map(|((labels, _), it)| (labels, it)),
        );
        let calls = details
            .iter()
            .map(|(labels, it)| (labels.clone(), &it.host_wide_calls));
        let tiers = tiers.iter();
        let tiers = tiers.map(|(name, tier)| (vec![("tier", name.as_str())], tier));
        encode_each(&mut encoder, OF_HOST, &[(Vec::new(), self)])?;
        encode_each(&mut encoder, OF_VM, &Vec::from_iter(vms))?;
        encode_each(&mut encoder, OF_DETAILS, &details)?;
        encode_each(&mut encoder, OF_CALLS, &Vec::from_iter(calls))?;
        encode_each(&mut encoder, OF_TIER, &Vec::from_iter(tiers))?;
        self.encode_placement(&mut encoder)?;
        self.encode_curves(&mut encoder)?;
        self.encode_problems(&mut encoder)?;
        self.encode_latencies(&mut encoder)
    }
}

type Labels<'a> = Vec<(&'a str, &'a str)>;

fn encode_each<T>(
    encoder: &mut DescriptorEncoder,
    families: &[Family<T>],
    subjects: &[(Labels, &T)],
) -> fmt::Result {
    for &(kind, name, help, value_of) in families {
        let mut family = encoder.encode_descriptor(name, help, None, kind)?;
        for (labels, subject) in subjects {
            let (mut series, value) = (family.encode_family(labels)?, value_of(subject));
            match kind {
                Counter => series.encode_counter::<NoLabelSet, _, f64>(&value, None)?,
                _ => series.encode_gauge(&value)?,
            }
        }
    }
    Ok(())
}
