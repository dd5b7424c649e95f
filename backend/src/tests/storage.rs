//! Page maps, pools and two small disks, shared by two VMs, against a map of plain pages. Writes fail
//! half way, reads fail, and the daemon restarts with records written and not yet published.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::FileExt;
use std::os::unix::process::parent_id;
use std::process;
use std::sync::Arc;

use ebb_policy::packing::Packing;
use ebb_policy::pager::{
    Access, Action, Eviction, Fault, Loaded, PageMap, PageState, Response, Verdict,
};
use ebb_policy::store::{self, Entry, Place, Purpose, Write};
use ebb_policy::{Class, PAGE_BYTES, Page, PageRange};
use ebb_protocol::plugin::Secret;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Host, admit};
use crate::config::Codec;
use crate::engine::vm::Vm;
use crate::host::Daemon;
use crate::store::codec::{self, Coder};
use crate::store::tiers::SCRATCH_BYTES;
use crate::store::{Address, Keys, Role, Tier};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;

/// The pages straddle two blocks of the page map.
const PAGES: std::ops::Range<u32> = 900..1200;

/// Where records are written.
#[derive(Clone, Copy, Debug)]
enum Target {
    Pool,
    Disk(usize),
}

#[derive(Clone, Copy, Debug)]
enum Change {
    /// The guest writes new content, of which this many bytes do not compress.
    Write(usize),
    /// Writes records for resident pages.
    Store(Target, Codec),
    /// Writes copies of stored records, as spilling and cleaning do.
    Copy(Target),
    /// Spoils the records that are not published, and gives their space back.
    FailWrites,
    Publish,
    BeginLoad,
    FinishLoad {
        is_clean: bool,
    },
    FailLoad,
    Discard,
    /// With the other packing, and with disks that are larger by this many MiB.
    Restart(u64),
}

fn change() -> impl Strategy<Value = Change> {
    let target = || prop_oneof![Just(Target::Pool), (0..2_usize).prop_map(Target::Disk)];
    let codec = prop::sample::select(&[Codec::None, Codec::Lz4, Codec::Zstd][..]);
    prop_oneof![
        6 => prop_oneof![1 => Just(0), 4 => 0..=PAGE_BYTES].prop_map(Change::Write),
        8 => (target(), codec).prop_map(|(target, codec)| Change::Store(target, codec)),
        5 => target().prop_map(Change::Copy),
        1 => Just(Change::FailWrites),
        8 => Just(Change::Publish),
        3 => Just(Change::BeginLoad),
        3 => any::<bool>().prop_map(|is_clean| Change::FinishLoad { is_clean }),
        1 => Just(Change::FailLoad),
        1 => Just(Change::Discard),
        1 => (0..8_u64).prop_map(Change::Restart),
    ]
}

/// One VM as it should be.
#[derive(Default)]
struct Model {
    content: BTreeMap<Page, Vec<u8>>,
    /// What the memfd would hold.
    resident: BTreeSet<Page>,
    /// Records that are written and not published, with the entries that they are copies of.
    written: BTreeMap<Page, (Entry, Option<Entry>)>,
    /// The entries that loads began with.
    loads: BTreeMap<Page, Entry>,
}

struct Subject {
    vm: Arc<Vm>,
    model: Model,
    coder: Coder,
    keys: Keys,
}

impl Subject {
    fn apply(&mut self, change: Change, pages: PageRange, versions: impl Iterator<Item = u64>) {
        let victims = matches!(change, Change::Store(..)).then(|| self.choose_all());
        let mut victims = BTreeSet::from_iter(victims.into_iter().flatten());
        for (page, version) in pages.pages().zip(versions) {
            let pager = self.vm.pager_for_test();
            let (state, entry) = (pager.state(page), pager.map().entry(page));
            drop(pager);
            let is_free = !self.model.written.contains_key(&page);
            match (change, entry) {
                (Change::Write(noise), _) if state != PageState::Loading => {
                    self.write(page, content(version, noise))
                }
                (Change::Store(target, codec), _) if is_free && victims.remove(&page) => {
                    self.store(page, target, codec)
                }
                (Change::Copy(target), Some(old)) if is_free && state != PageState::Victim => {
                    self.copy(page, old, target)
                }
                (Change::BeginLoad, Some(entry)) if self.vm.pager_for_test().begin_load(page) => {
                    self.model.loads.insert(page, entry);
                }
                (Change::FinishLoad { is_clean }, _) if state == PageState::Loading => {
                    let entry = self.model.loads.remove(&page).unwrap();
                    self.check_page(page, entry);
                    self.install(page, is_clean);
                }
                (Change::FailLoad, _) if self.model.loads.remove(&page).is_some() => {
                    self.vm.pager_for_test().handle_read_error(page)
                }
                (Change::Discard, _) => {
                    let action = self
                        .vm
                        .pager_for_test()
                        .handle_discard(PageRange::new(page, 1));
                    self.finish(action);
                    self.model.content.remove(&page);
                    self.model.resident.remove(&page);
                    self.model.loads.remove(&page);
                }
                _ => {}
            }
        }
        self.vm.pager_for_test().spare(victims, now());
    }

