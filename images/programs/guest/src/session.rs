//! Carries out commands.

use alloc::boxed::Box;
use core::time::Duration;

use crate::client::Client;
use crate::heap;
use crate::lua::Lua;
use crate::protocol::{Command, Program, Reply};
use crate::rtree::Places;
use crate::sqlite::Sqlite;
use crate::store::Store;
use crate::text::Texts;

/// What the guest runs on: KVM, or a host process that records the pages it touches.
pub trait Platform {
    fn loaded(&self);

    /// Runs a batch, tells the host of it, and returns its time.
    fn batch(&self, work: impl FnOnce()) -> Duration;
}

pub struct Session<P> {
    platform: P,
    client: Option<Client>,
}

impl<P: Platform> Session<P> {
    pub fn new(platform: P) -> Self {
        let client = None;
        Self { platform, client }
    }

    /// Carries out each command of `script` as its reply is asked for.
    pub fn run(&mut self, script: &str) -> impl Iterator<Item = Reply> {
        let commands = script.split(';').filter(|text| !text.trim().is_empty());
        commands.map(|text| {
            let reply = text.parse().ok().and_then(|command| self.obey(command));
            reply.unwrap_or(Reply::Refused)
        })
    }

    fn obey(&mut self, command: Command) -> Option<Reply> {
        match (command, &mut self.client) {
            (Command::Load { program, mib, seed }, None) => {
                let bytes = usize::try_from(mib).ok()?.checked_mul(1 << 20)?;
                if !(1..heap::capacity_bytes()).contains(&bytes) {
                    return None;
                }
                self.client = Some(Client::load(open(program, seed), bytes, seed));
                self.platform.loaded();
            }
            (
                Command::Run {
                    workload,
                    batches,
                    time,
                },
                Some(client),
            ) => {
                let mut spent = Duration::ZERO;
                for _ in 0..batches {
                    spent += self.platform.batch(|| client.run_batch(workload));
                    if spent >= time {
                        break;
                    }
                }
            }
            (Command::Move, Some(client)) => client.move_hot_set(),
            (Command::Check, Some(client)) => client.check_all(),
            _ => return None,
        }
        let client = self.client.as_ref()?;
        Some(Reply::Done {
            errors: client.errors(),
            digest: client.digest() ^ heap::digest(),
        })
    }
}

fn open(program: Program, seed: u64) -> Box<dyn Store> {
    match program {
        Program::Sqlite => Box::new(Sqlite::open(Texts::new(seed, 700..1100))),
        Program::Lua => Box::new(Lua::open(Texts::new(seed, 300..700))),
        Program::Rtree => Box::new(Places::new(Texts::new(seed, 100..1100))),
    }
}
