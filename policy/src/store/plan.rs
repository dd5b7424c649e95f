//! The middle of an eviction: plan, write and publish.
//!
//! The victims are protected and free of pins, and the driver has read them. Afterwards it punches those
//! that are stored.

use std::sync::Arc;

use foldhash::HashSet;
use parking_lot::Mutex;

use super::deltas::{self, DeltaOdds};
use super::draft::compress_all;
use super::driver::SPARE_SLOTS;
use super::guards::{Guard, has};
use super::records::Match;
use super::share::{Twin, share, take_twins};
use super::write::Writer;
use super::{BATCH_RECORDS, Codec, Content, Draft, Driver, Entry, Form, Membership, Owner};
use super::{Purpose, Records, Source, Space};
use crate::pager::{PageMap, Pager};
use crate::{Class, Page, PageRange, Time};

type Vm<S> = Mutex<Pager<Records<S>>>;

#[derive(Clone, Copy, Debug)]
pub struct Victim {
    pub page: Page,
    /// Its place among the pages of its part, in ascending order.
    slot: usize,
    /// Whether it has a stored copy that will do, if the page has not changed.
    may_keep_copy: bool,
}

impl Victim {
    /// The pages that the driver must have in its slots, from the first on.
    pub fn by_slot(victims: &[Self]) -> Vec<Page> {
        let mut pages = Vec::from_iter(victims.iter().map(|it| it.page));
        pages.sort_unstable();
        pages
    }
}

/// Cuts the victims of [`Eviction::Store`](crate::pager::Eviction::Store) into parts of up to
/// `part_pages`, each of which continues the last on disk.
pub fn into_parts<S: Space>(
    pager: &Vm<S>,
    clean: Vec<Page>,
    dirty: Vec<Page>,
    part_pages: usize,
) -> Vec<Vec<Victim>> {
    let mut pages = [clean.as_slice(), &dirty].concat();
    if pages.len() > part_pages {
        pages = pager.lock().in_log_order(&pages);
    }
    let clean = HashSet::from_iter(clean);
    let part = |pages: &[Page]| {
        let mut ascending = pages.to_vec();
        ascending.sort_unstable();
        let victim = |&page| Victim {
            page,
            slot: ascending.partition_point(|other| *other < page),
            may_keep_copy: clean.contains(&page),
        };
        pages.iter().map(victim).collect()
    };
    pages
        .chunks(part_pages.min(BATCH_RECORDS))
        .map(part)
        .collect()
}

/// What becomes of each victim of one part.
#[derive(Debug)]
pub struct Plan {
    /// Their stored copies are still good.
    unchanged: Vec<Page>,
    filled: Vec<(Page, u64)>,
    /// Each becomes a reference to a shared record, if it is equal to that.
    twins: Vec<Twin>,
    deltas: Vec<Draft>,
    whole: Vec<Draft>,
    /// For whole records, and for twins and deltas that end up whole.
    codec: Codec,
    prefers_pool: bool,
    /// The victims whose old records are kept as bases, until the plan is published.
    based: Vec<Page>,
}

/// Plans the eviction of one VM's pages, for any number of threads.
#[derive(Debug, Default)]
pub struct Planner {
    odds: Mutex<DeltaOdds>,
}

impl Planner {
    pub fn plan<D: Driver>(&self, driver: &mut D, vm: &Vm<D::Space>, victims: &[Victim]) -> Plan {
        let mut plan = Plan::new(&vm.lock(), driver.options().codec);
        let mut drafts = Vec::new();
        for victim in self.keep_copies(driver, vm, victims, &mut plan) {
            match driver.content(victim.slot, victim.page) {
                Content::Filled(word) => plan.filled.push((victim.page, word)),
                Content::Data { checksum, tag } => {
                    drafts.push(Draft::raw(victim.page, victim.slot, checksum, tag));
                }
            }
        }
        if !plan.based.is_empty() {
            plan.deltas = self.take_deltas(driver, vm, &mut drafts);
        }
        let twins = take_twins(vm, &mut drafts);
        plan.twins = describe_twins(&vm.lock(), twins, plan.prefers_pool);
        plan.whole = drafts;
        plan
    }

