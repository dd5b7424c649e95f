//! The test guests, the test VMM and the slow disk do their jobs with no pager involved.

mod kvm;
mod linux;
mod programs;
mod slow_disk;
mod test_vmm;

use ebb_tests::MIB;
use std::process::Command;

fn with_memfd(mut qemu: Command, mib: u64) -> Command {
    let backend = format!("memory-backend-memfd,id=ram,size={mib}M");
    qemu.args(["-m", &format!("{mib}M"), "-object", &backend]);
    qemu.args(["-machine", "memory-backend=ram"]);
    qemu
}
