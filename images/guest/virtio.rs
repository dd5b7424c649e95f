//! A modern virtio device on the first PCI bus, with one request in flight at a time and no interrupts.

use core::hint::spin_loop;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicU16, AtomicU64};

use crate::arena;
use crate::pci::Function;

/// A device's PCI id is this plus its type.
const MODERN_ID: u32 = 0x1040;
const VENDOR: u32 = 0x1af4;

/// The kinds of structure that a device's capabilities point to.
const COMMON: u32 = 1;
const NOTIFY: u32 = 2;
const DEVICE: u32 = 4;

// Offsets in the common structure.
const OFFERED_SELECT: u64 = 0;
const OFFERED: u64 = 4;
const ACCEPTED_SELECT: u64 = 8;
const ACCEPTED: u64 = 12;
const STATUS: u64 = 20;
const QUEUE_SELECT: u64 = 22;
const QUEUE_SIZE: u64 = 24;
const QUEUE_ENABLE: u64 = 28;
const QUEUE_NOTIFY_OFFSET: u64 = 30;
const QUEUE_ADDRESSES: u64 = 32;

const QUEUE_LEN: u16 = 2;
const NO_INTERRUPTS: u16 = 1;
const HAS_NEXT: u64 = 1;
const DEVICE_WRITES: u64 = 2;

/// The available ring stays zero: every request starts at the first descriptor.
#[repr(C, align(16))]
pub struct Queue {
    descriptors: [AtomicU64; 2 * QUEUE_LEN as usize],
    /// Each starts with its flags and its index.
    available: [AtomicU16; 8],
    used: [AtomicU16; 16],
}

impl Queue {
    pub const fn new() -> Self {
        Self {
            descriptors: [const { AtomicU64::new(0) }; _],
            available: [const { AtomicU16::new(0) }; _],
            used: [const { AtomicU16::new(0) }; _],
        }
    }
}

/// Guest-physical memory that is part of a request, by its address and length.
pub enum Buffer {
    ToDevice(u64, u64),
    FromDevice(u64, u64),
}

/// The virtual address of one of a device's structures.
#[derive(Clone, Copy)]
struct Registers(u64);

impl Registers {
    fn read<T>(self, offset: u64) -> T {
        // SAFETY: the structure is mapped, and callers name a field of it with its integer type.
        unsafe { ((self.0 + offset) as *const T).read_volatile() }
    }

    fn write<T>(self, offset: u64, value: T) {
        // SAFETY: as above. The device writes only to RAM that it was given.
        unsafe { ((self.0 + offset) as *mut T).write_volatile(value) }
    }
}

pub struct Device {
    common: Registers,
    notify: Registers,
    notify_step: u64,
    config: Registers,
    queues: &'static [Queue],
}

impl Device {
    /// Starts the first device of this type, with those of `features` that it offers.
    pub fn start(kind: u32, features: u32, queues: &'static [Queue]) -> Option<Self> {
        const HAS_DRIVER: u8 = 0b11;
        const FEATURES_OK: u8 = 0b1000;
        const DRIVER_OK: u8 = 0b100;
        const VERSION_1: u32 = 1;
        let function = Function::find((MODERN_ID + kind) << 16 | VENDOR)?;
        let capability = |kind| {
            let mut all = function.vendor_capabilities();
            all.find(|at| function.read(*at) >> 24 == kind)
        };
        let registers = |at: u32| {
            let bar = function.enable_bar(function.read(at + 4) & 0xff);
            Registers(arena::map_registers(bar + u64::from(function.read(at + 8))))
        };
        let device = Self {
            common: registers(capability(COMMON)?),
            notify: registers(capability(NOTIFY)?),
            notify_step: function.read(capability(NOTIFY)? + 16).into(),
            config: registers(capability(DEVICE)?),
            queues,
        };
        let common = device.common;
        common.write(STATUS, HAS_DRIVER);
        for (half, wanted) in [(0_u32, features), (1, VERSION_1)] {
            common.write(OFFERED_SELECT, half);
            common.write(ACCEPTED_SELECT, half);
            common.write(ACCEPTED, wanted & common.read::<u32>(OFFERED));
        }
        common.write(STATUS, HAS_DRIVER | FEATURES_OK);
        (0..).zip(queues).for_each(|(at, it)| device.add(at, it));
        common.write(STATUS, HAS_DRIVER | FEATURES_OK | DRIVER_OK);
        Some(device)
    }

    fn add(&self, index: u16, queue: &'static Queue) {
        self.common.write(QUEUE_SELECT, index);
        if self.common.read::<u16>(QUEUE_SIZE) == 0 {
            return;
        }
        self.common.write(QUEUE_SIZE, QUEUE_LEN);
        queue.available[0].store(NO_INTERRUPTS, SeqCst);
        let parts = [
            address_of(&queue.descriptors),
            address_of(&queue.available),
            address_of(&queue.used),
        ];
        for (offset, address) in (QUEUE_ADDRESSES..).step_by(8).zip(parts) {
            let address = u32::try_from(address).expect("the image lies low");
            self.common.write(offset, address);
            self.common.write(offset + 4, 0_u32);
        }
        self.common.write(QUEUE_ENABLE, 1_u16);
    }

    /// A field of the configuration that is particular to its type.
    pub fn config(&self, offset: u64) -> u64 {
        let half = |at| u64::from(self.config.read::<u32>(at));
        half(offset) | half(offset + 4) << 32
    }

    pub fn set_config(&self, offset: u64, value: u32) {
        self.config.write(offset, value);
    }

    /// Makes a request of one or two buffers, and spins until it is done.
    pub fn request(&self, index: u16, buffers: &[Buffer]) {
        self.common.write(QUEUE_SELECT, index);
        let is_enabled = self.common.read::<u16>(QUEUE_ENABLE) == 1;
        assert!(is_enabled, "the device has no queue {index}");
        let queue = &self.queues[usize::from(index)];
        for ((words, buffer), next) in queue.descriptors.chunks(2).zip(buffers).zip(1..) {
            let (address, len, access) = match *buffer {
                Buffer::ToDevice(address, len) => (address, len, 0),
                Buffer::FromDevice(address, len) => (address, len, DEVICE_WRITES),
            };
            let is_last = next == buffers.len() as u64;
            let flags = if is_last { access } else { access | HAS_NEXT };
            words[0].store(address, SeqCst);
            words[1].store(len | flags << 32 | next << 48, SeqCst);
        }
        let before = queue.available[1].fetch_add(1, SeqCst);
        let doorbell = u64::from(self.common.read::<u16>(QUEUE_NOTIFY_OFFSET));
        self.notify.write(doorbell * self.notify_step, index);
        while queue.used[1].load(SeqCst) == before {
            spin_loop();
        }
    }
}

/// The image is mapped one to one.
pub fn address_of<T>(value: &'static T) -> u64 {
    core::ptr::from_ref(value).addr() as u64
}