    /// Notes the victims that are unchanged, and returns the others. The copy of one that has changed
    /// becomes its base, if a delta is worth a try.
    fn keep_copies<D: Driver>(
        &self,
        driver: &D,
        vm: &Vm<D::Space>,
        victims: &[Victim],
        plan: &mut Plan,
    ) -> Vec<Victim> {
        let (options, tiers) = (driver.options(), driver.tiers());
        let may_try =
            options.deltas && !options.remote_only && !tiers.flash_for_deltas().is_empty();
        let (write_cost, space) = (tiers.write_cost(), vm.lock().map().space().clone());
        let hash = |it: &Victim| {
            it.may_keep_copy
                .then(|| driver.fingerprint(&space, it.slot))
        };
        let fingerprints = Vec::from_iter(victims.iter().map(hash));
        let (mut pager, mut changed) = (vm.lock(), Vec::new());
        for (victim, fingerprint) in victims.iter().zip(fingerprints) {
            let is_worth_a_try = |base: Entry| {
                let fits_pool = base.codec() != Some(Codec::None);
                may_try
                    && !(plan.prefers_pool && fits_pool)
                    && room_beside(base, write_cost) > 0
                    && self.odds.lock().poll_try()
            };
            let page = victim.page;
            let keep_base = |records: &mut Records<D::Space>| {
                plan.based
                    .extend(records.keep_base(page, is_worth_a_try).then_some(page));
            };
            match fingerprint.is_some_and(|it| pager.handle_content_with(page, it, keep_base)) {
                true => plan.unchanged.push(page),
                false => changed.push(*victim),
            }
        }
        changed
    }

    /// Takes the drafts that differ little from their bases out of `drafts`, as deltas.
    fn take_deltas<D: Driver>(
        &self,
        driver: &mut D,
        vm: &Vm<D::Space>,
        drafts: &mut Vec<Draft>,
    ) -> Vec<Draft> {
        let (write_cost, pager) = (driver.tiers().write_cost(), vm.lock());
        let based =
            (drafts.iter_mut()).filter_map(|it| Some((pager.map().pending_base(it.page)?, it)));
        let mut based = Vec::from_iter(based);
        drop(pager);
        for based in based.chunks_mut(SPARE_SLOTS) {
            let bases = based
                .iter()
                .map(|(base, it)| Source::private(it.page, *base));
            let have_come = driver.read_pages(bases.collect(), BATCH_RECORDS);
            for (((base, draft), has_come), slot) in
                based.iter_mut().zip(have_come).zip(BATCH_RECORDS..)
            {
                let room_bytes = room_beside(*base, write_cost);
                let len = has_come
                    .then(|| driver.diff(draft.slot, slot, room_bytes))
                    .flatten();
                self.odds.lock().handle_try(len.is_some());
                if let Some(len) = len {
                    (draft.form, draft.len) = (Form::Delta, len);
                }
            }
        }
        drafts.extract_if(.., |it| it.form == Form::Delta).collect()
    }
}

fn room_beside(base: Entry, write_cost: f64) -> usize {
    deltas::room_bytes(base.place().map_or(0, |it| it.len().into()), write_cost)
}

fn describe_twins<S: Space>(
    pager: &Pager<Records<S>>,
    drafts: Vec<Draft>,
    is_for_pool: bool,
) -> Vec<Twin> {
    let is_critical = pager.class() == Class::LatencyCritical;
    let twin = |draft: Draft| Twin {
        draft,
        is_for_pool,
        // A victim that has a shared copy is here only because the guest has waited for that.
        is_wanted_in_pool: is_for_pool && (is_critical || pager.map().is_shared(draft.page)),
    };
    drafts.into_iter().map(twin).collect()
}

impl Plan {
    fn new<S: Space>(pager: &Pager<Records<S>>, usual_codec: Codec) -> Self {
        Self {
            unchanged: Vec::new(),
            filled: Vec::new(),
            twins: Vec::new(),
            deltas: Vec::new(),
            whole: Vec::new(),
            codec: pager.outlook().codec(usual_codec),
            prefers_pool: pager.prefers_pool(),
            based: Vec::new(),
        }
    }