    /// There is no guest memory, so each action is done at once.
    fn finish(&self, mut action: Action) {
        while let Some(next) = self.vm.pager_for_test().handle_done(action, now()) {
            action = next;
        }
    }

    fn choose_all(&self) -> Vec<Page> {
        let (mut pager, mut step) = (self.vm.pager_for_test(), Eviction::new(PAGES.len()));
        loop {
            step = match step {
                Eviction::Choose(victims) => pager.choose_victims(victims, now()),
                Eviction::Protect(victims) => victims.handle_protected(),
                Eviction::CheckPins(victims) => {
                    let free = vec![Verdict::Free; victims.ascending().len()];
                    pager.handle_verdicts(victims, &free, None, now())
                }
                Eviction::Store { clean, dirty } => return [clean, dirty].concat(),
            };
        }
    }

    fn install(&mut self, page: Page, keeps_copy: bool) {
        let loaded = Loaded {
            page,
            is_awaited: true,
            fingerprint: keeps_copy.then(|| self.keys.fingerprints.of(&self.model.content[&page])),
        };
        self.vm.pager_for_test().handle_loaded(loaded, now());
        self.model.resident.insert(page);
    }

    fn write(&mut self, page: Page, content: Vec<u8>) {
        self.model.content.insert(page, content);
        if self.vm.pager_for_test().begin_load(page) {
            return self.install(page, false);
        }
        let access = match self.model.resident.insert(page) {
            true => Access::Write,
            false => Access::WriteProtected,
        };
        let fault = Fault {
            page,
            access,
            read_at: now(),
        };
        let region = |page| Some(PageRange::new(page, 1));
        let response = self.vm.pager_for_test().serve(fault, region, now());
        let Response::Run(action) = response else {
            panic!("{response:?}");
        };
        self.finish(action);
    }

    fn store(&mut self, page: Page, target: Target, codec: Codec) {
        let (content, mut record) = (&self.model.content[&page], [0; PAGE_BYTES]);
        let (codec, len) = self.coder.encode(codec, content, &mut record);
        let checksum = store::checksum(page, content);
        let entry = codec::filling(content).map(Entry::Filled).or_else(|| {
            let place = self.put(page, &record[..len], target)?;
            Some(Entry::Record {
                place,
                codec,
                checksum,
            })
        });
        match entry {
            Some(entry) => drop(self.model.written.insert(page, (entry, None))),
            None => self.vm.pager_for_test().spare([page], now()),
        }
    }

    fn copy(&mut self, page: Page, old: Entry, target: Target) {
        if let Entry::Record {
            place,
            codec,
            checksum,
        } = old
            && let Some(place) = self.put(page, &self.get(page, place), target)
        {
            let new = Entry::Record {
                place,
                codec,
                checksum,
            };
            self.model.written.insert(page, (new, Some(old)));
        }
    }

    /// Ends every write that is under way.
    fn publish(&mut self, has_failed: bool) {
        for (page, (new, old)) in std::mem::take(&mut self.model.written) {
            let mut pager = self.vm.pager_for_test();
            if has_failed {
                new.place().inspect(|place| self.spoil(*place));
                pager.map_mut().free(page, new);
                pager.spare(old.is_none().then_some(page), now());
            } else if let Some(old) = old {
                pager.handle_moved(page, old, new);
            } else if pager.handle_stored(page, Some(new), now()) {
                pager.handle_punched(&[page]);
                self.model.resident.remove(&page);
            }
        }
        self.vm.tiers.pool.next_move(self.keys.owner);
    }

    /// `None` if the disk is full.
    fn put(&self, page: Page, record: &[u8], target: Target) -> Option<Place> {
        let tier = match target {
            Target::Pool => self.vm.tiers.all().next(),
            Target::Disk(index) => self.vm.tiers.all().nth(1 + index),
        };
        let why = Write {
            role: Role::Primary,
            purpose: Purpose::Store,
        };
        let mut scratch = Buffer::new(SCRATCH_BYTES);
        tier?
            .write(
                &self.keys,
                why,
                Class::LatencyCritical,
                &[(page, record)],
                &mut scratch,
            )
            .pop()
    }

    /// Each write here is of one record, which therefore has a block of a disk to itself.
    fn spoil(&self, place: Place) {
        let mut block = Buffer::new(PAGE_BYTES);
        block.fill(0xee);
        match place {
            Place::Remote(..) => unreachable!("the model has no remote"),
            Place::Pool(slot) => {
                let pool = self.vm.dir.open_pool().unwrap();
                pool.write_all_at(&block[..slot.len.into()], slot.offset)
                    .unwrap();
            }
            Place::Disk(disk, extent) => {
                assert!(
                    self.vm
                        .tiers
                        .shared
                        .disk(disk)
                        .unwrap()
                        .write_at(extent.offset, &block)
                );
            }
        }
    }

