//! Running a loader, and ending its flights.

use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::loader::Loaded;
use crate::flight::{AnyError, Flight, Outcome, Vacancy, Wakers};
use crate::shard::ShardState;
use crate::store::{Hash, Key};
use crate::time::Time;
use crate::write::{Intent, Notifier, Writer};

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Fill,
    /// The key has a value that is of no use.
    Replace,
    /// The key has a value that is due for one. After a failure, the value of this name waits for so long.
    Refresh(Hash, Duration),
}

/// What a loader has found.
#[derive(Clone, Copy)]
pub enum Answer<'a> {
    Value(&'a Loaded),
    Absent,
    /// Nothing to store or to share, so the waiters start again.
    Void,
    /// A value for its own caller alone.
    Private,
}

/// The duty to end a flight. Dropped unfinished, for whatever reason, it leaves that to a waiter.
pub struct Leader<'a> {
    writer: Writer<'a>,
    pub key: Key<'a>,
    /// `None` once the duty is done, or has been handed on.
    pub flight: Option<Arc<Flight>>,
    pub purpose: Purpose,
    /// A large value that it has stored, as that lies in the heap.
    pub stored: Option<Bytes>,
}

impl<'a> Leader<'a> {
    pub fn new(writer: Writer<'a>, key: Key<'a>, flight: Arc<Flight>, purpose: Purpose) -> Self {
        let flight = Some(flight);
        Self {
            writer,
            key,
            flight,
            purpose,
            stored: None,
        }
    }

    /// Runs the one loader of all `leaders`, so that it is counted, and caught if it waits for
    /// itself.
    pub async fn run<T, E>(
        leaders: &[Self],
        mut source: Pin<&mut impl Future<Output = Result<T, E>>>,
    ) -> Result<T, E> {
        let Self { writer, key, .. } = leaders[0];
        writer.shards().of(key).loads.add();
        let mut attempt = Attempt(leaders, false);
        let result = poll_fn(|context| {
            attempt.set_running(true);
            let poll = source.as_mut().poll(context);
            attempt.set_running(false);
            poll
        })
        .await;
        attempt.1 = result.is_ok();
        result
    }

