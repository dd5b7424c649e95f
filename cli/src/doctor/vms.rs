//! What running VMs go without, and which operations on them are slower than without Ebb.

use ebb_protocol::control::{Status, VmStatus};
use ebb_protocol::{Lack, VmDetails, format_bytes};

use super::Finding;

/// Reading less than this, or giving it up page by page, is over in seconds.
const MUCH_UNTOUCHED_BYTES: u64 = 8 << 30;
const MUCH_STORED_BYTES: u64 = 1 << 30;

pub fn check(status: &Status, details: &[VmDetails]) -> Vec<Finding> {
    let guests = || status.vms.iter().filter(|vm| vm.disk_socket.is_none());
    let lacks = status.vms.iter().zip(details).flat_map(|(vm, details)| {
        details.lacks.iter().map(|Lack { what, cause, .. }| {
            let remedy =
                "none is needed for its data; restart it under `ebb run` if the cause allows";
            Finding::warn(format!("{} gets no {what}: {cause}", vm.name), remedy)
        })
    });
    let slow_save = guests().max_by_key(|vm| zero_bytes(vm)).and_then(slow_save);
    let slow_balloon = guests().find_map(slow_balloon);
    lacks.chain(slow_save).chain(slow_balloon).collect()
}

fn stored_data_bytes(vm: &VmStatus) -> u64 {
    vm.stored_bytes.total() - vm.stored_bytes.zero
}

fn zero_bytes(vm: &VmStatus) -> u64 {
    (vm.size_bytes).saturating_sub(vm.resident_bytes + stored_data_bytes(vm))
}

fn slow_save(vm: &VmStatus) -> Option<Finding> {
    let bytes = Some(zero_bytes(vm)).filter(|bytes| *bytes >= MUCH_UNTOUCHED_BYTES)?;
    Some(Finding::warn(
        format!(
            "{} has {} of unused memory, which a migration, a save or a restore takes seconds per GiB to read",
            vm.name,
            format_bytes(bytes)
        ),
        "give its balloon `free-page-hint=on`, or add its memory with virtio-mem as it is needed",
    ))
}

fn slow_balloon(vm: &VmStatus) -> Option<Finding> {
    let bytes = stored_data_bytes(vm);
    (vm.counts.discarded_pages > 0 && bytes >= MUCH_STORED_BYTES).then(|| {
        Finding::warn(
            format!(
                "{} gives memory back, and a balloon inflates slowly over the {} of it that is evicted",
                vm.name,
                format_bytes(bytes)
            ),
            "none is needed if its balloon has `free-page-reporting=on`, which frees memory before it is evicted",
        )
    })
}
