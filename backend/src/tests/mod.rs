//! Tests that reach across the daemon's layers.

mod departures;
mod layers;
mod memory_tier;
mod pool;
mod reader;
mod sessions;
mod storage;

use std::sync::Arc;

use ebb_policy::Tier;
use ebb_policy::migration::TierPrefetch;
use ebb_protocol::Qos;
use ebb_protocol::plugin::{Attach, Secret, Terms, VERSION};
use tempfile::TempDir;

use crate::config::{Logging, Peer, Rules};
use crate::engine::vm::Vm;
use crate::host::Daemon;
use crate::{Codec, Config, DiskConfig, Tuning};

/// A daemon's files, on a disk because direct I/O needs one.
struct Host {
    config: Config,
    _folder: TempDir,
}

impl Host {
    fn new() -> Self {
        let folder = tempfile::tempdir_in("/var/tmp").unwrap();
        let disk = |name, tier| DiskConfig {
            path: folder.path().join(name),
            size_bytes: 4 << 20,
            tier,
        };
        let config = Config {
            socket: folder.path().join("socket"),
            state_dir: folder.path().join("state"),
            ram_bytes: None,
            pool_bytes: 1 << 30,
            disks: vec![disk("ssd", Tier::Ssd), disk("hdd", Tier::Hdd)],
            remotes: Vec::new(),
            remote_only: false,
            tier_prefetch: TierPrefetch::default(),
            codec: Codec::Lz4,
            encrypt: false,
            priority_users: None,
            daily_write_bytes: None,
            rules: Rules::default(),
            metrics: None,
            logging: Logging::default(),
            tuning: Tuning::default(),
        };
        Self {
            config,
            _folder: folder,
        }
    }

    fn open(&self) -> Daemon {
        let daemon = Daemon::open(self.config.clone().into()).unwrap();
        daemon.recover();
        daemon
    }
}

/// A new VM, with no memory and no threads, that lasts as long as process `pid`.
fn admit(daemon: &Daemon, pid: u32) -> Arc<Vm> {
    daemon
        .admit(Peer { uid: 0, pid }, &attach(pid), Terms::default(), 0)
        .unwrap()
}

fn attach(pid: u32) -> Attach {
    Attach {
        protocol: VERSION,
        resume: false,
        pid: None,
        name: format!("vm-{pid}").parse().unwrap(),
        name_is_guess: false,
        qos: Qos::default(),
        expected_bytes: 0,
        shared: None,
        disk_socket: None,
        secret: Secret([0; 32]),
    }
}