    fn get(&self, page: Page, place: Place) -> Vec<u8> {
        let (mut found, mut scratch) = (Vec::new(), Buffer::new(PAGE_BYTES));
        let (tier, address) = (
            self.vm.tiers.get(place.tier_id()),
            Address::primary(page, place),
        );
        let mut keep = |_, record: &[u8]| found.extend(record);
        tier.unwrap()
            .read(&self.keys, &[address], &mut scratch, &mut keep)
            .unwrap();
        found
    }

    fn check_page(&mut self, page: Page, entry: Entry) {
        let mut found = [0; PAGE_BYTES];
        match entry {
            Entry::Filled(word) => codec::fill(word, &mut found),
            Entry::Record {
                place,
                codec,
                checksum,
            } => {
                let record = self.get(page, place);
                assert!(self.coder.decode(codec, &record, &mut found), "{page:?}");
                assert_eq!(store::checksum(page, &found), checksum, "{page:?}");
            }
            Entry::Delta { .. } | Entry::Shared { .. } => {
                unreachable!("the model stores whole pages")
            }
        }
        assert!(found[..] == self.model.content[&page], "{page:?} is wrong");
    }

    /// Returns the bytes that its entries take on the disks.
    fn check(&mut self) -> u64 {
        let vm = Arc::clone(&self.vm);
        let pager = vm.pager_for_test();
        let (resident, loading) = (
            self.model.resident.len() as u64,
            self.model.loads.len() as u64,
        );
        assert_eq!(pager.resident_pages(), resident + loading);
        assert_eq!(
            pager.evicted_pages().total(),
            self.model.content.len() as u64 - resident - loading
        );
        let mut disk_bytes = 0;
        for page in pager.map().pages_from(Page(0)) {
            let entry = pager.map().entry(page).unwrap();
            self.check_page(page, entry);
            if let Some(Place::Disk(_, extent)) = entry.place() {
                disk_bytes += u64::from(extent.padded_len());
            }
        }
        disk_bytes
    }
}

fn content(version: u64, noise_bytes: usize) -> Vec<u8> {
    let mut content = version.to_le_bytes().repeat(PAGE_BYTES / 8);
    fastrand::Rng::with_seed(version).fill(&mut content[..noise_bytes]);
    content
}

fn subjects(daemon: &Daemon, models: Vec<Model>) -> Vec<Subject> {
    let resume = |(vm, mut model): (Arc<Vm>, Model)| {
        let resident: Vec<Page> = model.resident.iter().copied().collect();
        let present: Vec<PageRange> = PageRange::runs(&resident).collect();
        vm.pager_for_test()
            .handle_restart(&present, &[PageRange::new(Page(0), PAGES.end)], now());
        vm.tiers.pool.set_quota(u64::MAX);
        model.written.clear();
        model.loads.clear();
        Subject {
            keys: Keys::new(vm.tiers.owner, &Secret([0; 32]), false).unwrap(),
            vm,
            model,
            coder: Coder::default(),
        }
    };
    daemon.vms().into_iter().zip(models).map(resume).collect()
}

/// No write may be under way, so that all used space belongs to an entry.
fn check(daemon: &Daemon, subjects: &mut [Subject]) {
    let used_bytes = daemon.tiers.disks().map(|disk| disk.status().used_bytes);
    assert_eq!(
        subjects.iter_mut().map(Subject::check).sum::<u64>(),
        used_bytes.sum::<u64>()
    );
}

fn run(steps: Vec<(usize, Change, u32, u32)>) {
    let mut host = Host::new();
    let mut daemon = host.open();
    let models = [process::id(), parent_id()].map(|pid| {
        admit(&daemon, pid);
        Model::default()
    });
    let (mut all, mut versions) = (subjects(&daemon, models.into()), 1..);
    for (vm, change, first, count) in steps {
        match change {
            Change::Publish => all[vm].publish(false),
            Change::FailWrites => all[vm].publish(true),
            Change::Restart(more_mib) => {
                let models = all.into_iter().map(|subject| subject.model).collect();
                drop(daemon);
                let packing = &mut host.config.tuning.packing;
                *packing = if *packing == Packing::Pairs {
                    Packing::Classes
                } else {
                    Packing::Pairs
                };
                host.config.disks[vm].size_bytes += more_mib << 20;
                daemon = host.open();
                all = subjects(&daemon, models);
                check(&daemon, &mut all);
            }
            _ => {
                let pages = PageRange::new(Page(first), count.min(PAGES.end - first));
                all[vm].apply(change, pages, &mut versions);
            }
        }
    }
    all.iter_mut().for_each(|subject| subject.publish(false));
    check(&daemon, &mut all);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, rng_seed: RngSeed::Fixed(1), max_shrink_iters: 200, ..ProptestConfig::default() })]

    #[test]
    fn stored_pages_match_a_plain_model_through_errors_and_restarts(
        steps in vec((0..2_usize, change(), PAGES, 1..150_u32), 1..250),
    ) {
        run(steps);
    }
}
