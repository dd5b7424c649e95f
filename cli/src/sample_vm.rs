//! A VM's status for unit tests.

use ebb_protocol::Savings;
use ebb_protocol::control::{ByTier, Counts, VmState, VmStatus};

pub const GIB: u64 = 1 << 30;

/// It has 4 GiB, of which one is resident and two are on the SSD.
pub fn vm(pid: u32, faults: u64) -> VmStatus {
    VmStatus {
        name: format!("vm-{pid}").parse().unwrap(),
        pid,
        disk_socket: None,
        class: ebb_protocol::Class::Lc,
        state: VmState::Paging,
        reason: None,
        trouble: None,
        size_bytes: 4 * GIB,
        limit_bytes: 4 * GIB,
        min_bytes: 0,
        weight: 100,
        max_stall_ratio: Some(0.05),
        granted_bytes: GIB,
        resident_bytes: GIB,
        pinned_bytes: 0,
        huge_bytes: GIB / 4,
        unpaged_bytes: 0,
        pool_bytes: 0,
        stall_ratio: 0.012,
        fault_p99_ns: Some(96_000),
        stored_bytes: ByTier {
            ssd: 2 * GIB,
            ..ByTier::default()
        },
        saved_bytes: Savings {
            ssd: 2 * GIB,
            ..Savings::default()
        },
        dedup: None,
        idle: false,
        working_set_bytes: GIB,
        counts: Counts {
            faults,
            ..Counts::default()
        },
    }
}
