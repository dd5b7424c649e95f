//! Notices when a core is slow for reasons outside this machine.
//!
//! In a virtual machine, a core runs at half its speed for seconds at a time while another tenant uses the
//! other thread of the same physical core. That would hide what paging costs a program.

use std::hint::black_box;
use std::time::{Duration, Instant};

/// A core is slow if the yardstick takes this many times as long as at best.
const SLOW_FACTOR: f64 = 1.3;

/// Longer than most slow spells.
const PATIENCE: Duration = Duration::from_secs(10);

/// The time of a few microseconds' arithmetic that keeps all of a core's units busy.
#[inline(never)]
fn yardstick() -> Duration {
    let start = Instant::now();
    let mut words: [u64; 8] = black_box([1; 8]);
    for round in 0..black_box(4000) {
        words = words.map(|word| word.rotate_left(7) ^ round);
    }
    black_box(words);
    start.elapsed()
}

/// What the yardstick takes at best.
pub fn full_speed() -> Duration {
    let end = Instant::now() + PATIENCE;
    let times = std::iter::repeat_with(yardstick).take_while(|_| Instant::now() < end);
    times.min().unwrap_or_default()
}

/// Spins until the calling thread's core is nearly at that speed, or patience runs out.
pub fn wait_for(full_speed: Duration) {
    let (end, slow) = (Instant::now() + PATIENCE, full_speed.mul_f64(SLOW_FACTOR));
    let (mut fast_in_a_row, mut needed) = (0, 1);
    // The first run warms the caches.
    yardstick();
    while fast_in_a_row < needed && Instant::now() < end {
        if yardstick().min(yardstick()) < slow {
            fast_in_a_row += 1;
        } else {
            // A slow spell has short breaks.
            (fast_in_a_row, needed) = (0, 50);
        }
    }
}
