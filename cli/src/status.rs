//! `ebb status`, and the wording that `ebb top` shares with it.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, bail};
use ebb_protocol::control::{Status, TierStatus, VmState, VmStatus};
use ebb_protocol::{Lack, Problem, VmDetails, format_bytes};
use unicode_width::UnicodeWidthStr;

use crate::client::{Daemons, Report};
use crate::images::ImageCache;

const TIER_ORDER: [&str; 4] = ["pool", "ssd", "hdd", "remote"];

/// With `check`, any problem makes it fail.
pub fn print(daemons: &Daemons, json: bool, check: bool) -> Result<()> {
    let mut report = daemons.report()?;
    report.host.image_cache_bytes = ImageCache::of(&report.status.vms).bytes();
    let text = if json {
        let joined = VmDetails::join_with(&report.status, &report.details, report.host)?;
        serde_json::to_string_pretty(&joined)? + "\n"
    } else {
        describe(&report)
    };
    let written = io::stdout().write_all(text.as_bytes());
    match report.status.problems.len() {
        1 if check => bail!("there is a problem"),
        count @ 2.. if check => bail!("there are {count} problems"),
        _ => Ok(written?),
    }
}

fn describe(report: &Report) -> String {
    let Report {
        status, details, ..
    } = report;
    let vms = match &status.vms[..] {
        [] => String::new(),
        vms => table(
            [
                "VM", "CLASS", "STATE", "SIZE", "LIMIT", "RESIDENT", "EVICTED", "P99", "STALL",
                "HUGE",
            ],
            vms.iter().map(vm_row),
        ),
    };
    let notes = status
        .vms
        .iter()
        .zip(details)
        .flat_map(|(vm, details)| {
            notes(status, vm)
                .chain(balloon(vm, details))
                .chain(lacks(vm, details))
        })
        .map(|note| note + "\n");
    let problems = status
        .problems
        .iter()
        .map(|problem| format!("{}\n  remedy: {}\n", headline(problem), problem.remedy));
    let tiers = table(
        [
            "TIER",
            "USED",
            "CAPACITY",
            "READ",
            "WRITTEN",
            "DISCARDED",
            "ERRORS",
        ],
        tiers_in_use(status).map(tier_row),
    );
    let lack = status.pin_check.iter().flat_map(|check| &check.lack);
    let parts = [
        summary(status, details)
            + "\n"
            + &total(report).unwrap_or_default()
            + &String::from_iter(lack.map(|lack| format!("Pin check: {lack}.\n"))),
        vms + &notes.collect::<String>(),
        tiers + &savings(status).map_or(String::new(), |line| line + "\n"),
        problems.collect(),
    ];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
}

/// The host in one line.
pub fn summary(status: &Status, details: &[VmDetails]) -> String {
    let sum = |bytes: fn(&VmStatus) -> u64| format_bytes(status.vms.iter().map(bytes).sum());
    let given = sum(|vm| vm.size_bytes);
    let taken = sum(|vm| vm.resident_bytes + vm.pool_bytes);
    let needs = Vec::from_iter(details.iter().filter_map(|it| it.needed_bytes));
    let need = |verb| match (needs.len(), format_bytes(needs.iter().sum())) {
        (0, _) => String::new(),
        (known, need) if known == details.len() => format!(" and {verb} {need}"),
        (_, need) => format!(" and {verb} over {need}"),
    };
    let vms = match status.vms.len() {
        0 => "No VMs".into(),
        1 => format!("1 VM with {given} takes {taken} of RAM{}", need("needs")),
        count => format!(
            "{count} VMs with {given} take {taken} of RAM{}",
            need("need")
        ),
    };
    match status.budget_bytes {
        Some(budget) => format!("{vms}; the budget is {}.", format_bytes(budget)),
        None => vms + ".",
    }
}

/// All that the VMs cost the host. An older daemon does not say.
fn total(Report { details, host, .. }: &Report) -> Option<String> {
    let sum = |bytes: fn(&VmDetails) -> u64| format_bytes(details.iter().map(bytes).sum());
    let mut text = format!(
        "The total is {}, with VMMs {}, page tables {}, page maps {} and the daemon {}.\n",
        format_bytes(host.total_bytes),
        sum(|vm| vm.vmm_bytes),
        sum(|vm| vm.page_table_bytes),
        sum(|vm| vm.page_map_bytes),
        format_bytes(host.daemon_bytes)
    );
    if host.image_cache_bytes > 0 {
        text += &format!(
            "Beside that, the host caches {} of the disk images.\n",
            format_bytes(host.image_cache_bytes)
        );
    }
    (host.total_bytes > 0 && !details.is_empty()).then_some(text)
}

/// The overcommit ratio, and what saves RAM.
pub fn savings(status: &Status) -> Option<String> {
    let parts = status.saved_bytes.named().into_iter();
    let parts = parts.filter(|(_, bytes)| *bytes > 0);
    let parts =
        Vec::from_iter(parts.map(|(name, bytes)| format!("{name} {}", format_bytes(bytes))));
    let ratio = status
        .overcommit_ratio
        .map(|it| format!("Overcommit {it:.1}×."));
    let saved = (!parts.is_empty()).then(|| format!("Saved: {}.", parts.join(", ")));
    ratio
        .into_iter()
        .chain(saved)
        .reduce(|ratio, saved| format!("{ratio} {saved}"))
}

