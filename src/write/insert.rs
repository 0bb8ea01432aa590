//! Storing an entry under the first lock that its call takes, if that needs no waiting.

use std::io::IoSlice;
use std::time::Duration;

use bytes::Bytes;

use super::pending::{Intent, PendingWrite, commit};
use super::writer::Writer;
use crate::error::InsertError;
use crate::room::Need;
use crate::segment::{Context, NeedsClock, Removals};
use crate::shard::ShardState;
use crate::store::{Key, Life, NewRecord};
use crate::time::Time;

/// How a first try at storing an entry has ended.
pub enum FirstTry {
    /// There is no more to do. Says whether the entry was stored.
    Done(bool),
    /// It must go on as a [`PendingWrite`], and may know what it needs.
    Pending(Option<Need>),
}

impl Writer<'_> {
    #[inline(always)]
    pub fn insert(&self, key: Key, value: &[u8], ttl: Option<Duration>) -> Result<(), InsertError> {
        let (reading, lifetimes) = (self.shards.clock().now_for(ttl), self.shards.lifetimes());
        let writer = *self;
        let intent = move |_: &mut _, now| match now {
            // With no time there can be no deadline.
            Time::UNREAD => Intent::Insert(Life::ENDLESS),
            _ => Intent::Insert(writer.life(lifetimes.expiry(now, ttl), now)),
        };
        let outcome = self.notifying(
            #[inline(always)]
            move |removals| writer.store(key, value, reading, removals, intent),
        );
        self.end_insert(key, value.len(), outcome)
    }

    /// What follows any insert of a value of `len`. If it was refused, the old value is out of date.
    #[inline(always)]
    pub fn end_insert(
        &self,
        key: Key,
        len: usize,
        outcome: Result<bool, InsertError>,
    ) -> Result<(), InsertError> {
        match outcome {
            Ok(_) => self.patrol(key, len),
            Err(_) => self.remove_outdated(key),
        }
        outcome.map(drop)
    }

    /// The curve is not told, since the entry may have fitted in a larger cache.
    #[cold]
    fn remove_outdated(&self, key: Key) {
        let now = self.shards.clock().now_if_needed();
        self.change(self.shards.of(key), now, |state, cx| {
            state.segment.remove(key, cx, |_| ())?;
            state.flights.cancel(key.bytes);
            Ok(())
        });
    }

    /// Carries out `intent`, which gets the locked shard and the time, and may be asked again. Says
    /// whether the entry was stored.
    #[inline(always)]
    pub fn store(
        &self,
        key: Key,
        value: &[u8],
        reading: Time,
        mut removals: Option<&mut Removals>,
        intent: impl Fn(&mut ShardState, Time) -> Intent,
    ) -> Result<bool, InsertError> {
        let mut need = None;
        if key.bytes.len() + value.len() <= self.room.bounds().largest_inline() {
            let (shard, removals) = (self.shards.of(key), removals.as_deref_mut());
            let tried = self.change_unreported(
                shard,
                reading,
                removals,
                #[inline(always)]
                |state, cx| {
                    let intent = intent(state, cx.now);
                    Ok(match self.first_try(state, key, value, intent, cx)? {
                        FirstTry::Done(is_stored) => Some(is_stored),
                        FirstTry::Pending(known) => {
                            need = known;
                            None
                        }
                    })
                },
            );
            if let Some(is_stored) = tried {
                return Ok(is_stored);
            }
        }
        self.store_pending(key, value, (reading, need), removals, intent, None)
    }

    /// Like [`store`](Self::store). If the value is large and is stored, the bytes that it has in the heap
    /// are left in `shared`.
    pub fn store_and_share(
        &self,
        (key, value): (Key, &[u8]),
        reading: Time,
        removals: Option<&mut Removals>,
        intent: impl Fn(&mut ShardState, Time) -> Intent,
        shared: &mut Option<Bytes>,
    ) -> Result<bool, InsertError> {
        if !self.room.bounds().is_large(key.bytes.len() + value.len()) {
            return self.store(key, value, reading, removals, intent);
        }
        let outcome =
            self.store_pending(key, value, (reading, None), removals, intent, Some(shared));
        shared.take_if(|_| outcome != Ok(true));
        outcome
    }

    #[inline(never)]
    fn store_pending(
        self,
        key: Key,
        value: &[u8],
        (reading, need): (Time, Option<Need>),
        removals: Option<&mut Removals>,
        intent: impl Fn(&mut ShardState, Time) -> Intent,
        shared: Option<&mut Option<Bytes>>,
    ) -> Result<bool, InsertError> {
        // Other segments may have deadlines, and there is no second try once one has changed.
        let now = match reading {
            Time::UNREAD => self.shards.clock().now_if_started(),
            _ => reading,
        };
        let value = [IoSlice::new(value)];
        let mut pending = PendingWrite::new(self, key, &value, need, None);
        pending.shared = shared;
        pending.finish(&intent, &mut Context { now, removals })
    }

    #[inline(always)]
    pub(super) fn first_try(
        &self,
        state: &mut ShardState,
        key: Key,
        value: &[u8],
        intent: Intent,
        cx: &mut Context,
    ) -> Result<FirstTry, NeedsClock> {
        let (Intent::Insert(life) | Intent::Restore(life)) = intent else {
            return Ok(FirstTry::Done(false));
        };
        let (new, bounds) = (NewRecord::new(key.bytes, value, life), self.room.bounds());
        if !self.room.needs_nothing(state, new.payload()) {
            if new.payload() > bounds.max_entry().min(bounds.largest_inline())
                || bounds.is_disabled()
            {
                return Ok(FirstTry::Pending(None));
            } else if let Err(need) = self.room.reserve(state, key, &new, true) {
                return Ok(FirstTry::Pending(Some(need)));
            }
        }
        let is_stored = commit(state, key, &new, intent, cx)?;
        (self.shards).track(state, |it, clock| {
            it.on_write(key.hash, new.payload(), life.expiry, clock)
        });
        Ok(FirstTry::Done(is_stored))
    }
}
