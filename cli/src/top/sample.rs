//! Asks the daemon on a thread of its own, so that keys work even when the daemon hangs.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ebb_protocol::VmName;
use ebb_protocol::control::Heat;

use crate::client::{Daemons, Report};

const PERIOD: Duration = Duration::from_secs(1);

/// The heat map that is wanted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Focus {
    pub vm: VmName,
    pub cells: u32,
}

#[derive(Clone)]
pub struct Sample {
    pub at: Instant,
    pub report: Report,
    pub heat: Option<(VmName, Vec<Heat>)>,
}

pub struct Sampler {
    focus: Sender<Option<Focus>>,
    samples: Receiver<Result<Sample>>,
}

impl Sampler {
    pub fn start(socket: Option<PathBuf>) -> Self {
        let ((focus, requests), (results, samples)) = (mpsc::channel(), mpsc::channel());
        thread::spawn(move || {
            let mut focus = None;
            loop {
                match requests.recv_timeout(PERIOD) {
                    Ok(request) => focus = requests.try_iter().last().unwrap_or(request),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                // If nobody listens any more, the next turn finds that out.
                let _ = results.send(take(socket.as_deref(), focus.clone()));
            }
        });
        Self { focus, samples }
    }

    /// Also brings the next sample forward.
    pub fn look_at(&self, focus: Option<Focus>) {
        // The thread ends only after this sender does.
        let _ = self.focus.send(focus);
    }

    pub fn latest(&self) -> Option<Result<Sample>> {
        self.samples.try_iter().last()
    }
}

fn take(socket: Option<&Path>, focus: Option<Focus>) -> Result<Sample> {
    let daemons = Daemons::find(socket);
    let (report, at) = (daemons.report()?, Instant::now());
    // The VM may have gone since it was chosen.
    let heat = focus.and_then(|Focus { vm, cells }| {
        let map = daemons.heat_map(vm.clone(), cells).ok()?;
        Some((vm, map))
    });
    Ok(Sample { at, report, heat })
}
