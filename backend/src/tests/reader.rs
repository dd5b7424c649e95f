//! The order in which prefetched pages arrive, and what a discard does to those on their way.

use std::process;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ebb_policy::pager::PageMap;
use ebb_policy::store::{Entry, Purpose, Write, checksum};
use ebb_policy::{Class, PAGE_BYTES, Page, PageRange};
use ebb_protocol::plugin::Secret;

use super::{Host, admit};
use crate::config::Codec;
use crate::engine::vm::Vm;
use crate::host::Daemon;
use crate::store::reader::{Arrived, DecodeThread, Decoder, Reader, Wanted};
use crate::store::tiers::SCRATCH_BYTES;
use crate::store::{Keys, Role, Tier};
use crate::sys::buffer::Buffer;
use crate::sys::clock::now;

/// As many as one request reads.
const LOAD_PAGES: u32 = 64;

struct Fixture {
    reader: Reader,
    vm: Arc<Vm>,
    keys: Arc<Keys>,
    _daemon: Daemon,
    _host: Host,
}

impl Fixture {
    fn new() -> Self {
        Self::on(Host::new())
    }

    fn on(host: Host) -> Self {
        let daemon = host.open();
        let vm = admit(&daemon, process::id());
        let keys = Arc::new(Keys::new(vm.tiers.owner, &Secret([0; 32]), false).unwrap());
        Self {
            reader: Reader::new(&vm.tiers.shared, &keys).unwrap(),
            vm,
            keys,
            _daemon: daemon,
            _host: host,
        }
    }

    fn entry_on_disk(&self, page: Page) -> Entry {
        let why = Write {
            role: Role::Primary,
            purpose: Purpose::Store,
        };
        let (disk, content) = (
            self.vm.tiers.shared.disks().next().unwrap(),
            [7; PAGE_BYTES],
        );
        let scratch = &mut Buffer::new(SCRATCH_BYTES);
        Entry::Record {
            place: disk.write(
                &self.keys,
                why,
                Class::BestEffort,
                &[(page, &content)],
                scratch,
            )[0],
            codec: Codec::None,
            checksum: checksum(page, &content),
        }
    }

    fn prefetch(&mut self, pages: &[Page], entry: fn(&Self, Page) -> Entry) {
        let wanted = Vec::from_iter(pages.iter().map(|&page| {
            let (entry, mut pager) = (entry(self, page), self.vm.pager_for_test());
            assert!(pager.map_mut().insert(page, entry));
            Wanted::new(pager.map(), page)
        }));
        self.reader.prefetch(wanted);
    }

    fn next_arrival(&mut self) -> Arrived {
        loop {
            match self.reader.advance(Class::BestEffort).unwrap() {
                Some(arrived) => return arrived,
                None => thread::yield_now(),
            }
        }
    }

    fn next_pages(&mut self) -> Vec<Page> {
        let arrived = self.next_arrival();
        let pages = Vec::from_iter(arrived.wanted.iter().map(|it| it.page));
        self.reader.recycle(arrived);
        pages
    }
}

fn pages(count: u32, step: u32) -> Vec<Page> {
    (0..count).map(|index| Page(index * step)).collect()
}

fn same_filled(_: &Fixture, _: Page) -> Entry {
    Entry::Filled(1)
}

#[test]
fn adjacent_pages_arrive_together_and_scattered_ones_a_few_at_a_time() {
    for (step, most_pages) in [(1, LOAD_PAGES as usize), (2, 4)] {
        let (mut fixture, pages) = (Fixture::new(), pages(LOAD_PAGES, step));
        fixture.prefetch(&pages, Fixture::entry_on_disk);
        for part in pages.chunks(most_pages) {
            assert_eq!(fixture.next_pages(), part);
        }
        assert!(!fixture.reader.has_backlog());
    }
}

#[test]
fn a_page_discarded_between_the_parts_of_its_load_never_arrives() {
    for entry in [same_filled, Fixture::entry_on_disk] {
        let (mut fixture, mut pages) = (Fixture::new(), pages(LOAD_PAGES, 2));
        fixture.prefetch(&pages, entry);
        let mut arrived = fixture.next_pages();
        fixture.reader.cancel(PageRange::new(pages.remove(40), 1));
        while fixture.reader.has_backlog() {
            arrived.extend(fixture.next_pages());
        }
        assert_eq!(arrived, pages);
    }
}

#[test]
fn a_page_discarded_while_the_second_thread_decodes_it_never_arrives() {
    let (mut fixture, mut pages) = (Fixture::new(), pages(LOAD_PAGES, 1));
    fixture.prefetch(&pages, Fixture::entry_on_disk);
    let arrived = fixture.next_arrival();
    assert!(DecodeThread::suits(&arrived));
    let decoder = Decoder::new(&fixture.vm.tiers, &fixture.keys);
    let mut second = DecodeThread::start(decoder, fixture.reader.wakeup().clone()).unwrap();
    assert!(second.offer(arrived).is_none());
    second.cancel(PageRange::new(pages.remove(40), 1));
    let decoded = loop {
        match second.next_result() {
            Some((_, decoded)) => break decoded,
            None => thread::yield_now(),
        }
    };
    assert!(decoded.pages.iter().map(|it| it.page).eq(pages));
}

#[test]
fn the_load_that_a_guest_waits_for_goes_before_the_rest_of_its_batch() {
    let (mut fixture, pages) = (Fixture::new(), pages(4 * LOAD_PAGES, 1));
    fixture.prefetch(&pages, same_filled);
    fixture.reader.hurry(Page(3 * LOAD_PAGES + 5));
    let firsts = [(); 4].map(|()| fixture.next_pages()[0].0 / LOAD_PAGES);
    assert_eq!(firsts, [3, 0, 1, 2]);
}

#[test]
fn a_prefetch_gives_way_to_a_hard_disks_writes_until_the_guest_waits_for_it() {
    let mut host = Host::new();
    host.config.disks.remove(0);
    host.config.tuning.model_hdd = true;
    let mut fixture = Fixture::on(host);
    fixture.prefetch(&[Page(0)], Fixture::entry_on_disk);
    let disk = fixture.vm.tiers.shared.disks().next().unwrap();
    // The write waits for seconds behind this.
    disk.begin_read(0..500 << 20, now());
    thread::scope(|scope| {
        scope.spawn(|| disk.write_at(1 << 20, &Buffer::new(PAGE_BYTES)));
        while disk.stall().is_none() {
            thread::sleep(Duration::from_millis(10));
        }
        fixture.reader.advance(Class::BestEffort).unwrap();
        assert!(fixture.reader.has_backlog() && fixture.reader.next_due().is_some());
        fixture.reader.hurry(Page(0));
        fixture.reader.advance(Class::BestEffort).unwrap();
        assert!(!fixture.reader.has_backlog());
    });
}
