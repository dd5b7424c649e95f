//! Says when the host's RAM cannot be divided as the operator asked.

use std::sync::Arc;
use std::time::Duration;

use ebb_policy::budget::{Budget, Report};
use ebb_protocol::{Doubt, Size, format_bytes};

use super::Daemon;
use super::balance::PAGE;
use crate::config::Config;
use crate::engine::vm::Vm;
use crate::problems::Finding;
use crate::sys::host_memory::HostMemory;

/// A shortage that is over within this time is the budget at work.
const GRACE: Duration = Duration::from_secs(3);

pub fn findings(
    config: &Config,
    memory: HostMemory,
    budget: &Budget,
    reports: &[Report],
) -> impl Iterator<Item = Finding> {
    let shortages = [
        too_many_minimums(config, memory, reports),
        over_budget(config, reports),
        host_is_short(config, memory, budget, reports),
    ];
    shortages.into_iter().flatten()
}

/// Several VMs stall because the RAM cannot hold all that work.
pub fn working_sets(config: &Config, vms: &[Arc<Vm>]) -> Option<Finding> {
    let stalling =
        Some(vms.iter().filter(|vm| vm.is_crowded_out()).count()).filter(|it| *it > 1)?;
    let (mut need, mut room) = (0, 0);
    for (vm, report) in vms.iter().map(|vm| (vm, vm.report())) {
        let own = vm.resident_need().filter(|_| !vm.activity().is_resting);
        need += own
            .unwrap_or(0)
            .min(report.qos.limit_pages.unwrap_or(u64::MAX))
            * PAGE;
        room += (report.resident_pages + report.pool_pages) * PAGE;
    }
    let (bound, remedy) = match config.ram_bytes.filter(|ram| room > ram / 4 * 3) {
        Some(ram) => (
            format!("the budget of {}", format_bytes(ram)),
            "raise --ram",
        ),
        None => (
            format!("the {} that guests can have", format_bytes(room)),
            "free RAM on the host",
        ),
    };
    let cause = format!(
        "the working sets of the VMs at work, about {} in all, exceed {bound}, so {stalling} of them stall",
        format_bytes(need)
    );
    let remedy = format!("{remedy}, or let fewer VMs work at once; `ebb advise` says how many fit");
    (need > room).then(|| {
        Finding::warning("working_sets", cause, remedy)
            .after(GRACE)
            .lingering(3 * GRACE)
    })
}

fn too_many_minimums(config: &Config, memory: HostMemory, reports: &[Report]) -> Option<Finding> {
    let sum = reports
        .iter()
        .map(|vm| vm.qos.min_pages * PAGE)
        .sum::<u64>();
    let doubt = Doubt::of_minimums(sum, config.ram_bytes, memory.total_bytes)?;
    Some(Finding::warning("minimums", doubt.cause, doubt.remedy))
}

impl Daemon {
    /// Says so if a new VM asks for a minimum that does not fit beside the others'. It may have only a
    /// part of its `expected_bytes` so far.
    pub fn doubt_of_minimum(&self, vm: &Vm, expected_bytes: u64) -> Option<Doubt> {
        let record = vm.record();
        let (size_bytes, ruled) = (record.size_bytes.max(expected_bytes), record.ruled);
        // A rule is written for many guests, so its minimum counts only as far as this one can use it.
        let most = ruled.updated(record.qos).limit_bytes(size_bytes);
        let by_rule = |min: Size| min.bytes_of(size_bytes).min(most.unwrap_or(size_bytes));
        let own = record.qos.min.map(|min| min.bytes_of(size_bytes));
        let asked = own.or(ruled.min.map(by_rule)).filter(|bytes| *bytes > 0)?;
        let others = self
            .running_vms()
            .into_iter()
            .filter(|it| it.id() != vm.id());
        let sum = others.fold(asked, |sum, it| {
            sum.saturating_add(it.report().qos.min_pages * PAGE)
        });
        Doubt::of_minimums(
            sum,
            self.config().ram_bytes,
            HostMemory::read().ok()?.total_bytes,
        )
    }
}

fn over_budget(config: &Config, reports: &[Report]) -> Option<Finding> {
    let sum = |pages: fn(&Report) -> u64| reports.iter().map(pages).sum::<u64>() * PAGE;
    let taken = sum(|vm| vm.resident_pages + vm.pool_pages);
    let ram = config
        .ram_bytes
        .filter(|ram| taken > ram.saturating_add(ram / 10))?;
    let held = sum(|vm| if vm.held { vm.resident_pages } else { 0 });
    let kept = sum(|vm| {
        if vm.held {
            0
        } else {
            vm.resident_pages.min(vm.qos.min_pages)
        }
    });
    let [taken, ram, held, kept] = [taken, ram, held, kept].map(format_bytes);
    let cause = format!(
        "guests take {taken}, above the budget of {ram}: {held} is held, {kept} is within minimums, and the rest is floors or has not been evicted"
    );
    Some(
        Finding::warning(
            "over_budget",
            cause,
            "release a VM, lower a minimum, add swap space or raise --ram",
        )
        .after(GRACE),
    )
}

/// With no budget, guests are expected to get at least half of the host.
fn host_is_short(
    config: &Config,
    memory: HostMemory,
    budget: &Budget,
    reports: &[Report],
) -> Option<Finding> {
    let room =
        (budget.capacity_pages() + reports.iter().map(|vm| vm.pool_pages).sum::<u64>()) * PAGE;
    let expected = config.ram_bytes.unwrap_or(memory.total_bytes / 2);
    (budget.is_short() && room < expected / 4 * 3).then(|| {
        let reserve = budget.reserve_pages(memory.total_bytes / PAGE) * PAGE;
        let [room, available, reserve] = [room, memory.available_bytes, reserve].map(format_bytes);
        let cause = format!("guests get only {room} beside their floors, since the host has {available} available and must keep a reserve of {reserve}");
        let remedy = "free the RAM that something else takes, such as ZFS's cache, or lower --reserve";
        Finding::warning("host_short", cause, remedy).after(GRACE)
    })
}
