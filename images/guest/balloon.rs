//! The driver of a virtio balloon. The host says which pages it takes, so it ignores the device's target.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::SeqCst;

use crate::arena::{FRAME_PAGES, PAGE_BYTES, Pages};
use crate::virtio::{Buffer, Device, Queue, address_of};

const BALLOON: u32 = 5;
const FREE_PAGE_REPORTING: u32 = 1 << 5;
const ACTUAL_PAGES: u64 = 4;

const INFLATE: u16 = 0;
const DEFLATE: u16 = 1;
/// As cloud-hypervisor numbers it. QEMU has a queue for statistics here.
const REPORT: u16 = 2;

/// As many as Linux sends at a time.
const BATCH_PAGES: usize = 256;

static QUEUES: [Queue; 3] = [const { Queue::new() }; _];
static BATCH: [AtomicU32; BATCH_PAGES] = [const { AtomicU32::new(0) }; _];

pub struct Balloon {
    device: Device,
    pages: u32,
}

impl Balloon {
    pub fn start() -> Self {
        let device = Device::start(BALLOON, FREE_PAGE_REPORTING, &QUEUES);
        Self {
            device: device.expect("there is no balloon"),
            pages: 0,
        }
    }

    pub fn inflate(&mut self, pages: &Pages) {
        self.pages += self.send(INFLATE, pages);
        self.device.set_config(ACTUAL_PAGES, self.pages);
    }

    pub fn deflate(&mut self, pages: &Pages) {
        self.pages = self.pages.saturating_sub(self.send(DEFLATE, pages));
        self.device.set_config(ACTUAL_PAGES, self.pages);
    }

    /// Returns how many pages it sent.
    fn send(&self, queue: u16, pages: &Pages) -> u32 {
        let narrow = |number| u32::try_from(number).expect("the guest has less than 16 TiB");
        for first in pages.range.clone().step_by(BATCH_PAGES) {
            let mut bytes = 0;
            for (slot, page) in BATCH.iter().zip(first..pages.range.end) {
                slot.store(narrow(pages.physical_address(page) / PAGE_BYTES), SeqCst);
                bytes += size_of_val(slot) as u64;
            }
            let batch = Buffer::ToDevice(address_of(&BATCH), bytes);
            self.device.request(queue, &[batch]);
        }
        narrow(pages.range.end - pages.range.start)
    }

    pub fn report_free(&self, pages: &Pages) {
        let mut first = pages.range.start;
        while first < pages.range.end {
            // Only within a frame are pages sure to be contiguous.
            let end = (first + 1)
                .next_multiple_of(FRAME_PAGES)
                .min(pages.range.end);
            let run = Buffer::FromDevice(pages.physical_address(first), (end - first) * PAGE_BYTES);
            self.device.request(REPORT, &[run]);
            first = end;
        }
    }
}
