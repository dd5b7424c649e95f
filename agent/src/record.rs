//! What one worker leaves for the next, in a memfd that the VMM holds.
//!
//! Its first page belongs to the listeners, and a line of JSON follows. The worker that has it
//! locked is the one in charge.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_protocol::plugin::{Secret, Span};
use rustix::fs::{
    FlockOperation, MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fcntl_lock,
    memfd_create,
};
use rustix::process::{Flock, FlockType, Signal, fcntl_getlk, kill_process};
use serde::{Deserialize, Serialize};

use crate::adviser::Place;
use crate::target::Target;

pub const NAME: &CStr = c"ebb-agent";
pub const FLAGS: MemfdFlags = MemfdFlags::CLOEXEC.union(MemfdFlags::ALLOW_SEALING);

const NAME_IN_PROC: &str = "/memfd:ebb-agent (deleted)";
const STATE_AT: u64 = 4096;
const STATE_BYTES: usize = 60 << 10;
const SEALS: SealFlags = SealFlags::SHRINK.union(SealFlags::GROW);
const LOCK_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    /// The number by which the VMM holds its userfaultfd.
    pub userfault_fd: Option<RawFd>,
    /// Whether every thread has the filter.
    pub has_filter: bool,
    /// Whether that filter lets an adviser's calls pass, as that of an older release does not.
    #[serde(default)]
    pub admits_adviser: bool,
    #[serde(default)]
    pub adviser: Option<Place>,
    /// Why it has no adviser, once there has been a try.
    #[serde(default)]
    pub adviser_error: Option<String>,
    pub phase: Phase,
}

impl State {
    /// Every thread has been given this release's filter.
    pub fn note_filter(&mut self) {
        (self.has_filter, self.admits_adviser) = (true, true);
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Phase {
    /// The VMM has yet to map guest RAM.
    Starting,
    /// Pages may be evicted.
    Paged {
        secret: Secret,
        shared: Option<String>,
        /// Each region's address in the VMM, and its place in the VM's memory.
        spans: Vec<(u64, Span)>,
    },
    /// No page is evicted, and every call may proceed.
    Released,
}

pub struct AgentRecord {
    /// Closing any other descriptor of this file would drop the lock.
    file: File,
    state: Mutex<State>,
}

impl AgentRecord {
    /// Makes the record of this process, which is about to get the filter and become a VMM.
    pub fn make_here() -> Result<OwnedFd> {
        let record = Self::format(memfd_create(NAME, FLAGS)?)?;
        record.edit(|state| {
            state.note_filter();
            state.phase = Phase::Starting;
        })?;
        Ok(record.file.into())
    }

    /// Turns a new memfd into a record.
    pub fn format(memfd: OwnedFd) -> Result<Self> {
        let file = File::from(memfd);
        file.set_len(STATE_AT + STATE_BYTES as u64)?;
        fcntl_add_seals(&file, SEALS)?;
        let state = Mutex::new(State {
            userfault_fd: None,
            has_filter: false,
            admits_adviser: false,
            adviser: None,
            adviser_error: None,
            phase: Phase::Released,
        });
        let record = Self { file, state };
        record.edit(|_| ())?;
        Ok(record)
    }

    /// The VMM's record, if it has ever had an agent.
    pub fn find(target: &Target) -> Result<Option<Self>> {
        let found = target.descriptors(|name| name == Path::new(NAME_IN_PROC));
        let Some(&fd) = found.context("cannot list its descriptors")?.first() else {
            return Ok(None);
        };
        let file = File::from(target.copy(fd).context("cannot copy its descriptors")?);
        ensure!(
            fcntl_get_seals(&file)?.contains(SEALS),
            "its record is unsealed"
        );
        let state = Mutex::new(read(&file)?);
        Ok(Some(Self { file, state }))
    }

    /// Takes charge, unless another worker has it.
    pub fn try_claim(&self) -> Result<bool> {
        if fcntl_lock(&self.file, FlockOperation::NonBlockingLockExclusive).is_err() {
            return Ok(false);
        }
        *self.lock() = read(&self.file)?;
        Ok(true)
    }

    /// Takes charge, and ends the worker that has it. The VMM's threads must be stopped.
    pub fn force_claim(&self) -> io::Result<()> {
        while fcntl_lock(&self.file, FlockOperation::NonBlockingLockExclusive).is_err() {
            let holder = fcntl_getlk(&self.file, &Flock::from(FlockType::WriteLock))?;
            if let Some(holder) = holder {
                let pid = holder.pid.ok_or(io::ErrorKind::ResourceBusy)?;
                // It may have ended meanwhile.
                let _ = kill_process(pid, Signal::KILL);
            }
            thread::sleep(LOCK_PAUSE);
        }
        Ok(())
    }

    pub fn state(&self) -> State {
        self.lock().clone()
    }

    pub fn is_released(&self) -> bool {
        matches!(self.lock().phase, Phase::Released)
    }

    pub fn edit(&self, edit: impl FnOnce(&mut State)) -> io::Result<()> {
        let mut state = self.lock();
        edit(&mut state);
        let line = serde_json::to_string(&*state)? + "\n";
        self.file.write_all_at(line.as_bytes(), STATE_AT)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsFd for AgentRecord {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

fn read(file: &File) -> Result<State> {
    let mut bytes = vec![0; STATE_BYTES];
    file.read_exact_at(&mut bytes, STATE_AT)?;
    let line = bytes.split(|byte| *byte == b'\n').next();
    serde_json::from_slice(line.unwrap_or_default()).context("its record is damaged")
}
