//! Gives each owner's job its turns, earliest first, and one at a time.
//!
//! A write to a disk that hangs cannot be called off. So a turn that passes its deadline no longer counts
//! against the number of threads, and the other owners get a new one.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ebb_policy::{Time, VmId};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::allowances::Allowances;
use crate::store::Slots;
use crate::sys::abort_on_panic;
use crate::sys::clock::now;
use crate::sys::sched::{LONG_SLICE, Priority};

/// There is a thread for so many cores, within these bounds.
const CORES_A_THREAD: usize = 4;
const THREADS: (usize, usize) = (2, 8);

const TURN_DEADLINE: Duration = Duration::from_secs(1);

/// A job that is woken again and again gets a turn this often.
const SHORTEST_PERIOD: Duration = Duration::from_millis(10);

/// One that is not woken gets a turn at each whole multiple of this, so that a quiet host wakes once.
pub const IDLE_PERIOD: Duration = Duration::from_secs(1);

pub enum Outcome {
    Worked,
    Idle,
    /// Its owner is gone.
    Ended,
}

pub trait Job: Send {
    /// Does a bounded amount of work.
    fn turn(&mut self, slots: &mut Slots, scheduler: &Arc<Scheduler>) -> Outcome;
}

#[derive(Default)]
struct Enrolled {
    /// `None` during its turn.
    job: Option<Box<dyn Job>>,
    due: Time,
    last_start: Time,
    finished_turns: u64,
    is_withdrawn: bool,
}

#[derive(Default)]
struct State {
    jobs: BTreeMap<VmId, Enrolled>,
    /// The jobs that wait for their turns, and those that have them.
    queue: BTreeSet<(Time, VmId)>,
    running: BTreeSet<(Time, VmId)>,
    threads: usize,
}

pub struct Scheduler {
    pub allowances: Allowances,
    wanted_threads: usize,
    state: Mutex<State>,
    has_work: Condvar,
    turn_ended: Condvar,
}

impl Default for Scheduler {
    fn default() -> Self {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        Self {
            allowances: Allowances::default(),
            wanted_threads: (cores / CORES_A_THREAD).clamp(THREADS.0, THREADS.1),
            state: Mutex::default(),
            has_work: Condvar::new(),
            turn_ended: Condvar::new(),
        }
    }
}

impl State {
    /// The threads that are not in a turn which has passed its deadline.
    fn able_threads(&self) -> usize {
        let now = now();
        let overdue = self
            .running
            .iter()
            .take_while(|(start, _)| now - *start > TURN_DEADLINE);
        self.threads - overdue.count()
    }

    /// Returns whether the job has moved up in the queue.
    fn bring_forward(&mut self, owner: VmId, due: impl FnOnce(&Enrolled) -> Time) -> bool {
        let Some(it) = self.jobs.get_mut(&owner) else {
            return false;
        };
        let (before, due) = (it.due, due(it));
        it.due = due.min(before);
        due < before && self.queue.remove(&(before, owner)) && self.queue.insert((due, owner))
    }

    fn begin_turn(&mut self, now: Time) -> Option<(VmId, Box<dyn Job>)> {
        self.queue.first().filter(|(due, _)| *due <= now)?;
        let (_, owner) = self.queue.pop_first()?;
        let (it, period) = (self.jobs.get_mut(&owner)?, (Time(0) + IDLE_PERIOD).0);
        (it.last_start, it.due) = (now, Time((now.0 + 1).next_multiple_of(period)));
        self.running.insert((now, owner));
        Some((owner, it.job.take()?))
    }

    fn end_turn(&mut self, owner: VmId, job: Option<Box<dyn Job>>, has_worked: bool) {
        let it = self
            .jobs
            .get_mut(&owner)
            .expect("a job is withdrawn between turns");
        self.running.remove(&(it.last_start, owner));
        (it.job, it.finished_turns) = (job, it.finished_turns + 1);
        if has_worked {
            it.due = it.due.min(now());
        }
        match it.job {
            Some(_) if it.is_withdrawn => {}
            Some(_) => _ = self.queue.insert((it.due, owner)),
            None => _ = self.jobs.remove(&owner),
        }
    }
}

impl Scheduler {
    /// Gives the owner a turn soon, and a job if it has none.
    pub fn enrol(self: &Arc<Self>, owner: VmId, job: impl FnOnce() -> Box<dyn Job>) {
        let mut state = self.state.lock();
        if let Entry::Vacant(vacancy) = state.jobs.entry(owner) {
            let (job, due) = (Some(job()), now() + IDLE_PERIOD);
            vacancy.insert(Enrolled {
                job,
                due,
                ..Enrolled::default()
            });
            state.queue.insert((due, owner));
        }
        drop(state);
        self.wake(owner);
        self.keep_threads();
    }

    /// Returns once the owner's job has had its last turn.
    pub fn withdraw(&self, owner: VmId) {
        let mut state = self.state.lock();
        let is_running =
            |state: &mut State| state.jobs.get(&owner).is_some_and(|it| it.job.is_none());
        state
            .jobs
            .entry(owner)
            .and_modify(|it| it.is_withdrawn = true);
        self.turn_ended.wait_while(&mut state, is_running);
        let withdrawn = state.jobs.remove(&owner);
        withdrawn
            .as_ref()
            .map(|it| state.queue.remove(&(it.due, owner)));
        drop(state);
    }