pub fn headline(problem: &Problem) -> String {
    format!("{}: {}", problem.severity, problem.fact())
}

/// What troubles a VM, unless a problem says so. Trouble shows a moment sooner, and an older daemon
/// lists no problems.
pub fn unlisted_trouble<'a>(status: &Status, vm: &'a VmStatus) -> Option<&'a String> {
    let is_listed = status.problems.iter().any(|problem| {
        problem.vm.as_ref() == Some(&vm.name)
            && matches!(problem.kind.as_str(), "cannot_evict" | "page_unreadable")
    });
    vm.trouble.as_ref().filter(|_| !is_listed)
}

/// Why a VM is held, what troubles it, and what of its RAM cannot leave.
pub fn notes(status: &Status, vm: &VmStatus) -> impl Iterator<Item = String> {
    let amounts = [
        (vm.pinned_bytes, "of its RAM is pinned, and stays resident"),
        (
            vm.unpaged_bytes,
            "more of its RAM cannot be paged, and is outside its limit",
        ),
    ];
    let amounts = amounts.into_iter().filter(|(bytes, _)| *bytes > 0);
    let amounts = amounts.map(|(bytes, what)| format!("{} {what}", format_bytes(bytes)));
    let causes = vm
        .reason
        .iter()
        .chain(unlisted_trouble(status, vm))
        .cloned()
        .chain(amounts);
    causes.map(|cause| format!("{}: {}", vm.name, cause.replace(char::is_control, " ")))
}

pub fn balloon(vm: &VmStatus, details: &VmDetails) -> Option<String> {
    let bytes = details.balloon_bytes.filter(|bytes| *bytes > 0)?;
    Some(format!(
        "{}: its balloon holds {}",
        vm.name,
        format_bytes(bytes)
    ))
}

/// What a VM goes without, and why.
fn lacks(vm: &VmStatus, details: &VmDetails) -> impl Iterator<Item = String> {
    details.lacks.iter().map(|Lack { what, cause, .. }| {
        format!("{}: it gets no {what}: {cause}", vm.name).replace(char::is_control, " ")
    })
}

pub fn tiers_in_use(status: &Status) -> impl Iterator<Item = (&str, &TierStatus)> {
    TIER_ORDER
        .into_iter()
        .filter_map(|name| Some((name, status.tiers.get(name)?)))
        .filter(|(_, tier)| tier.capacity_bytes + tier.used_bytes > 0)
}

/// The share of its resident memory that is in huge pages.
pub fn huge_share(vm: &VmStatus) -> String {
    let percent = (vm.huge_bytes * 100).checked_div(vm.resident_bytes);
    format!("{}%", percent.unwrap_or(0))
}

pub fn p99(vm: &VmStatus) -> String {
    let p99 = vm.fault_p99_ns.map(Duration::from_nanos);
    p99.map_or("-".into(), format_time)
}

/// With its bound, if it has one: `0.4%/5%`.
pub fn stall(vm: &VmStatus) -> String {
    let bound = vm.max_stall_ratio.map(|most| format!("/{}", percent(most)));
    format!(
        "{:.1}%{}",
        vm.stall_ratio * 100.0,
        bound.unwrap_or_default()
    )
}

/// With no more digits than a setting has.
pub fn percent(ratio: f64) -> String {
    format!("{}%", (ratio * 1e4).round() / 100.0)
}

pub fn format_time(time: Duration) -> String {
    match time.as_micros() {
        micros @ ..1000 => format!("{micros} µs"),
        1000..100_000 => format!("{:.1} ms", time.as_secs_f64() * 1e3),
        _ => format!("{:.2} s", time.as_secs_f64()),
    }
}

fn vm_row(vm: &VmStatus) -> [String; 10] {
    [
        match vm.disk_socket {
            Some(_) => format!("{} (disk)", vm.name),
            None => vm.name.to_string(),
        },
        vm.class.to_string(),
        match vm.state {
            VmState::Held => "held".into(),
            VmState::Paging => "paging".into(),
        },
        format_bytes(vm.size_bytes),
        if vm.limit_bytes < vm.size_bytes {
            format_bytes(vm.limit_bytes)
        } else {
            "none".into()
        },
        format_bytes(vm.resident_bytes),
        format_bytes(vm.stored_bytes.total()),
        p99(vm),
        stall(vm),
        huge_share(vm),
    ]
}

fn tier_row((name, tier): (&str, &TierStatus)) -> [String; 7] {
    [
        name.into(),
        format_bytes(tier.used_bytes),
        format_bytes(tier.capacity_bytes),
        format_bytes(tier.read_bytes),
        format_bytes(tier.written_bytes),
        format_bytes(tier.discarded_bytes),
        tier.errors.to_string(),
    ]
}

/// The first column is set left, and the others right.
pub fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = [heads.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .enumerate()
            .map(|(at, (cell, width))| {
                let padding = " ".repeat(width - cell.width());
                if at == 0 {
                    format!("{cell}{padding}")
                } else {
                    format!("  {padding}{cell}")
                }
            });
        cells.collect::<String>() + "\n"
    };
    rows.iter().map(line).collect()
}
