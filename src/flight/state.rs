//! One load under way, and the callers that wait for it.
//!
//! A flight outlives a leader that gives up: it falls *vacant*, and the waiter that came last takes
//! over, since it has the most time left.
//!
//! A flight's lock may be taken under a segment's, never the other way round. Wakers are the user's
//! code, so they are cloned before it is taken, and woken or dropped after it is released.

use std::any::Any;
use std::collections::BTreeMap;
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::task::Waker;

use bytes::Bytes;

use crate::sync::{Grace, Mutex};

/// An error on its way to the waiters that know its type.
pub type AnyError = Arc<dyn Any + Send + Sync>;

/// How a flight ended.
#[derive(Clone)]
pub enum Outcome {
    /// With the source's answer, which is every waiter's too.
    Answered(Option<Bytes>),
    Failed(AnyError),
    /// With nothing to share. Any waiters start again.
    Void,
    /// With an answer that must not be shared. Each waiter leads a load of its own.
    Passed,
}

/// How a caller waits.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// It parks its thread, and so is sure to act once it is woken.
    Blocking,
    /// It is a future, which nobody may be polling.
    Async,
}

/// A waiter's place in the order of arrival.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// What a waiter is to do next.
pub enum Step {
    Take(Outcome),
    Lead,
    /// Wait to be woken.
    Sleep,
    /// Ask again soon: it is a future's turn to lead, and nobody will say if it never does.
    Watch,
}

pub struct Flight {
    pub key: Bytes,
    /// The thread that is inside the loader at this moment, or zero.
    pub(super) runner: AtomicUsize,
    state: Mutex<State>,
}

struct State {
    phase: Phase,
    /// Tickets ever given, and those still held. Each leader of a flight that was passed holds one too.
    given: u64,
    held: usize,
    /// The holders that have begun to wait. A batch holds many tickets and waits on one at a time.
    sleepers: BTreeMap<Ticket, Sleeper>,
    /// Whether any has gone to sleep since they were all last woken.
    has_wakers: bool,
}

struct Sleeper {
    mode: Mode,
    waker: Option<Waker>,
    /// Runs from when it first left the lead to a later future, however late that look came.
    grace: Option<Grace>,
}

/// Why a flight has no leader.
#[derive(Clone, Copy, PartialEq)]
pub enum Vacancy {
    /// Its loader panicked or was dropped, most likely by a timeout.
    Abandoned,
    /// Its loader gave an error. No time has run out, so nobody waits for a later future.
    Failed,
}

enum Phase {
    Led,
    Vacant(Vacancy),
    Ended(Outcome),
}

