//! Peeking into a segment and writing to it, with the time if that is needed.
//!
//! A key's home is locked first, and then at most one medium or large segment. No lock is held
//! while the clock or the listener runs.

use std::time::Duration;

use super::listener::Notifier;
use super::shard::{Key, Shard, ShardState};
use super::state::Shared;
use crate::segment::{Context, NeedsClock, Removals};
use crate::store::{Record, Time};

impl Shared {
    /// The time to try a call with first: none, unless it is all but sure to be needed.
    #[inline]
    pub fn time_if_needed(&self) -> Time {
        if self.always_timed {
            self.clock.now()
        } else {
            Time::UNREAD
        }
    }

    /// The time to try a call with first, if it sets this time to live.
    #[inline]
    pub fn reading_for(&self, ttl: Option<Duration>) -> Time {
        match ttl {
            Some(_) => self.clock.now(),
            None => self.time_if_needed(),
        }
    }

    /// Looks at an entry, and leaves no trace. `look` also gets the time, if the entry is timed.
    #[inline]
    pub fn peek<R>(&self, key: Key, look: impl FnOnce(Record, Time) -> R) -> Option<R> {
        let (mut reading, mut look) = (self.time_if_needed(), Some(look));
        loop {
            let state = self.shard(key).lock.read();
            let now = self.clock.refresh(reading);
            let look = |record: Record| Some(look.take()?(record, now));
            if let Ok(result) = self.find(&state, key, now, |found| found.and_then(look)) {
                return result;
            }
            drop(state);
            reading = self.clock.now();
        }
    }

    /// Runs `change` under a segment's lock, a second time if it needs the clock, and then tells
    /// the listener what left.
    #[inline(always)]
    pub fn write<R>(
        &self,
        shard: &Shard,
        reading: Time,
        change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        let mut notifier = Notifier::reused(self.listener.as_ref());
        let result = self.write_unreported(shard, reading, notifier.removals(), change);
        notifier.deliver();
        notifier.put_back();
        result
    }

    /// Like [`write`](Self::write), but leaves it to the caller to deliver the removals.
    #[inline(always)]
    pub fn write_unreported<R>(
        &self,
        shard: &Shard,
        mut reading: Time,
        removals: Option<&mut Removals>,
        mut change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        let mut cx = Context {
            now: reading,
            removals,
        };
        loop {
            let mut state = shard.lock.write();
            cx.now = self.clock.refresh(reading);
            if let Ok(result) = change(&mut state, &mut cx) {
                self.after_write(&mut state);
                return result;
            }
            drop(state);
            reading = self.clock.now();
        }
    }
}
