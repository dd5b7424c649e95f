//! `ebb advise`.

use std::cmp::Reverse;
use std::io::{self, Write};

use anyhow::Result;
use clap::Args;
use ebb_protocol::{Advice, Basis, Change, Fit, Percent, VmAdvice, VmName, format_bytes};

use crate::client::Daemons;
use crate::images::ImageCache;
use crate::status::{percent, table};

/// A longer list of names is cut short.
const MOST_NAMES: usize = 4;

#[derive(Debug, Args)]
pub struct AdviseArgs {
    /// The VM [default: all]
    name: Option<VmName>,
    /// The share of its time that a VM may lose [default: its own bound, or else 5%]
    #[arg(long, value_name = "PERCENT")]
    max_stall: Option<Percent>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn advise(daemons: &Daemons, args: AdviseArgs) -> Result<()> {
    let mut advice = daemons.advice(args.name, args.max_stall)?;
    let status = daemons.status()?;
    let advised = status
        .vms
        .iter()
        .filter(|vm| advice.vms.iter().any(|it| it.name == vm.name));
    advice.changes.extend(ImageCache::of(advised).change());
    advice.changes.sort_by_key(|it| Reverse(it.saving_bytes));
    let text = match args.json {
        true => serde_json::to_string_pretty(&advice)? + "\n",
        false => describe(&advice),
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn describe(advice: &Advice) -> String {
    let heads = [
        "VM", "SIZE", "HAS", "NEEDS", "AT STALL", "OVERHEAD", "HOW SURE",
    ];
    let vms = (!advice.vms.is_empty()).then(|| table(heads, advice.vms.iter().map(row)));
    let changes = advice.changes.iter().map(describe_change);
    Vec::from_iter(
        vms.into_iter()
            .chain([describe_host(advice)])
            .chain(changes),
    )
    .join("\n")
}

fn row(vm: &VmAdvice) -> [String; 7] {
    [
        vm.name.to_string(),
        format_bytes(vm.size_bytes),
        format_bytes(vm.ram_bytes),
        vm.needed_bytes.map_or("-".into(), format_bytes),
        percent(vm.max_stall_ratio),
        format_bytes(vm.overhead_bytes),
        match vm.basis {
            Some(Basis::Measured) => "measured".into(),
            Some(Basis::Idle) => "seen only idle".into(),
            Some(Basis::Inherited) => "as others like it".into(),
            Some(_) => format!("forecast, {} s", vm.watched_seconds),
            None => "not known yet".into(),
        },
    ]
}

fn describe_host(advice: &Advice) -> String {
    let [needed, room, spare] =
        [advice.needed_bytes, advice.room_bytes, advice.spare_bytes].map(format_bytes);
    let mut text = match advice.needed_bytes.checked_sub(advice.room_bytes) {
        Some(lack @ 1..) => format!(
            "The VMs need {needed}, which is {} more than the {room} that guests can have.\n",
            format_bytes(lack)
        ),
        _ => format!(
            "The VMs need {needed} of the {room} that guests can have, which leaves {spare}.\n"
        ),
    };
    if advice.vms.iter().any(|vm| vm.needed_bytes.is_none()) {
        text += "A need takes about a minute to find. Until then, a VM counts with its limit or its size.\n";
    }
    text + &advice
        .fit
        .as_ref()
        .map_or("How many more fit is not known yet.\n".into(), describe_fit)
}

fn describe_fit(fit: &Fit) -> String {
    let limit = match fit.limited_by.as_str() {
        "budget" => "the budget",
        "ram" => "the host's RAM",
        "swap" => "the swap space",
        _ => "the number of VMs that one daemon serves",
    };
    format!(
        "More such VMs that fit: {} if all work at once; the limit is {limit}.\n\
         More that fit while they are idle: {}, with at most {} VMs awake at once.\n",
        fit.more_vms, fit.more_idle_vms, fit.awake_vms
    )
}

fn describe_change(change: &Change) -> String {
    let mut names = Vec::from_iter(change.vms.iter().take(MOST_NAMES).map(VmName::to_string));
    let others = change.vms.len() - names.len();
    names.extend((others > 0).then(|| format!("and {others} more")));
    let subject = if names.is_empty() {
        "the host".into()
    } else {
        names.join(", ")
    };
    let saving = format_bytes(change.saving_bytes);
    format!(
        "{subject}: {}\n  remedy: {}: {saving}\n",
        change.cause, change.remedy
    )
}