impl Flight {
    /// One that its maker leads.
    pub fn new(key: &[u8]) -> Arc<Self> {
        Arc::new(Self {
            key: Bytes::copy_from_slice(key),
            runner: AtomicUsize::new(0),
            state: Mutex::new(State {
                phase: Phase::Led,
                given: 0,
                held: 0,
                sleepers: BTreeMap::new(),
                has_wakers: false,
            }),
        })
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Ended(_))
    }

    /// Whether it has ended, and nobody may yet store a value by its right.
    pub fn is_spent(&self) -> bool {
        let state = self.state.lock();
        matches!(state.phase, Phase::Ended(_)) && (!state.is_passed() || state.held == 0)
    }

    /// Gives a ticket unless the flight has ended. It must be [given back](Self::leave).
    pub fn join(&self) -> Option<Ticket> {
        let mut state = self.state.lock();
        if let Phase::Ended(_) = state.phase {
            return None;
        }
        state.given += 1;
        state.held += 1;
        Some(Ticket(state.given))
    }

    /// With a `sleeper`, the holder of `ticket` is woken when its step may have changed.
    pub fn step(&self, ticket: Ticket, sleeper: Option<(Mode, &Waker)>) -> Step {
        // Declared first, so that whichever waker it ends with outlives the lock.
        let mut waker = sleeper.map(|(_, waker)| waker.clone());
        let state = &mut *self.state.lock();
        let last = state.sleepers.last_key_value();
        let heir = last.and_then(|(&last, sleeper)| (last > ticket).then_some(sleeper.mode));
        let grace = state.sleepers.get(&ticket).and_then(|it| it.grace.as_ref());
        let step = match (&state.phase, heir) {
            (Phase::Ended(Outcome::Passed), _) => {
                state.held += 1;
                return Step::Lead;
            }
            (Phase::Ended(outcome), _) => return Step::Take(outcome.clone()),
            (Phase::Led, _) | (_, Some(Mode::Blocking)) => Step::Sleep,
            (Phase::Vacant(Vacancy::Abandoned), Some(_)) if grace.is_none_or(Grace::lasts) => {
                Step::Watch
            }
            (Phase::Vacant(_), _) => {
                state.phase = Phase::Led;
                return Step::Lead;
            }
        };
        if let Some((mode, _)) = sleeper {
            let sleeper = state.sleepers.entry(ticket).or_insert(Sleeper {
                mode,
                waker: None,
                grace: None,
            });
            mem::swap(&mut sleeper.waker, &mut waker);
            state.has_wakers = true;
            if let Step::Watch = step {
                sleeper.grace.get_or_insert_with(Grace::new);
            }
        }
        step
    }

    /// Gives a ticket back. A vacant flight passes to the next in line, or ends if there is none,
    /// and then this also gives `true`.
    pub fn leave(&self, ticket: Ticket) -> (Wakers, bool) {
        let _own;
        let mut state = self.state.lock();
        state.held -= 1;
        _own = state.sleepers.remove(&ticket);
        let was_last = state.sleepers.range(ticket..).next().is_none();
        match state.phase {
            Phase::Vacant(_) if was_last => (state.offer_lead(), state.held == 0),
            _ => (Wakers::default(), state.is_passed() && state.held == 0),
        }
    }

    /// The leader gives up. With no waiters, that ends the flight.
    pub fn vacate(&self, vacancy: Vacancy) -> Wakers {
        self.step_down(|| Phase::Vacant(vacancy))
    }

    /// `outcome` is called only if the flight has waiters.
    pub fn end(&self, outcome: impl FnOnce() -> Outcome) -> Wakers {
        self.step_down(|| Phase::Ended(outcome()))
    }

    fn step_down(&self, next: impl FnOnce() -> Phase) -> Wakers {
        let mut state = self.state.lock();
        if state.is_passed() {
            // Its leaders have nobody to serve.
            state.held -= 1;
        } else if state.held > 0 {
            state.phase = next();
        }
        state.offer_lead()
    }
}

impl State {
    fn is_passed(&self) -> bool {
        matches!(self.phase, Phase::Ended(Outcome::Passed))
    }

    /// Ends the flight if nobody is left. Else it wakes all the waiters, since the last may be a future that nobody is polling.
    #[inline]
    fn offer_lead(&mut self) -> Wakers {
        if self.held == 0 {
            self.phase = Phase::Ended(Outcome::Void);
        }
        if !mem::take(&mut self.has_wakers) {
            return Wakers::default();
        }
        let rouse = |sleeper: &mut Sleeper| {
            sleeper.grace = None;
            sleeper.waker.take()
        };
        Wakers(self.sleepers.values_mut().rev().filter_map(rouse).collect())
    }
}

/// Waiters that are woken when this is dropped, which must be with no lock held.
#[derive(Default)]
pub struct Wakers(Vec<Waker>);

impl Wakers {
    #[inline]
    pub fn append(&mut self, mut more: Self) {
        self.0.append(&mut more.0);
    }

    /// Wakes them all even if a waker panics, and gives the first such panic.
    #[inline]
    pub fn wake(&mut self) -> std::thread::Result<()> {
        let wake = |waker: Waker| panic::catch_unwind(AssertUnwindSafe(|| waker.wake()));
        let woken = mem::take(&mut self.0).into_iter().map(wake);
        woken.fold(Ok(()), Result::and)
    }
}

impl Drop for Wakers {
    #[inline]
    fn drop(&mut self) {
        // A waker's panic has been printed. To resume it in a destructor could abort.
        let _ = self.wake();
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    // No public call shows when a thread has begun to wait, so the steps are taken by hand.
    #[test]
    fn a_blocked_thread_that_came_last_takes_over_though_earlier_waiters_wake_first() {
        for mode in [Mode::Blocking, Mode::Async] {
            let flight = Flight::new(b"key");
            let [early, last] = [mode, Mode::Blocking].map(|mode| (flight.join().unwrap(), mode));
            let step = |(ticket, mode)| flight.step(ticket, Some((mode, Waker::noop())));
            assert!(matches!(
                [early, last].map(step),
                [Step::Sleep, Step::Sleep]
            ));
            flight.vacate(Vacancy::Abandoned);
            assert!(matches!([early, last].map(step), [Step::Sleep, Step::Lead]));
        }
    }
}