    /// Stores each answer unless its flight was cancelled, and shares it.
    pub fn finish<'b>(leaders: &mut [Self], answers: impl Iterator<Item = Answer<'b>> + Clone) {
        let writer = leaders[0].writer;
        writer.shards().id().enter();
        let mut notifier = writer.notifier();
        let mut wakers = Wakers::default();
        for (leader, answer) in leaders.iter_mut().zip(answers.clone()) {
            wakers.append(leader.store(answer, &mut notifier));
        }
        // The waiters come before the listener, which may be slow or panic.
        let woken = wakers.wake();
        notifier.finish();
        woken.unwrap_or_else(|payload| panic::resume_unwind(payload));
        for (leader, answer) in leaders.iter().zip(answers) {
            if let Answer::Value(loaded) = answer {
                writer.patrol(leader.key, loaded.value.len());
            }
        }
    }

    /// Like [`finish`](Self::finish) for one, and gives what it has [`stored`](Self::stored).
    pub fn answer(mut self, answer: Answer) -> Option<Bytes> {
        Self::finish(std::slice::from_mut(&mut self), std::iter::once(answer));
        self.stored.take()
    }

    fn store(&mut self, answer: Answer, notifier: &mut Notifier) -> Wakers {
        let Self { writer, key, .. } = *self;
        let flight = self.flight.as_ref().expect("a flight that has not ended");
        let reading = match answer {
            Answer::Value(loaded) => loaded.reading(writer),
            _ => writer.shards().clock().now_if_needed(),
        };
        // A refusal is counted, and the callers have their value all the same.
        let mut is_stored = false;
        if let Answer::Value(loaded) = answer {
            let may_store =
                |it: &ShardState, now| it.flights.holds(flight) && now < loaded.not_after;
            let intent = |state: &mut ShardState, now| match may_store(state, now) {
                true => Intent::Insert(loaded.life(writer, now)),
                false => Intent::Skip,
            };
            let (entry, removals) = ((key, &loaded.value[..]), notifier.removals());
            let stored = writer.store_and_share(entry, reading, removals, intent, &mut self.stored);
            is_stored = stored == Ok(true);
        }
        if !is_stored && self.purpose != Purpose::Fill {
            let (shard, removals) = (writer.shards().of(key), notifier.removals());
            writer.change_unreported(shard, reading, removals, |state, cx| {
                if state.flights.holds(flight) {
                    // The old value is known to be out of date.
                    writer.remove_from(state, key, cx, |_| ())?;
                }
                Ok(())
            });
        }
        // Cloning `Bytes` runs none of the user's code, but may allocate.
        let wakers = flight.end(|| match answer {
            Answer::Value(loaded) => {
                Outcome::Answered(Some(self.stored.as_ref().unwrap_or(&loaded.value).clone()))
            }
            Answer::Absent => Outcome::Answered(None),
            Answer::Void => Outcome::Void,
            Answer::Private => Outcome::Passed,
        });
        if !is_stored && flight.is_spent() {
            unlist(writer, key, flight);
        }
        self.flight = None;
        wakers
    }

    /// The loader has given an error: the waiters get it if it is given here, and else take over.
    pub fn fail(leaders: &mut [Self], error: Option<AnyError>) {
        if error.is_some() {
            // Inside a locked closure the flight would stay in its table, with the user's error.
            leaders[0].writer.shards().id().enter();
        }
        Self::resign(leaders, |flight| match &error {
            Some(error) => flight.end(|| Outcome::Failed(Arc::clone(error))),
            None => flight.vacate(Vacancy::Failed),
        });
    }

    /// The loader has panicked or been dropped.
    pub fn abandon(leaders: &mut [Self]) {
        Self::resign(leaders, |flight| flight.vacate(Vacancy::Abandoned));
    }

    /// Wakes nobody until all have resigned, so that another batch takes their keys over together.
    fn resign(leaders: &mut [Self], end: impl Fn(&Flight) -> Wakers) {
        let mut wakers = Wakers::default();
        for leader in leaders {
            if let (Purpose::Refresh(name, pause), Some(_)) = (leader.purpose, &leader.flight) {
                leader.pause(name, pause);
            }
            if let Some(flight) = leader.flight.take() {
                wakers.append(end(&flight));
                if flight.is_spent() {
                    unlist(leader.writer, leader.key, &flight);
                }
            }
        }
    }

    /// Puts the key's next refresh off.
    fn pause(&self, name: Hash, pause: Duration) {
        let Self { writer, key, .. } = *self;
        if !writer.shards().id().is_locked_here() {
            // This may run during a panic, when a second one, in the user's clock, would abort.
            let now = panic::catch_unwind(AssertUnwindSafe(|| writer.shards().clock().now()));
            let now = now.unwrap_or_else(|_| writer.shards().clock().refresh(Time::START));
            let pauses = &mut writer.shards().of(key).lock.write().pauses;
            pauses.add(name, now.after(pause));
        }
    }
}

impl Drop for Leader<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.flight.is_some() {
            Self::abandon(std::slice::from_mut(self));
        }
    }
}

/// Takes a flight that has ended out of its segment's table.
pub(super) fn unlist(writer: Writer, key: Key, flight: &Arc<Flight>) {
    // A future may be dropped inside a locked closure, where taking the lock could deadlock. The
    // ended flight then stays in the table until its key is next loaded or written.
    if !writer.shards().id().is_locked_here() {
        let flights = &mut writer.shards().of(key).lock.write().flights;
        if flights.holds(flight) {
            flights.cancel(key.bytes);
        }
    }
}

/// The run of one loader for these leaders, and whether it has succeeded.
struct Attempt<'a, 'b>(&'a [Leader<'b>], bool);

impl Attempt<'_, '_> {
    fn set_running(&self, is_running: bool) {
        let flights = self.0.iter().flat_map(|leader| &leader.flight);
        flights.for_each(|flight| flight.set_running(is_running));
    }
}

impl Drop for Attempt<'_, '_> {
    fn drop(&mut self) {
        if !self.1 {
            self.set_running(false);
            self.0[0].writer.shards().counters().load_failures.add();
        }
    }
}
