//! Finds the VMs that do not get what the operator asked for.

use std::time::Duration;

use ebb_policy::PAGE_BYTES;
use ebb_protocol::{Size, format_bytes};

use crate::engine::vm::Vm;
use crate::problems::Finding;

/// A limit that was just lowered, a burst of faults or a reconnection may take this long.
const GRACE: Duration = Duration::from_secs(10);

/// What is wrong with a VM now. A hold is no problem: it is shown and logged as a state.
pub fn findings(vm: &Vm) -> Vec<Finding> {
    let (record, report, blocker) = (vm.record(), vm.report(), vm.eviction_blocker());
    let bytes = |pages: u64| format_bytes(pages.saturating_mul(PAGE_BYTES as u64));
    let (resident, stall_ratio) = (report.resident_pages, vm.grant().stall_ratio);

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
    let stalling = report
        .qos
        .max_stall
        .filter(|bound| stall_ratio > *bound)
        .map(|bound| {
            let (lost, bound) = (stall_ratio * 100.0, bound * 100.0);
            let cause = format!(
                "it loses {lost:.1}% of its time to faults, above its bound of {bound:.1}%"
            );
            Finding::warning(
                "over_stall_bound",
                cause,
                "raise its limit, its minimum or the host's budget",
            )
            .after(GRACE)
        });
    let doubt = record.qos.min.and_then(|min| min.doubt("min"));
    let doubt = doubt.map(|doubt| Finding::warning("setting", doubt, Size::DOUBT_REMEDY));
    let findings = [absent, over_limit, blocked, stalling, doubt]
        .into_iter()
        .flatten();
    findings.map(|finding| finding.of_vm(&record)).collect()
}
