//! The three ways in to a segment: peek, read and write.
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

    /// Reads an entry as an access: `take` gets its value or `None`, under the lock.
    #[inline(always)]
    pub fn read<R>(&self, key: Key, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        // All that concerns deadlines and the other classes compiles out of the common path.
        let at_home = match self.always_timed {
            false => self.read_in(self.shard(key), key, Time::UNREAD, take, |take| match self
                .away
                .get()
            {
                None => Ok(self.miss(key, take)),
                Some(_) => Err(take),
            }),
            true => Err(take),
        };
        at_home.unwrap_or_else(|take| self.read_anywhere(key, take))
    }

    #[inline(never)]
    fn read_anywhere<R>(&self, key: Key, mut take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        let mut now = self.time_if_needed();
        loop {
            let away = |take| self.read_away(&mut self.candidates(key), key, now, take);
            match self.read_in(self.shard(key), key, now, take, away) {
                Ok(result) => return result,
                Err(unused) => (take, now) = (unused, self.clock.now()),
            }
        }
    }

    /// The rest of a read that has missed at home, which is still locked.
    #[inline(never)]
    fn read_away<'a, R, F>(
        &self,
        shards: &mut impl Iterator<Item = &'a Shard>,
        key: Key,
        now: Time,
        take: F,
    ) -> Result<R, F>
    where
        F: FnOnce(Option<&[u8]>) -> R,
    {
        match shards.next() {
            Some(shard) => self.read_in(shard, key, now, take, |take| {
                self.read_away(shards, key, now, take)
            }),
            None => Ok(self.miss(key, take)),
        }
    }

    #[inline(always)]
    fn miss<R>(&self, key: Key, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        self.shard(key).reads.count_shared(false);
        take(None)
    }

    /// Reads from one segment, and on a miss runs `otherwise` with it still locked. Gives `take`
    /// back if it needs the clock.
    #[inline(always)]
    fn read_in<R, F>(
        &self,
        shard: &Shard,
        key: Key,
        reading: Time,
        take: F,
        otherwise: impl FnOnce(F) -> Result<R, F>,
    ) -> Result<R, F>
    where
        F: FnOnce(Option<&[u8]>) -> R,
    {
        if self.shared_reads {
            let segment = &shard.lock.read().segment;
            let now = self.clock.refresh(reading);
            return match segment.find(key.hash, key.bytes, now) {
                Ok(Some((place, record))) => {
                    shard.reads.count_shared(true);
                    segment.shared_hit(place);
                    Ok(take(Some(record.value)))
                }
                Ok(None) => otherwise(take),
                Err(NeedsClock) => Err(take),
            };
        }

        let segment = &mut shard.lock.write().segment;
        let now = self.clock.refresh(reading);
        match segment.find_to_hit(key.hash, key.bytes, now) {
            Ok(Some((place, _))) => {
                shard.reads.count(true);
                segment.hit(place, now, now.after_any(self.lifetimes.to_idle));
                Ok(take(Some(segment.store().record(place.at).value)))
            }
            Ok(None) => otherwise(take),
            Err(NeedsClock) => Err(take),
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
