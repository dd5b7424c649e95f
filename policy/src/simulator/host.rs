//! The event loop: guests take turns in order of virtual time, and the budget ticks between them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::Peekable;
use std::time::Duration;

use super::guest::Guest;
use super::source::Access;
use super::storage::{Shared, Storage};
use super::{GroupReport, Report, Scenario, Technique};
use crate::budget::{self, Budget};
use crate::watermarks::most_headroom_pages;
use crate::{Tier, Time, VmId};

const TICK: Duration = Duration::from_millis(100);

struct Vm<'a> {
    group: usize,
    guest: Guest,
    accesses: Peekable<Box<dyn Iterator<Item = Access> + 'a>>,
    is_finite: bool,
}

struct Host<'a> {
    settings: budget::Host,
    budget: Budget,
    storage: Shared,
    vms: Vec<Vm<'a>>,
    peak_ram_pages: u64,
}

pub fn simulate(scenario: &Scenario) -> Report {
    let mut host = Host::new(scenario);
    let end = host.run();
    let mut groups: Vec<GroupReport> = (scenario.groups.iter())
        .map(|group| GroupReport::named(&group.name))
        .collect();
    for vm in host.vms {
        groups[vm.group].add(&vm.guest.into_report());
    }
    let storage = host.storage.borrow();
    Report {
        elapsed: end - Time(0),
        peak_ram_pages: host.peak_ram_pages,
        groups,
        ssd: storage.report(Tier::Ssd),
        hdd: storage.report(Tier::Hdd),
        baselines: None,
    }
}

impl<'a> Host<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let storage = Shared::new(Storage::new(scenario).into());
        let members = (scenario.groups.iter().enumerate())
            .flat_map(|(index, group)| (0..group.count).map(move |_| (index, group)));
        let vms = (0..).zip(members).map(|(id, (index, group))| {
            let seed = scenario.seed.wrapping_add(u64::from(id));
            Vm {
                group: index,
                guest: Guest::new(VmId(id), group, scenario, &storage),
                accesses: group.source.accesses(group.size_pages, seed).peekable(),
                is_finite: group.source.is_finite(),
            }
        });
        let vms = Vec::from_iter(vms);
        let vm_count = vms.len();
        Self {
            // Only the budget is ever short: the modelled host has RAM to spare beyond it.
            settings: budget::Host {
                // Each VM's headroom lies above its grant.
                ram_pages: scenario
                    .ram_pages
                    .map(|ram| ram - most_headroom_pages(ram, vm_count)),
                pool_pages: scenario.pool_pages,
                total_pages: u64::MAX,
                available_pages: u64::MAX,
                priority: scenario.uses(Technique::Priority),
            },
            budget: Budget::default(),
            vms,
            storage,
            peak_ram_pages: 0,
        }
    }

    /// Runs until every VM that has an end has reached it, and gives that time.
    fn run(&mut self) -> Time {
        let mut turns: BinaryHeap<_> = (self.vms.iter_mut().enumerate())
            .filter_map(|(index, vm)| Some(Reverse((Time(0) + vm.accesses.peek()?.pause, index))))
            .collect();
        let mut running = self.vms.iter().filter(|vm| vm.is_finite).count();
        let (mut next_tick, mut last_end) = (Time(0), Time(0));
        while running > 0
            && let Some(Reverse((now, index))) = turns.pop()
        {
            while next_tick <= now {
                self.tick(next_tick);
                next_tick = next_tick + TICK;
            }
            let vm = &mut self.vms[index];
            let access = vm.accesses.next().expect("it had a turn");
            let end = vm.guest.access(access, now);
            if let Some(next) = vm.accesses.peek() {
                turns.push(Reverse((end + next.pause, index)));
            } else {
                running -= 1;
                last_end = last_end.max(end);
            }
        }
        self.tick(last_end);
        last_end
    }

    fn tick(&mut self, now: Time) {
        let estimates = Vec::from_iter(self.vms.iter_mut().map(|vm| vm.guest.estimate(now)));
        let reports: Vec<_> = (self.vms.iter())
            .map(|vm| vm.guest.budget_report(now))
            .collect();
        let used = reports.iter().map(|vm| vm.resident_pages + vm.pool_pages);
        self.peak_ram_pages = self.peak_ram_pages.max(used.sum());
        let activities = Vec::from_iter(self.vms.iter().map(|vm| vm.guest.activity(now)));
        let plans = (self.budget).plan(now, &self.settings, &reports, &activities, &estimates);
        for ((vm, report), plan) in self.vms.iter_mut().zip(&reports).zip(&plans) {
            vm.guest.handle_plan(report, plan, now);
        }
    }
}
