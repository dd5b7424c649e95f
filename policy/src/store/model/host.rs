//! One daemon, with two VMs of one group, and what each of its threads can do.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use ebb_protocol::control::ByTier;
use parking_lot::Mutex;

use super::devices::{Devices, Durable, PAGES, SSD, STORE, VMS, Value, View};
use super::driver::{Chore, Modelled, fingerprint};
use crate::budget::{Grant, Qos};
use crate::locality::Techniques;
use crate::pager::{
    Access, Action, Eviction, Fault, Loaded, Options, PageState, Pager, Response, Verdict,
};
use crate::replacement::Kind;
use crate::store::{Damage, Group, Membership, Planner, Records, ShareId, SharedStore, TierId};
use crate::store::{Upkeep, Victim, into_parts};
use crate::{Class, Page, PageRange, Time, VmId};

const NOW: Time = Time(0);
const SHARE: ShareId = ShareId(0);
const ALL: PageRange = PageRange::new(Page(0), 2);

type Vm = Mutex<Pager<Records<View>>>;

/// What one thread does next. The numbers are of a VM or an owner, and of a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read(usize, u32),
    Write(usize, u32, Value),
    Discard(usize, u32),
    /// All of the VM's resident pages.
    Evict(usize),
    Tend(usize, Chore),
    LeaveGroup(usize),
    Exit(usize),
    /// From now on the VM is latency-critical, and has room in the pool.
    UsePool(usize),
}

pub struct Host {
    pub devices: Rc<Devices>,
    vms: Vec<Vm>,
    store: Arc<SharedStore<View>>,
    group: Arc<Group>,
    upkeeps: [RefCell<Upkeep>; VMS + 1],
}

