//! A new tier is one implementation of [`Tier`], and one line that adds it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, process, thread};

use ebb_policy::log::Extent;
use ebb_policy::store::{DiskId, Place, TierId, Write};
use ebb_policy::{Class, PAGE_BYTES, Page, Tier as Kind, VmId};
use ebb_protocol::control::TierStatus;
use ebb_protocol::plugin::{Channel, Order, Span};
use parking_lot::Mutex;
use rustix::fs::{MemfdFlags, memfd_create};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};

use super::{Host, admit, attach};
use crate::engine::session::Session;
use crate::guest::GuestMemory;
use crate::guest::region::Region;
use crate::store::tiers::{Info, Origin};
use crate::store::{Address, Error, Keys, OwnerId, Tier};
use crate::sys::userfault::Userfault;

const ID: DiskId = DiskId(0);
const PAGE: u64 = PAGE_BYTES as u64;
const PAGES: u64 = 600;

/// Keeps records in the heap, by offset, and passes for an SSD.
struct MemoryTier {
    info: Info,
    records: Mutex<BTreeMap<u64, (VmId, Vec<u8>)>>,
}

impl MemoryTier {
    fn new() -> Self {
        Self {
            info: Info::new(TierId::Disk(ID), Kind::Ssd, Origin::Added),
            records: Mutex::default(),
        }
    }
}

impl fmt::Display for MemoryTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the heap")
    }
}

impl Tier for MemoryTier {
    fn info(&self) -> &Info {
        &self.info
    }

    fn status(&self) -> TierStatus {
        self.info
            .traffic
            .status(1 << 30, self.records.lock().len() as u64 * PAGE)
    }

    fn write(
        &self,
        keys: &Keys,
        _: Write,
        _: Class,
        new: &[(Page, &[u8])],
        _: &mut [u8],
    ) -> Vec<Place> {
        let mut records = self.records.lock();
        let insert = |(_, bytes): &(Page, &[u8])| {
            let offset = records.last_key_value().map_or(0, |(last, _)| last + PAGE);
            records.insert(offset, (keys.owner.id, bytes.to_vec()));
            let len = bytes.len().try_into().unwrap();
            Place::Disk(ID, Extent { offset, len })
        };
        new.iter().map(insert).collect()
    }

    fn read(
        &self,
        _: &Keys,
        wanted: &[Address],
        _: &mut [u8],
        found: &mut dyn FnMut(Page, &[u8]),
    ) -> Result<(), Error> {
        for Address { page, place, .. } in wanted {
            self.info.traffic.read_bytes.add(PAGE);
            found(
                *page,
                &self.records.lock()[&place.extent().unwrap().offset].1,
            );
        }
        Ok(())
    }

    fn free(&self, _: OwnerId, address: Address) {
        self.records
            .lock()
            .remove(&address.place.extent().unwrap().offset);
    }

    fn restore(&self, _: OwnerId, _: Address) -> Result<(), Error> {
        Err(Error::Misplaced)
    }

    fn remove_owner(&self, owner: VmId) {
        self.records.lock().retain(|_, (other, _)| *other != owner);
    }
}

/// This process is the VMM, and its own thread the guest.
#[test]
fn pages_leave_ram_for_a_tier_that_the_daemon_has_never_heard_of_and_come_back() {
    let mut host = Host::new();
    (host.config.disks, host.config.pool_bytes) = (Vec::new(), 0);
    let (daemon, tier) = (host.open(), Arc::new(MemoryTier::new()));
    daemon.tiers.add(tier.clone());

    let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
    let (span, copy) = (
        Span {
            start: 0,
            len: PAGES * PAGE,
        },
        || file.try_clone().unwrap(),
    );
    file.set_len(span.len).unwrap();
    let mut content = vec![0; span.len.try_into().unwrap()];
    fastrand::fill(&mut content);
    let ram = MmapRegion::<()>::from_file(FileOffset::new(copy(), 0), content.len()).unwrap();
    let registered = ebb_protocol::userfault::Userfault::new().unwrap();
    registered.register(ram.as_ptr() as u64, span.len).unwrap();
    let userfault = Userfault::adopt(registered.as_fd().try_clone_to_owned().unwrap()).unwrap();
    let memory = GuestMemory::new(userfault, File::open("/proc/self/pagemap").unwrap()).unwrap();
    memory
        .add(Region::new(span, ram.as_ptr() as u64, copy(), 0).unwrap())
        .unwrap();

    // No device writes to a swap disk's pages, so this test needs no pin check.
    let vm = admit(&daemon, process::id());
    vm.edit_record(|record| record.disk_socket = Some(String::new()))
        .unwrap();
    let (channel, front_end) = Channel::pair().unwrap();
    let front_end = Channel::adopt(front_end).unwrap();
    let session = Session::new(vm.clone(), memory.into(), channel.into(), &attach(0), 0).unwrap();
    let (mut found, mut blocks_left) = (vec![0; content.len()], 0);
    thread::scope(|scope| {
        session.start(scope).unwrap();
        if let Ok(Order::Barrier { id }) = front_end.receive() {
            *session.barrier.lock() = Some((id, None));
        }
        ram.as_volatile_slice().copy_from(&content);
        let start = Instant::now();
        while vm.evicted_pages() < PAGES && start.elapsed() < Duration::from_secs(60) {
            vm.set_reclaim(PAGES);
            session.wake();
            thread::sleep(Duration::from_millis(10));
        }
        blocks_left = file.metadata().unwrap().blocks();
        ram.as_volatile_slice().read_slice(&mut found, 0).unwrap();
        session.end();
    });
    assert_eq!(blocks_left, 0);
    assert_eq!(tier.status().read_bytes, span.len);
    assert!(found == content);
    assert!(daemon.remove_vm(&vm, None));
    assert_eq!(tier.status().used_bytes, 0);
}