    /// Writes the records. A twin or a delta that comes to nothing is written whole.
    pub fn write<D: Driver>(mut self, driver: &mut D, vm: &Vm<D::Space>) -> Written<D::Space> {
        let filled = self
            .filled
            .iter()
            .map(|(page, word)| (*page, Entry::Filled(*word)));
        let mut entries = Vec::from_iter(filled);
        let membership = (!self.twins.is_empty()).then(|| driver.join()).flatten();
        let matches = share(driver, membership.as_deref(), &self.twins, self.codec);
        for (Twin { draft, .. }, found) in self.twins.into_iter().zip(matches) {
            match found {
                Match::Equal(entry) => entries.push((draft.page, entry)),
                Match::Distinct | Match::Unknown => self.whole.push(draft),
            }
        }
        if !self.deltas.is_empty() {
            for disk in driver.tiers().flash_for_deltas() {
                Writer::new(driver, vm).to(disk, Purpose::Store, &mut self.deltas);
            }
            self.whole
                .extend(self.deltas.extract_if(.., |it| it.place.is_none()));
        }
        compress_all(driver, &mut self.whole, self.codec, self.prefers_pool);
        Writer::new(driver, vm).anywhere(&mut self.whole, self.prefers_pool);
        Written {
            unchanged: self.unchanged,
            entries,
            drafts: [self.deltas, self.whole].concat(),
            based: self.based,
            membership: membership.filter(|_| has(Guard::KeepMembership)),
        }
    }
}

/// Records that are in their places, and that no entry names yet.
#[must_use = "its records are freed only by publishing it"]
pub struct Written<S: Space> {
    unchanged: Vec<Page>,
    /// Those that name no record of the VM's own.
    entries: Vec<(Page, Entry)>,
    drafts: Vec<Draft>,
    based: Vec<Page>,
    /// The VM stays in the store that those entries refer to.
    membership: Option<Arc<Membership<S>>>,
}

/// Victims that are stored. Punch them, and call [`Pager::handle_punched`].
#[derive(Debug)]
pub struct Published {
    /// In ascending order.
    pub pages: Vec<Page>,
    /// Huge pages, each of which must be punched whole.
    pub blocks: Vec<PageRange>,
    /// How many victims found no room, and are still to be spared.
    pub unstored: usize,
}

impl<S: Space> Written<S> {
    /// Sets the entries of the pages that are still victims, and frees the other records.
    pub fn publish(self, vm: &Vm<S>, now: Time) -> Published {
        let (mut pages, mut others, mut unstored) = (Vec::new(), Vec::new(), 0);
        // The lock is taken for each page, so that no fault waits for them all.
        let mut set = |page, new| {
            let mut pager = vm.lock();
            match pager.handle_stored(page, new, now) {
                true => pages.push(page),
                false => others.push(page),
            }
            pager
        };
        (self.unchanged.into_iter()).for_each(|page| drop(set(page, None)));
        (self.entries.into_iter()).for_each(|(page, entry)| drop(set(page, Some(entry))));
        for draft in &self.drafts {
            let Some(entry) = draft.entry() else {
                unstored += 1;
                continue;
            };
            let mut pager = set(draft.page, Some(entry));
            let is_current = pager.map().entry(draft.page) == Some(entry);
            if is_current && draft.form == Form::Delta {
                pager.count_delta();
            }
            pager.settle(draft, is_current);
        }
        let mut pager = vm.lock();
        for draft in &self.drafts {
            if let Form::Whole(codec) = draft.form {
                pager.count_record(draft.len, codec == Codec::Zstd);
            }
        }
        for page in self.based.into_iter().filter(|_| has(Guard::ReleaseBases)) {
            pager.map_mut().release_base(page);
        }
        drop(self.membership);
        pages.sort_unstable();
        Published {
            pages,
            blocks: pager.poll_stored_blocks(&others),
            unstored,
        }
    }
}
