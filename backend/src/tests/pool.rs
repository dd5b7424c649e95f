//! An evictor writes to a pool while its upkeep gives that pool's empty frames back.

use std::process;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use ebb_policy::store::{Purpose, Write};
use ebb_policy::{Class, PAGE_BYTES, Page};
use ebb_protocol::plugin::Secret;

use super::{Host, admit};
use crate::store::{Address, Keys, Role, Tier};

#[test]
fn no_frame_is_punched_under_a_new_record() {
    let host = Host::new();
    let daemon = host.open();
    let vm = admit(&daemon, process::id());
    let (pool, owner, is_over) = (&vm.tiers.pool, vm.tiers.owner, AtomicBool::new(false));
    pool.set_quota(u64::MAX);
    let (keys, record) = (
        Keys::new(owner, &Secret([0; 32]), false).unwrap(),
        [7; 3000],
    );
    let why = Write {
        role: Role::Primary,
        purpose: Purpose::Store,
    };
    let mut damaged = 0;
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                pool.next_move(owner);
            }
        });
        for _ in 0..20_000 {
            let place = pool.write(
                &keys,
                why,
                Class::BestEffort,
                &[(Page(0), &record)],
                &mut [],
            )[0];
            let address = Address::primary(Page(0), place);
            let mut check = |_, found: &[u8]| damaged += u32::from(found != record);
            pool.read(&keys, &[address], &mut [0; PAGE_BYTES], &mut check)
                .unwrap();
            pool.free(owner, address);
        }
        is_over.store(true, Ordering::Relaxed);
    });
    assert_eq!(damaged, 0);
}
