//! Finds the VMs that do not get what the operator asked for.

use std::time::Duration;

use ebb_policy::PAGE_BYTES;
use ebb_policy::budget::Report;
use ebb_protocol::plugin::UNUSED_DISK_MARKER;
use ebb_protocol::{Doubt, format_bytes};

use crate::engine::vm::Vm;
use crate::problems::Finding;

/// A limit that was just lowered, a burst of faults or a reconnection may take this long.
const GRACE: Duration = Duration::from_secs(10);

/// A VMM that is only being restarted is back within this time.
const RESTART_GRACE: Duration = Duration::from_secs(2);

/// A VM with no bound of its own has a problem above this stall.
pub(super) const MOST_STALL: f64 = 0.2;

fn bytes(pages: u64) -> String {
    format_bytes(pages.saturating_mul(PAGE_BYTES as u64))
}

/// What is wrong with a VM now. A hold is no problem: it is shown and logged as a state.
/// On a host that `is_crowded`, one problem stands for all the VMs that stall for that reason and have no bound.
pub fn findings(vm: &Vm, has_budget: bool, is_crowded: bool) -> Vec<Finding> {
    let (record, report, blocker) = (vm.record(), vm.report(), vm.eviction_blocker());
    let resident = report.resident_pages;

    let absent = vm.session().is_none().then(|| {
        let remedy = "let the VMM run if it is stopped, or read its standard error";
        Finding::warning("vm_absent", "its VMM has not reconnected", remedy).after(GRACE)
    });
    let limit = report
        .qos
        .limit_pages
        .filter(|limit| resident > limit.saturating_add(limit / 10));
    let over_limit = limit
        .filter(|_| !report.held && blocker.is_none())
        .map(|limit| {
            let cause = format!(
                "it has {} resident, above its limit of {}",
                bytes(resident),
                bytes(limit)
            );
            let remedy = "wait if the limit was just lowered; if pages are pinned, raise it";
            Finding::warning("over_limit", cause, remedy).after(GRACE)
        });
    let blocked = blocker.map(|blocker| {
        let usual = "add swap space with `ebb tier add`, or fix the tier that is named";
        let cause = format!(
            "its pages stay resident, {} in all, whatever its limit and the budget: {blocker}",
            bytes(resident)
        );
        Finding::warning("cannot_evict", cause, blocker.remedy().unwrap_or(usual))
    });
    let is_covered = is_crowded && report.qos.max_stall.is_none() && vm.is_squeezed();
    let stalling = stalling(vm, &report, has_budget)
        .filter(|_| !is_covered)
        .map(|it| it.after(GRACE).lingering(3 * GRACE));
    let doubt = Doubt::of_qos(&record.qos, str::to_owned).pop();
    let doubt = doubt.map(|doubt| Finding::warning("setting", doubt.cause, doubt.remedy));
    let unused = (record.disk_socket.is_some() && is_unused_disk(vm)).then(|| {
        let cause =
            "this swap disk is unused, since its VMM has ended, and keeps what was written to it";
        let remedy = "connect the next VMM, or remove the disk with `ebb detach`";
        Finding::warning("disk_unused", cause, remedy).after(RESTART_GRACE)
    });
    let findings = [absent, over_limit, blocked, stalling, doubt, unused]
        .into_iter()
        .flatten();
    findings.map(|finding| finding.of_vm(&record)).collect()
}

fn is_unused_disk(vm: &Vm) -> bool {
    vm.process.memfd_bytes(UNUSED_DISK_MARKER).is_some()
}

/// The remedy names what keeps the VM from the RAM that it needs.
fn stalling(vm: &Vm, report: &Report, has_budget: bool) -> Option<Finding> {
    let (grant, bound) = (vm.grant(), report.qos.max_stall);
    if grant.stall_ratio <= bound.unwrap_or(MOST_STALL) {
        return None;
    }
    let need = vm.resident_need()?.max(report.resident_pages);
    let limit = report
        .qos
        .limit_pages
        .filter(|limit| *limit < report.size_pages);
    let is_squeezed = grant.resident_pages < need.min(limit.unwrap_or(u64::MAX));
    let host = match has_budget {
        true => "raise --ram",
        false => "free RAM on the host",
    };
    let more = match (
        limit.is_some_and(|limit| limit - limit / 8 < need),
        is_squeezed,
    ) {
        (true, false) => Some("raise its limit".to_owned()),
        (true, true) => Some(format!("raise its limit, and {host}")),
        (false, true) => Some(format!("{host}, or move other VMs away")),
        (false, false) => None,
    };
    let remedy = more.map_or(
        "it has the RAM that it needs: bring its pages back with `ebb warm`, or add a faster tier"
            .into(),
        |more| format!("it needs about {} resident: {more}", bytes(need)),
    );
    let lost = format!(
        "it loses {:.1}% of its time to paging",
        grant.stall_ratio * 100.0
    );
    Some(match bound {
        Some(bound) => {
            let cause = format!("{lost}, above its bound of {:.1}%", bound * 100.0);
            Finding::warning("over_stall_bound", cause, remedy)
        }
        None => Finding::warning("stalling", lost, remedy),
    })
}
