//! Runs a few threads in every order that takes no more than four preemptions, and crashes after each step.
//!
//! The threads are coroutines, so that the store's own code runs as it is. Each order is a new run.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use corosensei::Coroutine;
use corosensei::stack::DefaultStack;

use super::devices::{Durable, VMS};
use super::host::{Host, Op};

const MAX_PREEMPTIONS: usize = 4;
const STACK_BYTES: usize = 256 << 10;

pub type Flaw = &'static str;

#[derive(Clone, Debug)]
pub struct Case {
    /// What has happened before, under one daemon after another.
    pub past: &'static [&'static [Op]],
    pub are_tiers_full: bool,
    pub threads: Vec<&'static [Op]>,
}

#[derive(Default)]
pub struct Search {
    /// The states that the next daemon has been seen to recover from.
    pub crashes: HashSet<Durable>,
    pub runs: u64,
    stacks: Vec<DefaultStack>,
}

/// At each point with a choice: the option that is taken, and how many there are.
type Order = Vec<(usize, usize)>;

impl Search {
    pub fn explore(&mut self, case: &Case) -> Result<(), Flaw> {
        let mut order = Order::new();
        loop {
            self.runs += 1;
            catch_unwind(AssertUnwindSafe(|| self.run(case, &mut order)))
                .unwrap_or(Err("a panic"))?;
            while order
                .pop_if(|(taken, count)| *taken + 1 == *count)
                .is_some()
            {}
            match order.last_mut() {
                Some((taken, _)) => *taken += 1,
                None => return Ok(()),
            }
        }
    }

    fn run(&mut self, case: &Case, order: &mut Order) -> Result<(), Flaw> {
        let host = Rc::new(after(case.past)?);
        if case.are_tiers_full {
            host.fill_tiers();
        }
        let mut start = |ops: &&'static [Op]| {
            let (host, ops) = (Rc::clone(&host), *ops);
            let stack = self
                .stacks
                .pop()
                .unwrap_or_else(|| DefaultStack::new(STACK_BYTES).unwrap());
            Coroutine::with_stack(stack, move |yielder, ()| {
                for (at, op) in ops.iter().enumerate() {
                    (at > 0).then(|| yielder.suspend(()));
                    host.run(*op, &|| yielder.suspend(()));
                }
            })
        };
        let mut threads = Vec::from_iter(case.threads.iter().map(&mut start));
        let (mut is_running, mut preemptions) = (false, 0);
        for step in 0.. {
            let count = match threads.len() {
                0 => break,
                _ if is_running && preemptions == MAX_PREEMPTIONS => 1,
                count => count,
            };
            order.extend((step == order.len()).then_some((0, count)));
            // The thread that ran last comes first.
            threads.swap(0, order[step].0);
            preemptions += usize::from(is_running && order[step].0 > 0);
            is_running = threads[0].resume(()).as_yield().is_some();
            if !is_running {
                self.stacks.push(threads.remove(0).into_stack());
            }
        }
        let history = host.devices.history.take();
        (0..VMS).for_each(|vm| host.check_and_empty(vm));
        verdict(&host)?;
        history
            .into_iter()
            .try_for_each(|durable| self.recover(durable))
    }

    /// One VM has given up all its pages before the other's page map is read.
    fn recover(&mut self, durable: Durable) -> Result<(), Flaw> {
        if self.crashes.insert(durable.clone()) {
            let whole = Host::start(durable.clone(), |_, _| {})
                .map_err(|_| "a VM that cannot be served")?;
            (0..VMS).for_each(|vm| whole.check_and_empty(vm));
            verdict(&whole)?;
            let hasty = Host::start(durable, Host::check_and_empty);
            verdict(&hasty.map_err(|_| "a VM that cannot be served")?)?;
        }
        Ok(())
    }
}

pub fn after(past: &[&[Op]]) -> Result<Host, Flaw> {
    let mut last: Option<Host> = None;
    for ops in past {
        let durable = last.map_or_else(Durable::default, |it| it.devices.get(Durable::clone));
        let host = Host::start(durable, |_, _| {}).map_err(|_| "a VM that cannot be served")?;
        ops.iter().for_each(|op| host.run(*op, &|| {}));
        last = Some(host);
    }
    last.ok_or("no daemon")
}

/// Every page has been discarded by now.
fn verdict(host: &Host) -> Result<(), Flaw> {
    let flaw = host.devices.flaws.borrow().first().copied();
    let has_leaked = !host.devices.live.borrow().is_empty();
    flaw.or(has_leaked.then_some("a leak")).map_or(Ok(()), Err)
}
