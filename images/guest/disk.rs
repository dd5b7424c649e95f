//! A legacy virtio-blk disk in PCI slot 4 of QEMU's PC, with one request in flight at a time.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64};

use crate::apic;
use crate::pci::Function;
use crate::ports::Port;
use crate::reply::Refusal;
use crate::virtio::address_of;

const FUNCTION: Function = Function { slot: 4 };
const VIRTIO_BLOCK: u32 = 0x1001_1af4;

/// Where the device's ports are put.
const PORTS: u16 = 0x1000;
const QUEUE_FRAME: Port = Port(PORTS + 8);
const QUEUE_NOTIFY: Port = Port(PORTS + 16);
const STATUS: Port = Port(PORTS + 18);
const INTERRUPT_STATUS: Port = Port(PORTS + 19);

/// QEMU's default, which a legacy driver cannot change.
const QUEUE_LEN: usize = 256;

const HAS_NEXT: u64 = 1;
const DEVICE_WRITES: u64 = 2;

#[repr(C, align(4096))]
struct Page<T>(T);

/// The available ring stays zero: every request starts at the first descriptor.
#[repr(C)]
struct Queue {
    descriptors: Page<[AtomicU64; 2 * QUEUE_LEN]>,
    /// Each starts with its flags and its index.
    available: Page<[AtomicU16; 2]>,
    used: Page<[AtomicU16; 2]>,
}

static QUEUE: Queue = Queue {
    descriptors: Page([const { AtomicU64::new(0) }; 2 * QUEUE_LEN]),
    available: Page([const { AtomicU16::new(0) }; 2]),
    used: Page([const { AtomicU16::new(0) }; 2]),
};
static HEADER: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
static OUTCOME: AtomicU8 = AtomicU8::new(0);
static IS_STARTED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Read = 0,
    Write = 1,
}

/// Readies the disk for this vCPU, the first time.
pub fn start() -> Result<(), Refusal> {
    const PORTS_AND_DMA: u32 = 0b101;
    const DRIVER_OK: u8 = 0b111;
    if FUNCTION.read(0) != VIRTIO_BLOCK {
        return Err(Refusal::Disk);
    }
    if !IS_STARTED.swap(true, SeqCst) {
        for (register, value) in [(0x10, PORTS.into()), (4, PORTS_AND_DMA)] {
            FUNCTION.write(register, value);
        }
        // The firmware has given it one of these lines.
        [10, 11].into_iter().for_each(apic::route);
        let frame = u32::try_from(address_of(&QUEUE) >> 12).expect("the image lies low");
        QUEUE_FRAME.write_long(frame);
        STATUS.write(DRIVER_OK);
    }
    Ok(())
}

/// Moves the 4 KiB at a guest-physical address to or from a block, and halts until that is done.
pub fn transfer(direction: Direction, block: u64, address: u64) {
    HEADER[0].store(direction as u64, SeqCst);
    HEADER[1].store(block * 8, SeqCst);
    let access = DEVICE_WRITES * u64::from(direction == Direction::Read);
    let chain = [
        (address_of(&HEADER), 16, HAS_NEXT),
        (address, 4096, HAS_NEXT | access),
        (address_of(&OUTCOME), 1, DEVICE_WRITES),
    ];
    for ((words, (address, len, flags)), next) in QUEUE.descriptors.0.chunks(2).zip(chain).zip(1..)
    {
        words[0].store(address, SeqCst);
        words[1].store(len | flags << 32 | next << 48, SeqCst);
    }
    let before = QUEUE.available.0[1].fetch_add(1, SeqCst);
    QUEUE_NOTIFY.write_word(0);
    while QUEUE.used.0[1].load(SeqCst) == before {
        apic::halt();
        // This lowers the line, so that the next completion makes an edge.
        INTERRUPT_STATUS.read();
    }
    assert_eq!(OUTCOME.load(SeqCst), 0, "the disk failed");
}
