//! Sets a guest's balloon as the daemon orders, for as long as that is safe.
//!
//! An order lapses unless it is repeated, so a daemon that has died, hung or let the VM go leaves no guest
//! starved. A balloon that the operator has set is left alone.
//!
//! QEMU does not say who set a balloon, or to what. So Ebb's sizes bear a mark: they lie 91 pages above a whole
//! mebibyte, and a driver moves by whole mebibytes. The mark also outlasts an agent, a migration and a snapshot.

use std::io;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_protocol::Balloon;
use ebb_protocol::plugin::BALLOON_LEASE;

use crate::Frontend;
use crate::service::Job;

const MIB: u64 = 1 << 20;
const MARK_BYTES: u64 = 91 * 4096;

/// How often the balloon is looked at while it moves, while there is an order, and otherwise.
const PERIODS: [Duration; 3] = [
    Duration::from_millis(100),
    Duration::from_secs(1),
    Duration::from_secs(5),
];

/// A balloon that moves unasked has arrived once it has stood still for this long.
const STILL_FOR: Duration = Duration::from_millis(500);

/// How long Ebb keeps away after someone else has emptied the balloon.
const DEFERENCE: Duration = Duration::from_secs(600);

const SET_BY_HAND: &str = "its balloon was set by hand";

/// A VMM's balloon. Both calls may wait for the VMM.
pub trait BalloonDevice {
    /// How it stands, or `None` if the VMM cannot say yet. The guest's figures are needed only `with_figures`.
    fn read(&mut self, with_figures: bool) -> io::Result<Option<Balloon>>;

    /// Asks the guest to have it hold this much. A refusal shows in the next reading, and is no error.
    fn resize(&mut self, held_bytes: u64) -> io::Result<()>;
}

/// What passes between the thread that keeps the balloon and the one that talks to the daemon, so that
/// neither waits for the other.
#[derive(Debug, Default)]
pub struct Mailbox {
    mail: Mutex<Mail>,
    has_order: Condvar,
}

#[derive(Debug, Default)]
struct Mail {
    /// The bytes that the daemon last asked for, and when.
    order: Option<(u64, Instant)>,
    latest: Option<Balloon>,
    is_sent: bool,
}

impl Mail {
    fn valid_order(&self) -> Option<u64> {
        let order = self.order.filter(|(_, at)| at.elapsed() < BALLOON_LEASE);
        order.map(|(bytes, _)| bytes)
    }
}

impl Mailbox {
    fn lock(&self) -> MutexGuard<'_, Mail> {
        self.mail.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn put_order(&self, bytes: u64) {
        let mut mail = self.lock();
        let is_news = mail.valid_order() != Some(bytes);
        mail.order = Some((bytes, Instant::now()));
        if is_news {
            self.has_order.notify_one();
        }
    }

    /// The daemon has gone. The next one knows nothing of the balloon.
    pub fn reset(&self) {
        let mut mail = self.lock();
        (mail.order, mail.is_sent) = (None, false);
        self.has_order.notify_one();
    }

    /// What the daemon has yet to hear.
    pub fn take_news(&self) -> Option<Balloon> {
        let mut mail = self.lock();
        let was_sent = std::mem::replace(&mut mail.is_sent, true);
        mail.latest.clone().filter(|_| !was_sent)
    }

    /// The valid order, after `time` or once it is another than `known`.
    fn await_order(&self, known: Option<u64>, time: Duration) -> Option<u64> {
        let waited =
            (self.has_order).wait_timeout_while(self.lock(), time, |it| it.valid_order() == known);
        waited
            .unwrap_or_else(PoisonError::into_inner)
            .0
            .valid_order()
    }
}

impl Frontend {
    /// Tells the daemon how the VM's balloon stands. It does not wait.
    pub fn report_balloon(&self, balloon: Balloon) {
        let mut mail = self.balloon.lock();
        if mail.latest.as_ref() != Some(&balloon) {
            (mail.latest, mail.is_sent) = (Some(balloon), false);
            self.post(Job::Balloon);
        }
    }

    /// Reports on `device` and carries out the daemon's orders for it, until the VM is detached.
    pub fn keep_balloon(&self, device: &mut impl BalloonDevice) -> io::Result<()> {
        let (mut keeper, mut order) = (Keeper::default(), None);
        loop {
            let is_over =
                self.is_detached() && order.is_none() && keeper.asked.is_none_or(|it| it == 0);
            if let Some(mut balloon) = device.read(order.is_some())? {
                let wanted = order.filter(|_| balloon.obstacle.is_none()).unwrap_or(0);
                if let Some(bytes) = keeper.step(balloon.held_bytes, wanted, Instant::now()) {
                    device.resize(bytes)?;
                }
                if keeper.defers(Instant::now()) {
                    balloon.obstacle = Some(SET_BY_HAND.into());
                }
                self.report_balloon(balloon);
            }
            if is_over {
                return Ok(());
            }
            let [moving, ordered, dormant] = PERIODS;
            let period = match order {
                _ if keeper.expects_movement(Instant::now()) => moving,
                Some(_) => ordered,
                None => dormant,
            };
            order = self.balloon.await_order(order, period);
        }
    }
}

fn is_marked(bytes: u64) -> bool {
    bytes % MIB == MARK_BYTES
}

/// Works out what to ask of the balloon from how it moves.
#[derive(Debug, Default)]
struct Keeper {
    /// What Ebb last asked of it, unless someone else has since.
    asked: Option<u64>,
    held: u64,
    /// When it last moved or was asked to, and whether that was against what Ebb had asked.
    last_change: Option<Instant>,
    is_disturbed: bool,
    /// When it was last found to be someone else's.
    last_foreign: Option<Instant>,
}

