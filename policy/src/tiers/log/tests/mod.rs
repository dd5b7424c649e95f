mod cleaning;
mod device;
mod discards;
mod placement;
mod safety;

use std::time::Duration;

use super::*;
use device::Device;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);
const VM: VmId = VmId(0);

/// Whole pages with these numbers.
fn pages(numbers: Range<u32>) -> Vec<(Page, u16)> {
    numbers.map(|number| (Page(number), 4096)).collect()
}
