//! Takes a new configuration while guests run.

use std::mem;
use std::sync::atomic::Ordering;

use crate::config::Config;
use crate::daemon::Daemon;

/// Reads the configuration again, or says what is wrong with it.
pub type Source = dyn Fn() -> Result<Config, String>;

/// A configuration that cannot be read changes nothing.
pub fn reload(daemon: &Daemon, source: &Source) {
    let mut new = match source() {
        Ok(new) => new,
        Err(cause) => {
            tracing::error!(%cause, "the configuration is bad, so nothing has changed");
            daemon.is_config_stale.store(true, Ordering::Relaxed);
            return;
        }
    };
    let old = daemon.config();
    let waiting = keep_fixed_settings(&old, &mut new);
    if new.daily_write_bytes != old.daily_write_bytes {
        for disk in daemon.tiers.disks() {
            disk.set_write_budget(new.daily_write_bytes);
        }
    }
    if new.tier_prefetch != old.tier_prefetch {
        daemon.tiers.set_prefetch(new.tier_prefetch);
    }
    daemon.set_config(new);
    daemon
        .is_config_stale
        .store(!waiting.is_empty(), Ordering::Relaxed);
    if waiting.is_empty() {
        tracing::info!("reloaded the configuration");
    } else {
        tracing::warn!(
            keys = waiting.join(", "),
            "reloaded the configuration, but these keys change only when the daemon restarts"
        );
    }
}

/// Undoes the changes that a running daemon cannot make, and returns their keys.
fn keep_fixed_settings(old: &Config, new: &mut Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(old: &T, new: &mut T) -> bool {
        mem::replace(new, old.clone()) != *old
    }
    [
        ("socket", keep(&old.socket, &mut new.socket)),
        ("state-dir", keep(&old.state_dir, &mut new.state_dir)),
        ("metrics", keep(&old.metrics, &mut new.metrics)),
        ("ssd or hdd", keep(&old.disks, &mut new.disks)),
        ("remote", keep(&old.remotes, &mut new.remotes)),
        ("remote-only", keep(&old.remote_only, &mut new.remote_only)),
        ("quiet or log-json", keep(&old.logging, &mut new.logging)),
        ("without or model-hdd", keep(&old.tuning, &mut new.tuning)),
    ]
    .into_iter()
    .filter_map(|(key, has_changed)| has_changed.then_some(key))
    .collect()
}
