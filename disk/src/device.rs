//! The virtio-blk device that one VMM sees, for as long as it is connected.

use std::io;
use std::mem::{self, offset_of};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use ebb_protocol::VmName;
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{ShutdownHandle, VhostUserBackend, VringMutex, VringState, VringT};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX, VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_queue::{QueueOwnedT, QueueT};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use crate::blocks::{BLOCK_BYTES, SECTOR_BYTES};
use crate::content::Content;
use crate::guest::Guest;
use crate::helper::Helper;
use crate::request::{MAX_RANGE_SECTORS, MAX_RANGES, MAX_SEGMENT_BYTES, MAX_SEGMENTS, Target};
use crate::vmm::Usage;
use crate::warn;

/// QEMU wants one for each vCPU. This is the most that `vhost-user-backend` can give a thread.
const QUEUES: u16 = 64;
const MAX_QUEUE_SIZE: usize = 1024;

const FEATURES: [u32; 10] = [
    VIRTIO_F_VERSION_1,
    VIRTIO_RING_F_EVENT_IDX,
    VIRTIO_RING_F_INDIRECT_DESC,
    VIRTIO_BLK_F_BLK_SIZE,
    VIRTIO_BLK_F_DISCARD,
    VIRTIO_BLK_F_FLUSH,
    VIRTIO_BLK_F_MQ,
    VIRTIO_BLK_F_SEG_MAX,
    VIRTIO_BLK_F_SIZE_MAX,
    VIRTIO_BLK_F_WRITE_ZEROES,
];

/// Each is the VMM's or its guest's doing, and ends their connection.
#[derive(Debug, thiserror::Error)]
enum QueueError {
    #[error("a queue lies outside the guest's memory")]
    OutsideMemory,
    #[error("the guest's memory is larger than its file")]
    Truncated,
    #[error(transparent)]
    Virtio(#[from] virtio_queue::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Device {
    name: VmName,
    content: Arc<Content>,
    helper: Arc<Helper>,
    usage: Arc<Usage>,
    /// Held during each request, so that a table is out of use once its successor is acknowledged.
    guest: Mutex<Guest>,
    connection: OnceLock<Option<ShutdownHandle>>,
    has_left: AtomicBool,
    exit_event: Mutex<Option<(EventConsumer, EventNotifier)>>,
}

impl Device {
    pub fn new(
        name: VmName,
        content: Arc<Content>,
        helper: Arc<Helper>,
        usage: Arc<Usage>,
    ) -> io::Result<Self> {
        let exit_event = new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC)?;
        Ok(Self {
            name,
            content,
            helper,
            usage,
            guest: Mutex::new(Guest::without_memory()),
            connection: OnceLock::new(),
            has_left: AtomicBool::new(false),
            exit_event: Mutex::new(Some(exit_event)),
        })
    }

    /// A VMM has connected. No request is served before this.
    pub fn connect(&self, connection: Option<ShutdownHandle>) {
        self.usage.set_has_vmm(true);
        self.connection.get_or_init(|| connection);
    }

    /// The VMM has gone. No request is begun after this.
    pub fn disconnect(&self) {
        self.has_left.store(true, Ordering::Release);
        self.usage.set_has_vmm(false);
    }

    /// Takes one request from each queue in turn, so that none starves, until all are empty.
    fn serve_queues(&self, vrings: &[VringMutex]) -> Result<(), QueueError> {
        let mut is_busy = true;
        while mem::take(&mut is_busy) {
            for vring in vrings {
                let mut vring = vring.get_mut();
                let is_live = vring.is_enabled() && vring.get_queue().ready();
                if is_live && !self.has_left.load(Ordering::Acquire) {
                    is_busy |= self.serve_next(&mut vring)?;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the queue may hold more. If not, the driver will kick for its next request.
    fn serve_next(&self, vring: &mut VringState) -> Result<bool, QueueError> {
        let guest = self.guest();
        let (queue, memory) = (vring.get_queue_mut(), &guest.memory);
        if !queue.is_valid(memory) {
            return Err(QueueError::OutsideMemory);
        }
        let next = queue.iter(memory)?.next();
        let Some(chain) = next else {
            require_whole(&guest)?;
            return Ok(queue.enable_notification(memory)?);
        };
        let target = Target {
            name: &self.name,
            content: &self.content,
            guest: &guest,
        };
        let (head, len) = (chain.head_index(), target.serve(chain)?);
        require_whole(&guest)?;
        queue.add_used(memory, head, len)?;
        if queue.needs_notification(memory)? {
            vring.signal_used_queue()?;
        }
        Ok(true)
    }

    fn guest(&self) -> MutexGuard<'_, Guest> {
        self.guest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn config_space(&self) -> [u8; size_of::<virtio_blk_config>()] {
        let mut space = [0; size_of::<virtio_blk_config>()];
        macro_rules! set {
            ($($field:ident: $value:expr,)*) => {$(
                let len = size_of_val(&{ virtio_blk_config::default().$field });
                space[offset_of!(virtio_blk_config, $field)..][..len]
                    .copy_from_slice(&u64::to_le_bytes($value)[..len]);
            )*};
        }
        set! {
            capacity: self.content.size_bytes() / SECTOR_BYTES,
            size_max: MAX_SEGMENT_BYTES.into(),
            seg_max: MAX_SEGMENTS.into(),
            blk_size: BLOCK_BYTES,
            num_queues: QUEUES.into(),
            max_discard_sectors: MAX_RANGE_SECTORS.into(),
            max_discard_seg: MAX_RANGES.into(),
            discard_sector_alignment: BLOCK_BYTES / SECTOR_BYTES,
            max_write_zeroes_sectors: MAX_RANGE_SECTORS.into(),
            max_write_zeroes_seg: MAX_RANGES.into(),
            write_zeroes_may_unmap: 1,
        }
        space
    }
}

fn require_whole(guest: &Guest) -> Result<(), QueueError> {
    guest.is_whole().then_some(()).ok_or(QueueError::Truncated)
}

impl VhostUserBackend for Device {
    type Bitmap = ();
    type Vring = VringMutex;

    fn num_queues(&self) -> usize {
        QUEUES.into()
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        vec![u64::MAX]
    }

    fn features(&self) -> u64 {
        let transport = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();
        FEATURES.iter().fold(transport, |all, bit| all | (1 << bit))
    }

    /// Memory slots are left out: a VMM changes one by removing it first, and a request that came
    /// in between would fail.
    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::REPLY_ACK
    }

    /// Each queue is told, too.
    fn set_event_idx(&self, _: bool) {}

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        let space = self.config_space().into_iter().chain(std::iter::repeat(0));
        space.skip(offset as usize).take(size as usize).collect()
    }

    fn update_memory(&self, table: GuestMemoryAtomic<GuestMemoryMmap>) -> io::Result<()> {
        let old = self.guest().clone();
        let new = old.with_memory(GuestMemoryMmap::clone(&table.memory()), &self.helper)?;
        *self.guest() = new;
        Ok(())
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.exit_event.lock().ok()?.take()
    }

    fn handle_event(&self, _: u16, _: EventSet, vrings: &[VringMutex], _: usize) -> io::Result<()> {
        let connection = self.connection.wait();
        if let Err(error) = self.serve_queues(vrings) {
            warn(&self.name, &format!("dropped its VMM: {error}"));
            self.has_left.store(true, Ordering::Release);
            connection.iter().for_each(ShutdownHandle::shutdown);
        }
        Ok(())
    }
}
