//! Page maps, pools and two small disks, shared by two VMs, against a map of plain pages. Writes fail
//! half way, reads fail, and the daemon restarts with records written and not yet published.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::process::parent_id;
use std::process;
use std::sync::Arc;

use ebb_policy::log::Stream;
use ebb_policy::packing::Packing;
use ebb_policy::{PAGE_BYTES, Page, PageRange};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Host, admit};
use crate::host::Daemon;
use crate::state::place::{Entry, Place};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;
use crate::tiers::codec::{self, Codec, Coder};
use crate::vm::Vm;
use crate::vm::ledger::PageState;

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
}

impl Subject {
    fn apply(&mut self, change: Change, page: Page, version: u64) {
        let vm = Arc::clone(&self.vm);
        let (state, entry) = {
            let ledger = &vm.books.lock().ledger;
            (ledger.state(page), ledger.entry(page))
        };
        let is_free = !self.model.written.contains_key(&page);
        match (change, entry) {
            (Change::Write(noise), _) if state != PageState::Loading => {
                self.write(page, content(version, noise))
            }
            (Change::Store(target, codec), _) if is_free && vm.books.lock().ledger.choose(page) => {
                self.store(page, target, codec)
            }
            (Change::Copy(target), Some(old)) if is_free && state != PageState::Victim => {
                self.copy(page, old, target)
            }
            (Change::BeginLoad, Some(_)) if state == PageState::Absent => {
                let entry = vm.books.lock().ledger.begin_load(page);
                self.model.loads.insert(page, entry.unwrap());
            }
            (Change::FinishLoad { is_clean }, _) if state == PageState::Loading => {
                let entry = self.model.loads.remove(&page).unwrap();
                self.check_page(page, entry);
                vm.books.lock().ledger.finish_load(page, is_clean);
                self.model.resident.insert(page);
            }
            (Change::FailLoad, _) if self.model.loads.remove(&page).is_some() => {
                vm.books.lock().ledger.abandon_load(page)
            }
            (Change::Discard, _) => {
                vm.books.lock().ledger.forget(page);
                self.model.content.remove(&page);
                self.model.resident.remove(&page);
                self.model.loads.remove(&page);
            }
            _ => {}
        }
    }

    fn write(&mut self, page: Page, content: Vec<u8>) {
        let ledger = &mut self.vm.books.lock().ledger;
        if self.model.resident.insert(page) {
            ledger.begin_load(page);
            ledger.finish_load(page, false);
        } else {
            ledger.begin_open(page);
            ledger.finish_open(page);
        }
        self.model.content.insert(page, content);
    }

    fn store(&mut self, page: Page, target: Target, codec: Codec) {
        let (content, mut record) = (&self.model.content[&page], [0; PAGE_BYTES]);
        let (codec, len) = self.coder.encode(codec, content, &mut record);
        let checksum = codec::checksum(page, content);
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
            None => drop(self.vm.books.lock().ledger.spare(page)),
        }
    }

    fn copy(&mut self, page: Page, old: Entry, target: Target) {
        if let Entry::Record {
            place,
            codec,
            checksum,
        } = old
            && let Some(place) = self.put(page, &self.get(place), target)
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
            if let Some(place) = new.place().filter(|_| has_failed) {
                self.overwrite(place, &vec![0xee; place.len().into()]);
            }
            let ledger = &mut self.vm.books.lock().ledger;
            let is_victim = old.is_none() && ledger.state(page) == PageState::Victim;
            if is_victim && !has_failed {
                ledger.begin_punch(page, Some(new)).unwrap();
                ledger.finish_punch(page);
                self.model.resident.remove(&page);
            } else if has_failed || !old.is_some_and(|old| ledger.relocate(page, old, new)) {
                ledger.free(page, new);
                is_victim.then(|| ledger.spare(page));
            }
        }
        while let Some(frames) = self.vm.books.lock().ledger.packer.poll_release() {
            self.vm.pool.release(frames).unwrap();
        }
    }

    /// `None` if the disk is full.
    fn put(&self, page: Page, record: &[u8], target: Target) -> Option<Place> {
        let len = u16::try_from(record.len()).unwrap();
        let place = match target {
            Target::Pool => Place::Pool(self.vm.books.lock().ledger.packer.allocate(page, len)),
            Target::Disk(index) => {
                let (disk, mut extents) = (&self.vm.tiers.disks()[index], Vec::new());
                disk.log.lock().append(
                    self.vm.id(),
                    Stream::Fresh,
                    &[(page, len)],
                    now(),
                    &mut extents,
                )?;
                Place::Disk(disk.id, extents[0])
            }
        };
        self.overwrite(place, record);
        Some(place)
    }

    /// Each append here is of one record, which therefore has a block to itself.
    fn overwrite(&self, place: Place, record: &[u8]) {
        match place {
            Place::Remote(..) => unreachable!("the model has no remote"),
            Place::Pool(slot) => self.vm.pool.write(slot, record).unwrap(),
            Place::Disk(disk, extent) => {
                let mut block = Buffer::new(PAGE_BYTES);
                block[..record.len()].copy_from_slice(record);
                self.vm
                    .tiers
                    .disk(disk)
                    .write(extent.offset, &block)
                    .unwrap();
            }
        }
    }

    fn get(&self, place: Place) -> Vec<u8> {
        let mut block = Buffer::new(PAGE_BYTES);
        match place {
            Place::Remote(..) => unreachable!("the model has no remote"),
            Place::Pool(slot) => drop(self.vm.pool.read(slot, &mut block).unwrap()),
            Place::Disk(disk, extent) => self
                .vm
                .tiers
                .disk(disk)
                .read(extent.offset, &mut block)
                .unwrap(),
        }
        block[..place.len().into()].to_vec()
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
                let record = self.get(place);
                assert!(self.coder.decode(codec, &record, &mut found), "{page:?}");
                assert_eq!(codec::checksum(page, &found), checksum, "{page:?}");
            }
        }
        assert!(found[..] == self.model.content[&page], "{page:?} is wrong");
    }

    /// Returns the bytes that its entries take on the disks.
    fn check(&mut self) -> u64 {
        let vm = Arc::clone(&self.vm);
        let ledger = &vm.books.lock().ledger;
        let (resident, loading) = (
            self.model.resident.len() as u64,
            self.model.loads.len() as u64,
        );
        assert_eq!(ledger.resident_pages(), resident + loading);
        assert_eq!(
            ledger.evicted_pages().total(),
            self.model.content.len() as u64 - resident - loading
        );
        let mut disk_bytes = 0;
        for page in ledger.entries_from(Page(0)) {
            let entry = ledger.entry(page).unwrap();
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
        vm.books.lock().ledger.adopt(&present, |_| true);
        model.written.clear();
        model.loads.clear();
        Subject {
            vm,
            model,
            coder: Coder::default(),
        }
    };
    daemon.vms().into_iter().zip(models).map(resume).collect()
}

/// No write may be under way, so that all used space belongs to an entry.
fn check(daemon: &Daemon, subjects: &mut [Subject]) {
    let used_bytes = daemon
        .tiers
        .disks()
        .into_iter()
        .map(|disk| disk.log.lock().used_bytes());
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
                let pages = (first..PAGES.end.min(first + count)).map(Page);
                pages
                    .zip(&mut versions)
                    .for_each(|(page, version)| all[vm].apply(change, page, version));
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
