//! Takes a new configuration while guests run.

use std::mem;
use std::sync::atomic::Ordering;

use crate::config::{Config, Settings};
use crate::host::Daemon;
use crate::problems::{self, Finding, UNTIL_CLEARED};

const KIND: &str = "configuration";

/// Reads the settings again, or says what is wrong with them.
pub type Source<'a> = dyn Fn() -> Result<Settings, String> + 'a;

/// Says that the daemon runs on other settings than the operator's.
pub fn report_mistake(cause: &str) {
    let remedy = "correct the file, and reload the daemon";
    Finding::error(KIND, cause, remedy)
        .lasting(UNTIL_CLEARED)
        .raise();
}

/// Settings that cannot be read change nothing.
pub fn reload(daemon: &Daemon, source: &Source<'_>) {
    problems::clear(KIND);
    let mut settings = match source() {
        Ok(settings) => settings,
        Err(cause) => {
            daemon.is_config_stale.store(true, Ordering::Relaxed);
            return report_mistake(&format!(
                "the configuration is bad, so nothing has changed: {cause}"
            ));
        }
    };
    let (old, new) = (daemon.config(), &mut settings.config);
    let waiting = keep_fixed_settings(&old, new);
    if new.daily_write_bytes != old.daily_write_bytes {
        for disk in daemon.tiers.disks() {
            disk.set_write_budget(new.daily_write_bytes);
        }
    }
    if new.tier_prefetch != old.tier_prefetch {
        daemon.tiers.set_prefetch(new.tier_prefetch);
    }
    daemon.apply(settings);
    daemon
        .is_config_stale
        .store(!waiting.is_empty(), Ordering::Relaxed);
    if waiting.is_empty() {
        tracing::info!("reloaded the configuration");
    } else {
        let cause = format!("reloaded the configuration, but for {}", waiting.join(", "));
        let remedy = "restart the daemon, since these keys change only then";
        Finding::warning(KIND, cause, remedy)
            .lasting(UNTIL_CLEARED)
            .raise();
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