impl Keeper {
    fn defers(&self, now: Instant) -> bool {
        self.last_foreign.is_some_and(|at| now - at < DEFERENCE)
    }

    fn expects_movement(&self, now: Instant) -> bool {
        self.last_change.is_some_and(|at| now - at < STILL_FOR) || self.is_disturbed
    }

    /// Takes in what it holds and what the daemon wants. Returns what to ask of it, if anything.
    fn step(&mut self, held: u64, wanted: u64, now: Instant) -> Option<u64> {
        let before = std::mem::replace(&mut self.held, held);
        if held != before {
            let way = |asked: u64| before.min(asked)..=before.max(asked);
            // A driver finishes the step that it has begun before it turns round.
            let is_turning = self.asked == Some(0) && is_marked(held);
            self.is_disturbed |=
                !is_turning && self.asked.is_none_or(|it| !way(it).contains(&held));
            self.last_change = Some(now);
        }
        // A driver that finds too few pages for a step loses the mark, and may pass any size on its way.
        let is_in_doubt = self.is_disturbed || held > 0 && held.is_multiple_of(MIB);
        if is_in_doubt && self.last_change.is_some_and(|at| now - at < STILL_FOR) {
            return None;
        }
        let was_disturbed = std::mem::take(&mut self.is_disturbed);
        let is_foreign = match self.asked {
            _ if held == 0 => was_disturbed && self.asked.is_some_and(|it| it > 0),
            Some(_) if !was_disturbed => held.is_multiple_of(MIB),
            _ => !is_marked(held),
        };
        if is_foreign {
            self.last_foreign = Some(now);
        }
        let next = match self.asked {
            _ if is_foreign && held > 0 => None,
            // It is left over from another keeper, or the guest has taken memory back, or has rebooted.
            _ if was_disturbed && (held > 0 || is_foreign) => Some(0),
            asked if wanted == 0 || self.defers(now) => asked.map(|_| 0),
            // The mark comes first, so that every size on the way has it.
            _ if held == 0 => Some(MARK_BYTES),
            _ => Some(wanted.saturating_sub(MARK_BYTES) / MIB * MIB + MARK_BYTES),
        };
        let is_new = std::mem::replace(&mut self.asked, next) != next || was_disturbed;
        next.filter(|_| is_new)
            .inspect(|_| self.last_change = Some(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A keeper with a driver that moves by 16 MiB in each tenth of a second.
    struct Rig {
        keeper: Keeper,
        now: Instant,
        target: u64,
        held: u64,
    }

    impl Rig {
        fn new() -> Self {
            Self {
                keeper: Keeper::default(),
                now: Instant::now(),
                target: 0,
                held: 0,
            }
        }

        fn run(&mut self, wanted_mib: u64, tenths: u32) -> u64 {
            for _ in 0..tenths {
                self.now += PERIODS[0];
                self.held =
                    (self.target).clamp(self.held.saturating_sub(16 * MIB), self.held + 16 * MIB);
                let asked = self.keeper.step(self.held, wanted_mib * MIB, self.now);
                self.target = asked.unwrap_or(self.target);
            }
            self.held.div_ceil(MIB)
        }
    }

    #[test]
    fn an_order_that_is_not_repeated_lapses() {
        let mailbox = Mailbox::default();
        mailbox.put_order(MIB);
        assert_eq!(mailbox.await_order(None, BALLOON_LEASE), Some(MIB));
        assert_eq!(mailbox.await_order(Some(MIB), BALLOON_LEASE), None);
    }

    #[test]
    fn it_follows_orders_even_halfway() {
        let mut rig = Rig::new();
        for tenths in [1, 5, 50] {
            rig.run(200, tenths);
            assert_eq!(rig.run(0, 50), 0);
        }
        assert_eq!(rig.run(200, 50), 200);
    }

    #[test]
    fn a_size_set_by_hand_stays_whatever_the_daemon_wants() {
        for (by_hand, wanted) in [
            (100 * MIB, 0),
            (300 * MIB, 0),
            (100 * MIB + 4096, 200),
            (0, 200),
        ] {
            let mut rig = Rig::new();
            rig.run(200, 50);
            rig.target = by_hand;
            rig.run(wanted, 100);
            assert_eq!(rig.held, by_hand);
            assert!(rig.keeper.defers(rig.now));
        }
        let mut rig = Rig {
            target: 64 * MIB,
            ..Rig::new()
        };
        rig.run(0, 1);
        assert_eq!(rig.run(200, 50), 64);
    }

    #[test]
    fn a_driver_that_passes_a_whole_mebibyte_on_its_way_is_not_the_operator() {
        let mut rig = Rig::new();
        rig.run(200, 5);
        rig.held = rig.held.next_multiple_of(MIB);
        assert_eq!(rig.run(200, 50), 200);
        assert!(!rig.keeper.defers(rig.now));
    }

    #[test]
    fn a_balloon_that_another_keeper_left_is_emptied() {
        let mut rig = Rig::new();
        rig.run(200, 50);
        rig.keeper = Keeper::default();
        assert_eq!(rig.run(0, 50), 0);
    }

    #[test]
    fn a_guest_that_takes_memory_back_gets_all_of_it() {
        let mut rig = Rig::new();
        rig.run(200, 50);
        rig.target -= 3 * MIB;
        rig.run(200, 6);
        assert_eq!(rig.run(0, 50), 0);
        assert!(!rig.keeper.defers(rig.now));
    }
}
