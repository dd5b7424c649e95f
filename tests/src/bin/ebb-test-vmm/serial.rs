//! As much of a 16550 serial port as the guest uses.

use std::collections::VecDeque;
use std::io;
use std::sync::{Mutex, MutexGuard};

use vmm_sys_util::eventfd::EventFd;

pub const IRQ: u32 = 4;

const DATA: u16 = 0x3f8;
const LINE_STATUS: u16 = 0x3fd;
const HAS_ROOM: u8 = 1 << 5;

pub struct Serial {
    interrupt: EventFd,
    buffers: Mutex<Buffers>,
}

#[derive(Default)]
struct Buffers {
    input: VecDeque<u8>,
    /// Printed a whole line at a time, so that an action's answer never lands inside one.
    output: Vec<u8>,
}

impl Serial {
    pub fn new(interrupt: EventFd) -> Self {
        let buffers = Mutex::default();
        Self { interrupt, buffers }
    }

    pub fn type_line(&self, line: &str) -> io::Result<()> {
        self.buffers().input.extend(line.bytes().chain([b'\n']));
        self.interrupt.write(1)
    }

    pub fn read(&self, port: u16) -> u8 {
        let input = &mut self.buffers().input;
        match port {
            DATA => input.pop_front().unwrap_or(0),
            LINE_STATUS => HAS_ROOM | u8::from(!input.is_empty()),
            _ => 0,
        }
    }

    pub fn write(&self, port: u16, byte: u8) {
        let output = &mut self.buffers().output;
        match (port, byte) {
            (DATA, b'\n') => {
                println!("{}", String::from_utf8_lossy(output));
                output.clear();
            }
            (DATA, _) => output.push(byte),
            _ => {}
        }
    }

    fn buffers(&self) -> MutexGuard<'_, Buffers> {
        self.buffers.lock().expect("stdout is closed")
    }
}
