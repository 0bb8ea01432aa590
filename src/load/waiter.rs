//! Waiting for another's load, and taking it over.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};

use super::leader::{Answer, Leader, Purpose, unlist};
use crate::flight::{Blocked, Flight, Mode, Outcome, Step, Ticket};
use crate::store::Key;
use crate::sync::Grace;
use crate::sync::thread::{self, Thread};
use crate::write::Writer;

/// What ends a wait.
pub enum Turn<'a> {
    Take(Outcome),
    Lead(Leader<'a>),
}

/// A caller's place in a flight. Dropping it leaves nothing behind.
pub struct Waiter<'a> {
    pub(super) writer: Writer<'a>,
    pub(super) key: Key<'a>,
    pub(super) flight: Arc<Flight>,
    pub(super) ticket: Ticket,
    /// What its own load would be for.
    pub(super) purpose: Purpose,
}

impl<'a> Waiter<'a> {
    /// In blocking mode this is ready at its first poll.
    pub async fn wait(self, mode: Mode) -> Turn<'a> {
        match mode {
            Mode::Blocking => self.block(),
            Mode::Async => poll_fn(|context| self.poll(context.waker())).await,
        }
    }

    /// Its turn, if that takes no waiting.
    pub fn try_turn(&self) -> Option<Turn<'a>> {
        self.turn(None).ok()
    }

    fn block(&self) -> Turn<'a> {
        let _blocked = Blocked::on(&self.flight);
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match self.turn(Some((Mode::Blocking, &waker))) {
                Ok(turn) => return turn,
                Err(Step::Watch) => Grace::nap(),
                Err(_) => thread::park(),
            }
        }
    }

    fn poll(&self, waker: &Waker) -> Poll<Turn<'a>> {
        match self.turn(Some((Mode::Async, waker))) {
            Ok(turn) => return Poll::Ready(turn),
            // No timer can be had from every runtime.
            Err(Step::Watch) => waker.wake_by_ref(),
            Err(_) => self.flight.refuse_recursion(),
        }
        Poll::Pending
    }

    fn turn(&self, sleeper: Option<(Mode, &Waker)>) -> Result<Turn<'a>, Step> {
        match self.flight.step(self.ticket, sleeper) {
            Step::Take(outcome) => Ok(Turn::Take(outcome)),
            Step::Lead => Ok(self.take_over()),
            wait => Err(wait),
        }
    }

    fn take_over(&self) -> Turn<'a> {
        let Self { writer, key, .. } = *self;
        let leader = Leader::new(writer, key, Arc::clone(&self.flight), self.purpose);
        writer.shards().id().enter();
        let lock = &writer.shards().of(key).lock;
        if self.flight.has_ended() || lock.read().flights.holds(&self.flight) {
            return Turn::Lead(leader);
        }
        // A write has cancelled the flight, so there may be a value or a newer load to be had.
        leader.answer(Answer::Void);
        Turn::Take(Outcome::Void)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let (_wakers, was_last) = self.flight.leave(self.ticket);
        if was_last {
            unlist(self.writer, self.key, &self.flight);
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
