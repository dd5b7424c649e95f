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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sample_vm::{GIB, vm};

    fn facts(change: impl FnOnce(&mut VmStatus)) -> Vec<String> {
        let mut status = Status {
            vms: vec![vm(1, 0), vm(2, 0)],
            ..Status::default()
        };
        change(&mut status.vms[1]);
        Vec::from_iter(check(&status, &[]).into_iter().map(|it| it.fact))
    }

    #[test]
    fn a_guest_with_much_unused_memory_is_named() {
        assert!(facts(|vm| vm.size_bytes = 10 * GIB).is_empty());
        let found = facts(|vm| vm.size_bytes = 19 * GIB);
        assert!(found[0].starts_with("vm-2 has 16"), "{found:?}");
        let of_disk = facts(|vm| (vm.size_bytes, vm.disk_socket) = (19 * GIB, Some("s".into())));
        assert!(of_disk.is_empty());
    }

    #[test]
    fn a_guest_that_discards_is_named_if_much_of_it_is_evicted() {
        let found = facts(|vm| vm.counts.discarded_pages = 1);
        assert!(found[0].starts_with("vm-2 gives memory back"), "{found:?}");
        assert!(facts(|vm| (vm.counts.discarded_pages, vm.stored_bytes.ssd) = (1, 0)).is_empty());
    }
}
