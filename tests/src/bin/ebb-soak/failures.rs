//! What goes wrong with the host under the daemon. None of it may cost a guest a page.

use std::fs;

use anyhow::Result;
use ebb_tests::daemon::Daemon;
use ebb_tests::faulty_disk::{FaultyDisk, Health};
use ebb_tests::file_system::FileSystem;
use ebb_tests::guest::wait_until;
use ebb_tests::kill;
use ebb_tests::redis_cluster::Cluster;
use fastrand::Rng;
use rustix::process::Signal;

use crate::guests::Vm;

const REMOTE_ONLY: &str = "--remote-only";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    FullStateFolder,
    BadDisk(Health),
    DeletedSwapFile,
    DeletedState,
    StoppedVmm(u32),
    /// This node, a primary, is dead.
    Failover(usize),
}

impl Failure {
    pub fn name(self) -> &'static str {
        match self {
            Self::FullStateFolder => "full state folder",
            Self::BadDisk(Health::Full) => "full disk",
            Self::BadDisk(Health::Stalled) => "stalled disk",
            Self::BadDisk(_) => "failing disk",
            Self::DeletedSwapFile => "deleted swap file",
            Self::DeletedState => "deleted state",
            Self::StoppedVmm(_) => "stopped VMM",
            Self::Failover(_) => "remote failover",
        }
    }

    pub fn allows_a_kill(self) -> bool {
        !matches!(
            self,
            Self::BadDisk(Health::Stalled) | Self::DeletedSwapFile | Self::DeletedState
        )
    }
}

/// The state folder's file system, the hard disk and the remote.
pub struct FailureInjector {
    disk: FaultyDisk,
    shm: FileSystem,
    cluster: Cluster,
}

impl FailureInjector {
    /// Gives them to a daemon that has yet to start.
    pub fn prepare(daemon: &mut Daemon, is_slow: bool) -> Result<Self> {
        let (disk, shm) = (FaultyDisk::new()?, FileSystem::in_ram(32)?);
        let cluster = Cluster::start(true, if is_slow { 10_000 } else { 2000 })?;
        daemon.state_dir = Some(shm.path("state"));
        daemon
            .flags
            .extend(["--hdd".into(), disk.space("44M").into()]);
        Ok(Self { disk, shm, cluster })
    }

    /// The next daemon has no remote, one with copies, or one with only copies.
    pub fn choose_flags(&self, daemon: &mut Daemon, rng: &mut Rng) {
        let remote = format!("--remote={}", self.cluster.nodes[0].url());
        daemon
            .flags
            .retain(|flag| *flag != *remote && flag != REMOTE_ONLY);
        daemon.flags.extend(
            [&*remote, REMOTE_ONLY]
                .into_iter()
                .take(rng.usize(..=2))
                .map(Into::into),
        );
    }

    pub fn begin(&mut self, daemon: &Daemon, vms: &[Vm], rng: &mut Rng) -> Result<Failure> {
        let failure = match rng.u8(..16) {
            0..3 => self.shm.fill().map(|()| Failure::FullStateFolder)?,
            kind @ 3..9 => {
                let health =
                    [Health::Full, Health::Stalled, Health::Failing][usize::from(kind % 3)];
                self.disk.set(health);
                Failure::BadDisk(health)
            }
            9 | 10 => fs::remove_file(daemon.path("ssd")).map(|()| Failure::DeletedSwapFile)?,
            11 | 12 => {
                // In one step, so that what the daemon puts back is not deleted too.
                let doomed = self.shm.path("doomed");
                fs::rename(daemon.state_dir(), &doomed)?;
                wait_until("it is deleted", || Ok(fs::remove_dir_all(&doomed).is_ok()))?;
                Failure::DeletedState
            }
            13 | 14 => {
                let pid = vms[rng.usize(..vms.len())].pid;
                kill(pid, Signal::STOP)?;
                Failure::StoppedVmm(pid)
            }
            _ => {
                self.cluster.wait_until_whole()?;
                Failure::Failover(self.cluster.fail_over(rng.usize(..3))?)
            }
        };
        Ok(failure)
    }

    /// Puts things right, or waits until the daemon has.
    pub fn end(&mut self, failure: Failure, daemon: &Daemon) -> Result<()> {
        match failure {
            Failure::FullStateFolder => self.shm.make_room()?,
            Failure::BadDisk(_) => self.disk.set(Health::Good),
            Failure::DeletedSwapFile => {
                wait_until("the swap file is back", || Ok(daemon.path("ssd").exists()))?;
            }
            Failure::DeletedState => wait_until("the state folder is back", || {
                let listed = daemon.ebb(&["dependents"])?.lines().count();
                Ok(listed == daemon.status()?.vms.len()
                    && daemon.state_dir().join("state.copy").exists())
            })?,
            Failure::StoppedVmm(pid) => kill(pid, Signal::CONT)?,
            Failure::Failover(node) => self.cluster.nodes[node].restart()?,
        }
        Ok(())
    }
}
