//! `ebb status`.

use std::io::{self, Write};

use anyhow::Result;
use ebb_protocol::control::{Status, TierStatus, VmState, VmStatus};
use ebb_protocol::format_bytes;
use unicode_width::UnicodeWidthStr;

const TIER_ORDER: [&str; 4] = ["pool", "ssd", "hdd", "remote"];

pub fn print(status: &Status, json: bool) -> Result<()> {
    let text = if json {
        serde_json::to_string_pretty(status)? + "\n"
    } else {
        describe(status)
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn describe(status: &Status) -> String {
    let vms = match &status.vms[..] {
        [] => "No VMs.\n".into(),
        vms => table(
            [
                "VM", "CLASS", "STATE", "SIZE", "LIMIT", "RESIDENT", "EVICTED", "STALL",
            ],
            vms.iter().map(vm_row),
        ),
    };
    let notes = status.vms.iter().flat_map(|vm| {
        let causes = vm.reason.iter().chain(&vm.trouble);
        causes.map(|cause| format!("{}: {}\n", vm.name, cause.replace(char::is_control, " ")))
    });
    let tiers = TIER_ORDER
        .into_iter()
        .filter_map(|name| Some((name, status.tiers.get(name)?)));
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
        tiers
            .filter(|(_, tier)| tier.capacity_bytes + tier.used_bytes > 0)
            .map(tier_row),
    );
    format!("{vms}{}\n{tiers}", notes.collect::<String>())
}

fn vm_row(vm: &VmStatus) -> [String; 8] {
    [
        vm.name.to_string(),
        vm.class.to_string(),
        if vm.state == VmState::Held {
            "held"
        } else {
            "paging"
        }
        .into(),
        format_bytes(vm.size_bytes),
        if vm.limit_bytes < vm.size_bytes {
            format_bytes(vm.limit_bytes)
        } else {
            "none".into()
        },
        format_bytes(vm.resident_bytes),
        format_bytes(vm.stored_bytes.total()),
        format!("{:.1}%", vm.stall_ratio * 100.0),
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
fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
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
