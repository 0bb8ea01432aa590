//! The three ways in to a segment: peek, read and write.
//!
//! No call holds two segments' locks, and none holds one while the clock or the listener runs.

use std::time::Duration;

use super::listener::Notifier;
use super::shard::{Key, ShardState};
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
        let mut reading = self.time_if_needed();
        loop {
            let state = self.shard(key).lock.read();
            let now = self.clock.refresh(reading);
            if let Ok(found) = state.segment.find(key.hash, key.bytes, now) {
                return found.map(|(_, record)| look(record, now));
            }
            drop(state);
            reading = self.clock.now();
        }
    }

    /// Reads an entry as an access: `take` gets its value or `None`, under the lock.
    #[inline(always)]
    pub fn read<R>(&self, key: Key, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        // With the time a constant, all that concerns deadlines compiles out of the common path.
        let untimed = match self.always_timed {
            false => self.try_read(key, Time::UNREAD, take),
            true => Err(take),
        };
        untimed.unwrap_or_else(|take| self.read_with_time(key, take))
    }

    #[inline(never)]
    fn read_with_time<R>(&self, key: Key, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        let read = self.try_read(key, self.clock.now(), take);
        read.unwrap_or_else(|_| unreachable!("a read that has the time needs no clock"))
    }

    /// Gives `take` back if it needs the clock.
    #[inline(always)]
    fn try_read<R, F>(&self, key: Key, reading: Time, take: F) -> Result<R, F>
    where
        F: FnOnce(Option<&[u8]>) -> R,
    {
        if self.shared_reads {
            let ShardState { reads, segment, .. } = &*self.shard(key).lock.read();
            let now = self.clock.refresh(reading);
            let Ok(found) = segment.find(key.hash, key.bytes, now) else {
                return Err(take);
            };
            reads.count_shared(found.is_some());
            return Ok(take(found.map(|(place, record)| {
                segment.shared_hit(place);
                record.value
            })));
        }

        let ShardState { reads, segment, .. } = &mut *self.shard(key).lock.write();
        let now = self.clock.refresh(reading);
        let Ok(found) = segment.find_to_hit(key.hash, key.bytes, now) else {
            return Err(take);
        };
        reads.count(found.is_some());
        let Some((place, _)) = found else {
            return Ok(take(None));
        };
        segment.hit(place, now, now.after_any(self.lifetimes.to_idle));
        Ok(take(Some(segment.store().record(place.at).value)))
    }

    /// Runs `change` under a segment's lock, a second time if it needs the clock, and then tells
    /// the listener what left.
    #[inline(always)]
    pub fn write<R>(
        &self,
        segment: usize,
        reading: Time,
        change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        let mut notifier = Notifier::reused(self.listener.as_ref());
        let result = self.write_unreported(segment, reading, notifier.removals(), change);
        notifier.deliver();
        notifier.put_back();
        result
    }

    /// Like [`write`](Self::write), but leaves it to the caller to deliver the removals.
    #[inline(always)]
    pub fn write_unreported<R>(
        &self,
        segment: usize,
        mut reading: Time,
        removals: Option<&mut Removals>,
        mut change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        let mut cx = Context {
            now: reading,
            removals,
        };
        loop {
            let mut state = self.shards[segment].lock.write();
            cx.now = self.clock.refresh(reading);
            if let Ok(result) = change(&mut state, &mut cx) {
                self.hints[segment].follow(&state.segment);
                return result;
            }
            drop(state);
            reading = self.clock.now();
        }
    }
}
