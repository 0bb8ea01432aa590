//! One load under way, and the callers that wait for it.
//!
//! A flight's lock may be taken under a segment's, never the other way round. Wakers are the user's
//! code, so they are cloned before it is taken, and woken or dropped after it is released.

use std::collections::BTreeMap;
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;

use crate::sync::Mutex;
use crate::sync::thread::{self, Thread, ThreadId};

/// How a load ended.
#[derive(Clone)]
pub enum Outcome {
    /// With the source's answer, which is every waiter's too.
    Answered(Option<Bytes>),
    /// With an error, a panic or a dropped future. The waiters start again.
    Abandoned,
}

/// A waiter's place in the order of arrival.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

pub struct Flight(Mutex<State>);

#[derive(Default)]
struct State {
    outcome: Option<Outcome>,
    /// The thread that is inside the loader at this moment.
    runner: Option<ThreadId>,
    wakers: BTreeMap<Ticket, Waker>,
    next: Ticket,
}

impl Flight {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(State::default())))
    }

    pub fn has_ended(&self) -> bool {
        self.0.lock().outcome.is_some()
    }

    /// Runs the loader, or one poll of it, so that it is caught if it waits for itself.
    pub fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        self.0.lock().runner = Some(thread::current().id());
        let result = loader();
        self.0.lock().runner = None;
        result
    }

    /// Ends the flight, and wakes every waiter even if a waker panics. Gives the first such panic.
    ///
    /// An abandoned flight wakes them all as well. Were one chosen to take over, it might be a
    /// future that nobody is polling, and the rest would wait for ever.
    pub fn end(&self, outcome: Outcome) -> std::thread::Result<()> {
        let wakers = {
            let mut state = self.0.lock();
            state.outcome = Some(outcome);
            mem::take(&mut state.wakers)
        };
        let wake = |waker: Waker| panic::catch_unwind(AssertUnwindSafe(|| waker.wake()));
        let mut woken = Ok(());
        for waker in wakers.into_values() {
            woken = woken.and(wake(waker));
        }
        woken
    }
}

/// A caller's wait for another's load. Dropping it leaves nothing behind.
pub struct Waiter {
    flight: Arc<Flight>,
    ticket: Option<Ticket>,
}

impl Waiter {
    pub fn new(flight: Arc<Flight>) -> Self {
        let ticket = None;
        Self { flight, ticket }
    }

    /// Parks this thread until the flight ends.
    pub fn block(mut self) -> Outcome {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match Pin::new(&mut self).poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl Future for Waiter {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Outcome> {
        let Self { flight, ticket } = self.get_mut();
        let waker = context.waker().clone();
        let mut state = flight.0.lock();
        if let Some(outcome) = &state.outcome {
            *ticket = None;
            return Poll::Ready(outcome.clone());
        }
        let ticket = *ticket.get_or_insert_with(|| {
            state.next.0 += 1;
            state.next
        });
        let (_replaced, runner) = (state.wakers.insert(ticket, waker), state.runner);
        drop(state);
        assert!(
            runner != Some(thread::current().id()),
            "recursive load: a loader asked the cache to load the key that it is loading, and \
             would wait for itself for ever; read the source directly, or use get or peek"
        );
        Poll::Pending
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            // Bound to a name, so that it outlives the lock.
            let _waker = self.flight.0.lock().wakers.remove(&ticket);
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