impl Host {
    /// Reads the page maps. `meanwhile` is called after each, since a VM runs as soon as its own is read.
    #[expect(
        clippy::arc_with_non_send_sync,
        reason = "the model's threads are coroutines"
    )]
    pub fn start(durable: Durable, meanwhile: impl Fn(&Self, usize)) -> Result<Self, Damage> {
        let devices = Rc::new(Devices::after_crash(durable));
        let (view, name) = (View(STORE, Rc::clone(&devices)), "web".parse().ok());
        let mut host = Self {
            devices,
            vms: Vec::new(),
            store: Arc::new(SharedStore::open(view.clone(), view, name)?),
            group: Arc::new(Group::new(name, true)),
            upkeeps: Default::default(),
        };
        for vm in 0..VMS {
            host.vms.push(host.open(vm)?);
            meanwhile(&host, vm);
        }
        host.store.end_restoring();
        let live = host.devices.live.borrow().clone();
        host.devices
            .change(|it| it.bytes.retain(|spot, _| live.contains_key(spot)));
        Ok(host)
    }

    fn open(&self, vm: usize) -> Result<Vm, Damage> {
        let (has_joined, ram) = self.devices.get(|it| (it.has_joined[vm], it.ram[vm]));
        let stores = Vec::from_iter(has_joined.then(|| (SHARE, Arc::clone(&self.store))));
        if self.devices.get(|it| it.has_ended[vm]) {
            self.devices.change(|it| it.maps[vm].clear());
        }
        let mut records = Records::open(self.view(vm), self.view(vm), stores)?;
        records.shares_mut().set_group(Arc::clone(&self.group));
        let options = Options {
            replacement: Kind::Clock,
            locality: Techniques::default(),
            priority: true,
        };
        let mut pager = Pager::new(records, options);
        let present = Vec::from_iter(ALL.pages().filter(|page| ram[page.index()].is_some()));
        pager.handle_restart(&Vec::from_iter(PageRange::runs(&present)), &[ALL], NOW);
        Ok(Mutex::new(pager))
    }

    /// From now on, neither tier takes more than it has.
    pub fn fill_tiers(&self) {
        let counts = [TierId::Pool, SSD].map(|tier| self.devices.records_in(tier, None).len());
        self.devices.capacity.set(Some(counts));
    }

    pub fn join(&self, vm: usize) -> Option<Arc<Membership<View>>> {
        let mut pager = self.vms[vm].lock();
        let shares = pager.map_mut().shares_mut();
        if shares.group()?.name().is_some() && shares.current().is_none() {
            self.devices.change(|it| it.has_joined[vm] = true);
            shares.join(SHARE, Arc::clone(&self.store));
        }
        shares.current().cloned()
    }

    pub fn run(&self, op: Op, pause: &dyn Fn()) {
        match op {
            Op::Read(vm, page) => self.read(vm, Page(page), pause),
            Op::Write(vm, page, value) => {
                self.read(vm, Page(page), pause);
                self.write(vm, Page(page), value);
            }
            Op::Discard(vm, page) => self.discard(vm, Page(page)),
            Op::Evict(vm) => self.evict(vm, pause),
            Op::Tend(owner, chore) => self.tend(owner, chore, pause),
            Op::LeaveGroup(vm) => {
                let alone = Arc::new(Group::new(None, true));
                self.vms[vm].lock().map_mut().shares_mut().set_group(alone);
            }
            Op::Exit(vm) => self.exit(vm, pause),
            Op::UsePool(vm) => self.use_pool(vm),
        }
    }

    /// Every guest reads all of its pages, and then discards them.
    pub fn check_and_empty(&self, vm: usize) {
        for page in ALL
            .pages()
            .filter(|_| !self.devices.get(|it| it.has_ended[vm]))
        {
            self.read(vm, page, &|| {});
            self.discard(vm, page);
        }
    }

    /// Where the VM counts its shared pages.
    pub fn stored(&self, vm: usize) -> ByTier {
        self.vms[vm].lock().shared_pages()
    }

    fn view(&self, owner: usize) -> View {
        View(owner, Rc::clone(&self.devices))
    }

    fn driver<'a>(&'a self, owner: usize, chore: Chore, pause: &'a dyn Fn()) -> Modelled<'a> {
        Modelled {
            host: self,
            view: self.view(owner),
            pause,
            chore,
            pages: BTreeMap::new(),
            encodings: BTreeMap::new(),
        }
    }

    fn read(&self, vm: usize, page: Page, pause: &dyn Fn()) {
        let mut pager = self.vms[vm].lock();
        let source = pager
            .begin_load(page)
            .then(|| pager.map().source(page))
            .flatten();
        let is_busy = source.is_none()
            && matches!(pager.state(page), PageState::Loading | PageState::Punching);
        drop(pager);
        let mut found = self.devices.get(|it| it.ram[vm][page.index()]);
        if let Some(source) = source {
            pause();
            found = Some(
                self.devices
                    .decode(source.entry, source.base)
                    .unwrap_or(Value::MAX),
            );
            self.devices.change(|it| it.ram[vm][page.index()] = found);
            let loaded = Loaded {
                page,
                is_awaited: true,
                fingerprint: found.map(fingerprint),
            };
            self.vms[vm].lock().handle_loaded(loaded, NOW);
        }
        let truth = self.devices.get(|it| it.truth[vm][page.index()]);
        self.devices.require(
            is_busy || truth.is_none_or(|it| it == found.unwrap_or(0)),
            "a wrong byte",
        );
    }

    /// A write to a page that is on its way in or out would wait, and is left out.
    fn write(&self, vm: usize, page: Page, value: Value) {
        let mut pager = self.vms[vm].lock();
        if pager.is_untouched(page) {
            let zeroing = pager.begin_zeroing(PageRange::new(page, 1));
            finish(&mut pager, zeroing);
        } else if pager.state(page) == PageState::Victim {
            let fault = Fault {
                page,
                access: Access::WriteProtected,
                read_at: NOW,
            };
            if let Response::Run(action) = pager.serve(fault, |_| Some(ALL), NOW) {
                finish(&mut pager, action);
            }
        }
        if pager.state(page).is_settled() {
            let at = page.index();
            self.devices
                .change(|it| (it.ram[vm][at], it.truth[vm][at]) = (Some(value), Some(value)));
        }
    }

    fn discard(&self, vm: usize, page: Page) {
        let (mut pager, at) = (self.vms[vm].lock(), page.index());
        if pager.state(page) != PageState::Loading {
            self.devices.change(|it| it.truth[vm][at] = None);
            let action = pager.handle_discard(PageRange::new(page, 1));
            finish(&mut pager, action);
            self.devices
                .change(|it| (it.ram[vm][at], it.truth[vm][at]) = (None, Some(0)));
        }
    }

    fn evict(&self, vm: usize, pause: &dyn Fn()) {
        let (pager, mut step) = (&self.vms[vm], Eviction::new(PAGES));
        let (clean, dirty) = loop {
            step = match step {
                Eviction::Choose(victims) => pager.lock().choose_victims(victims, NOW),
                Eviction::Protect(victims) => victims.handle_protected(),
                Eviction::CheckPins(victims) => {
                    let free = vec![Verdict::Free; victims.ascending().len()];
                    pager.lock().handle_verdicts(victims, &free, None, NOW)
                }
                Eviction::Store { clean, dirty } => break (clean, dirty),
            };
        };
        for victims in into_parts(pager, clean, dirty, PAGES) {
            let (mut driver, pages) = (
                self.driver(vm, Chore::Merge, pause),
                Victim::by_slot(&victims),
            );
            let content =
                |page: &Page| self.devices.get(|it| it.ram[vm][page.index()].unwrap_or(0));
            driver.pages = pages.iter().map(content).enumerate().collect();
            pause();
            let plan = Planner::default().plan(&mut driver, pager, &victims);
            pause();
            let written = plan.write(&mut driver, pager);
            pause();
            let published = written.publish(pager, NOW);
            for page in &published.pages {
                self.devices.change(|it| it.ram[vm][page.index()] = None);
            }
            pager.lock().handle_punched(&published.pages);
            pager.lock().spare(pages, NOW);
        }
    }

    fn tend(&self, owner: usize, chore: Chore, pause: &dyn Fn()) {
        let (mut driver, mut upkeep) = (
            self.driver(owner, chore, pause),
            self.upkeeps[owner].borrow_mut(),
        );
        let Some(vm) = self.vms.get(owner) else {
            upkeep.tend_store(&mut driver, &self.store);
            return;
        };
        if self.devices.get(|it| !it.maps[STORE].is_empty()) {
            self.join(owner);
        }
        upkeep.tend_vm(&mut driver, vm);
        if vm.lock().map_mut().shares_mut().leave_unneeded().is_some() {
            self.devices.change(|it| it.has_joined[owner] = false);
        }
    }

    fn exit(&self, vm: usize, pause: &dyn Fn()) {
        self.devices.change(|it| it.has_ended[vm] = true);
        self.devices
            .live
            .borrow_mut()
            .retain(|_, (owner, _)| *owner != vm);
        let mut next = Some(Page(0));
        while let Some(first) = next {
            pause();
            next = self.vms[vm].lock().map_mut().leave_group(first, 1);
        }
    }

    fn use_pool(&self, vm: usize) {
        let mut pager = self.vms[vm].lock();
        let qos = Qos {
            class: Class::LatencyCritical,
            limit_pages: None,
            min_pages: 0,
            weight: 1,
            max_stall: None,
        };
        let grant = Grant {
            pool_pages: 100,
            ..pager.grant()
        };
        let report = pager.report(VmId(0), qos, 100, NOW);
        pager.take_grant(&report, grant, false, NOW);
    }
}

fn finish(pager: &mut Pager<Records<View>>, mut action: Action) {
    while let Some(next) = pager.handle_done(action, NOW) {
        action = next;
    }
}
