//! The driver of a virtio-mem device, whose plugged blocks are the end of the arena.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use crate::arena::{Arena, FRAME_BYTES, FRAME_PAGES};
use crate::reply::Refusal;
use crate::virtio::{Buffer, Device, Queue, address_of};

const VIRTIO_MEM: u32 = 24;
const UNPLUGGED_INACCESSIBLE: u32 = 1 << 1;

// Offsets in its configuration.
const BLOCK_BYTES: u64 = 0;
const START: u64 = 16;

const PLUG: u64 = 0;
const UNPLUG: u64 = 1;
const ACK: u64 = 0;

static QUEUES: [Queue; 1] = [Queue::new()];
/// Its type, an address and a number of blocks.
static REQUEST: [AtomicU64; 3] = [const { AtomicU64::new(0) }; _];
static RESPONSE: [AtomicU64; 2] = [const { AtomicU64::new(0) }; _];

pub struct VirtioMem {
    device: Device,
    /// How many are plugged, from the device's start.
    frames: u64,
}

impl VirtioMem {
    pub fn start() -> Self {
        let device = Device::start(VIRTIO_MEM, UNPLUGGED_INACCESSIBLE, &QUEUES);
        Self {
            device: device.expect("there is no virtio-mem device"),
            frames: 0,
        }
    }

    /// Plugs or unplugs until it has this many pages. The device refuses more than the host has requested.
    pub fn resize(&mut self, pages: u64, arena: &mut Arena) -> Result<(), Refusal> {
        let frames = pages / FRAME_PAGES;
        if !pages.is_multiple_of(FRAME_PAGES) || frames > self.frames + arena.spare_frames() {
            return Err(Refusal::Range);
        }
        while self.frames < frames {
            arena.push_frame(self.ask(PLUG, self.frames)?);
            self.frames += 1;
        }
        while self.frames > frames {
            self.ask(UNPLUG, self.frames - 1)?;
            arena.pop_frame();
            self.frames -= 1;
        }
        Ok(())
    }

    /// Returns the frame's guest-physical address.
    fn ask(&self, kind: u64, frame: u64) -> Result<u64, Refusal> {
        let address = self.device.config(START) + frame * FRAME_BYTES;
        let blocks = FRAME_BYTES / self.device.config(BLOCK_BYTES);
        for (slot, word) in REQUEST.iter().zip([kind, address, blocks]) {
            slot.store(word, SeqCst);
        }
        let buffers = [
            Buffer::ToDevice(address_of(&REQUEST), size_of_val(&REQUEST) as u64),
            Buffer::FromDevice(address_of(&RESPONSE), size_of_val(&RESPONSE) as u64),
        ];
        self.device.request(0, &buffers);
        match RESPONSE[0].load(SeqCst) {
            ACK => Ok(address),
            _ => Err(Refusal::Range),
        }
    }
}