    /// Gives the owner a turn soon.
    pub fn wake(&self, owner: VmId) {
        if (self.state.lock()).bring_forward(owner, |it| it.last_start + SHORTEST_PERIOD) {
            self.has_work.notify_one();
        }
    }

    pub fn wake_all(&self) {
        let owners = Vec::from_iter(self.state.lock().jobs.keys().copied());
        owners.into_iter().for_each(|owner| self.wake(owner));
    }

    /// Gives the owner the next turn, and waits for the end of that. It waits no longer than `patience`,
    /// which runs from the start of any turn that the owner has now.
    pub fn await_turn(&self, owner: VmId, patience: Duration) {
        let mut state = self.state.lock();
        let Some(it) = state.jobs.get(&owner) else {
            return;
        };
        let (since, last_turn) = match it.job {
            Some(_) => (now(), it.finished_turns + 1),
            None => (it.last_start, it.finished_turns + 2),
        };
        if state.bring_forward(owner, |_| Time(0)) {
            self.has_work.notify_one();
        }
        let is_pending = |state: &mut State| {
            state
                .jobs
                .get(&owner)
                .is_some_and(|it| it.finished_turns < last_turn)
        };
        (self.turn_ended).wait_while_for(&mut state, is_pending, since + patience - now());
    }

    /// Starts threads in place of any that are stuck. Call it every second or so.
    pub fn keep_threads(self: &Arc<Self>) {
        let mut state = self.state.lock();
        while !state.jobs.is_empty() && state.able_threads() < self.wanted_threads {
            let (scheduler, thread) = (
                Arc::clone(self),
                thread::Builder::new().name("upkeep".into()),
            );
            // A panic may leave an owner's records half changed, and its page map never is.
            if thread
                .spawn(move || abort_on_panic(|| scheduler.work()))
                .is_err()
            {
                return;
            }
            state.threads += 1;
        }
    }

    /// One thread's life. It ends when there are no jobs, or threads to spare.
    fn work(self: &Arc<Self>) {
        Priority::new(LONG_SLICE, Duration::ZERO);
        let (mut slots, mut last_work) = (Slots::default(), None);
        let mut state = self.state.lock();
        while !state.jobs.is_empty() && state.able_threads() <= self.wanted_threads {
            let Some((owner, mut job)) = state.begin_turn(now()) else {
                if last_work
                    .take_if(|then| now() - *then >= IDLE_PERIOD)
                    .is_some()
                {
                    MutexGuard::unlocked(&mut state, || slots = Slots::default());
                    continue;
                }
                let wait = state
                    .queue
                    .first()
                    .map_or(IDLE_PERIOD, |(due, _)| *due - now());
                self.has_work.wait_for(&mut state, wait.min(IDLE_PERIOD));
                continue;
            };
            let (job, has_worked) =
                MutexGuard::unlocked(&mut state, || match job.turn(&mut slots, self) {
                    Outcome::Worked => (Some(job), true),
                    Outcome::Idle => (Some(job), false),
                    Outcome::Ended => {
                        drop(job);
                        (None, false)
                    }
                });
            last_work = has_worked.then(now).or(last_work);
            state.end_turn(owner, job, has_worked);
            self.turn_ended.notify_all();
        }
        state.threads -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, Sender, channel};

    use super::*;

    /// Says that its turn has begun, and waits to be told to end it.
    struct Stuck(Sender<()>, Receiver<()>);

    impl Job for Stuck {
        fn turn(&mut self, _: &mut Slots, _: &Arc<Scheduler>) -> Outcome {
            let _ = self.0.send(());
            self.1.recv().map_or(Outcome::Ended, |()| Outcome::Worked)
        }
    }

    #[test]
    fn turns_that_hang_hold_up_no_other_owner() {
        let (scheduler, (began, beginnings)) = (Arc::new(Scheduler::default()), channel());
        let mut keys = Vec::new();
        for owner in (0..).map(VmId).take(scheduler.wanted_threads + 1) {
            let (key, lock) = channel();
            scheduler.enrol(owner, || Box::new(Stuck(began.clone(), lock)));
            keys.push(key);
        }
        let deadline = now() + Duration::from_secs(60);
        for _ in &keys {
            while beginnings.recv_timeout(SHORTEST_PERIOD).is_err() {
                assert!(now() < deadline, "a job never had its turn");
                scheduler.keep_threads();
            }
        }
    }

    #[test]
    fn a_job_that_always_has_work_can_be_withdrawn_and_has_no_turn_afterwards() {
        let (scheduler, (began, beginnings), (key, lock)) =
            (Arc::new(Scheduler::default()), channel(), channel());
        scheduler.enrol(VmId(0), || Box::new(Stuck(began, lock)));
        beginnings.recv().unwrap();
        let turning =
            thread::spawn(move || while key.send(()).is_ok() && beginnings.recv().is_ok() {});
        scheduler.withdraw(VmId(0));
        turning.join().unwrap();
    }
}
