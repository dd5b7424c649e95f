//! Counts what a live migration sends.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::{Qmp, wait_for};

/// How far a migration got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sent {
    /// The RAM that was sent, and that was left for the downtime.
    pub bytes: u64,
    /// Whether so little was left that QEMU stopped the guest.
    pub has_converged: bool,
}

/// Migrates to nowhere at this rate, until QEMU stops the guest or has sent `most_bytes`, and then cancels.
/// No vCPU's state is saved, which not every KVM can do.
pub fn send(qmp: &mut Qmp, bytes_a_second: u64, most_bytes: u64) -> Result<Sent> {
    let pause = json!({"capability": "pause-before-switchover", "state": true});
    qmp.execute("migrate-set-capabilities", json!({"capabilities": [pause]}))?;
    let bandwidth = json!({"max-bandwidth": bytes_a_second});
    qmp.execute("migrate-set-parameters", bandwidth)?;
    qmp.execute("migrate", json!({"uri": "exec:cat >/dev/null"}))?;
    let sent = wait_for("the migration converges", || {
        std::thread::sleep(Duration::from_millis(50));
        let state = qmp.execute("query-migrate", json!({}))?;
        ensure!(state["status"] != "failed", "the migration failed: {state}");
        let count = |key: &str| state["ram"][key].as_u64().unwrap_or(0);
        let sent = Sent {
            bytes: count("transferred") + count("remaining"),
            has_converged: state["status"] == "pre-switchover",
        };
        Ok((sent.has_converged || count("transferred") > most_bytes).then_some(sent))
    })?;
    qmp.execute("migrate_cancel", json!({}))?;
    wait_for("the migration is cancelled", || {
        let state = qmp.execute("query-migrate", json!({}))?;
        let status = state["status"].as_str().context("it has no status")?;
        Ok((status == "cancelled").then_some(sent))
    })
}
