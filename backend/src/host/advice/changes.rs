//! What the operator could change, and what that would save.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ebb_protocol::{Balloon, BalloonMode, Change};

use super::room::Room;
use super::{Tenant, equal_pages};
use crate::host::Daemon;
use crate::host::balance::PAGE;

/// A smaller saving is not worth a word.
const LEAST_SAVING_BYTES: u64 = 16 << 20;

pub fn find(daemon: &Daemon, room: &Room, vms: &[&Tenant]) -> Vec<Change> {
    let mut changes = Vec::from_iter(
        balloons(vms)
            .chain(groups(vms))
            .chain(tiers(daemon, room, vms)),
    );
    changes.retain(|it| it.saving_bytes >= LEAST_SAVING_BYTES);
    changes.sort_by_key(|it| Reverse(it.saving_bytes));
    changes
}

/// One change for all the VMs that `saving` has a figure for.
fn change(
    vms: &[&Tenant],
    [kind, cause, remedy]: [&str; 3],
    saving: impl Fn(&Tenant) -> Option<u64>,
) -> Change {
    let gaining = vms
        .iter()
        .filter_map(|it| Some((it.status.name.clone(), saving(it).filter(|it| *it > 0)?)));
    let (names, savings): (Vec<_>, Vec<_>) = gaining.unzip();
    Change::new(kind, names, cause, remedy, savings.iter().sum())
}

/// Which of a guest's cold pages are free or cache cannot be seen from outside, so all of them are the bound.
fn balloons(vms: &[&Tenant]) -> impl Iterator<Item = Change> {
    let of_those = |words, applies: fn(&Balloon, BalloonMode) -> bool| {
        change(vms, words, |it| {
            let is_meant = it
                .vm
                .balloon()
                .is_some_and(|balloon| applies(&balloon, it.details.balloon));
            is_meant.then(|| it.cold_bytes().unwrap_or_else(|| it.used_bytes()))
        })
    };
    [
        of_those(
            [
                "no_balloon",
                "there is no balloon, so memory that the guest frees or only caches in stays with Ebb",
                "add a balloon with free page reporting and deflation on OOM, and set --balloon auto; Ebb then keeps up to this much less",
            ],
            |balloon, _| !balloon.is_present,
        ),
        of_those(
            [
                "no_free_page_reporting",
                "free page reporting is off, so memory that the guest frees stays with Ebb",
                "give the balloon free-page-reporting=on (libvirt: freePageReporting='on'; cloud-hypervisor: free_page_reporting=on); Ebb then keeps up to this much less",
            ],
            |balloon, _| balloon.is_present && !balloon.reports_free_pages,
        ),
        of_those(
            [
                "balloon_off",
                "Ebb may not ask the guest for its cache, and so has to store it",
                "set --balloon auto; Ebb then keeps up to this much less",
            ],
            |balloon, mode| balloon.is_present && mode == BalloonMode::Off,
        ),
    ]
    .into_iter()
}

/// For each user's VMs that nobody has chosen a group for, not even `none`.
fn groups(vms: &[&Tenant]) -> impl Iterator<Item = Change> {
    let mut by_user = BTreeMap::<_, Vec<&Tenant>>::new();
    for tenant in vms {
        let record = tenant.vm.record();
        if record.qos.dedup.or(record.ruled.dedup).is_none() && record.disk_socket.is_none() {
            by_user
                .entry((record.uid, record.encrypted))
                .or_default()
                .push(tenant);
        }
    }
    by_user.into_values().filter(|alike| alike.len() > 1).map(|alike| {
        Change::new(
            "no_group",
            alike.iter().map(|it| it.status.name.clone()).collect(),
            "these VMs hold equal pages, and each stores its own",
            "if they may trust each other, give them one --dedup group; the pool and the tiers then hold up to this much less",
            equal_pages::count(alike.iter().map(|it| &*it.vm)) * PAGE,
        )
    })
}

fn tiers(daemon: &Daemon, room: &Room, vms: &[&Tenant]) -> [Change; 2] {
    let is_known = vms.iter().all(|it| it.details.needed_bytes.is_some());
    let small = Change::new(
        "tier_small",
        Vec::new(),
        "the swap space is too small for the memory that the VMs do not need",
        "add swap space with `ebb tier add`; that frees this much RAM",
        if is_known {
            room.unswappable_bytes()
        } else {
            0
        },
    );
    let words = [
        "tier_slow",
        "there is no fast tier with room behind the pool, so pages that are seldom used must stay in RAM",
        "add an SSD with `ebb tier add`; the VMs then need this much less RAM",
    ];
    let most_pool_pages = daemon.config().pool_bytes / PAGE;
    let slow = change(vms, words, |it| {
        let on_flash = it.sizing.as_ref()?.on_flash(daemon.costs());
        let (need, less) = (
            it.details.needed_bytes?,
            on_flash.need_pages(it.stall, most_pool_pages) * PAGE,
        );
        // A difference within the error of the curve is none.
        Some(need.saturating_sub(less)).filter(|saving| *saving > need / 5)
    });
    [small, slow]
}
