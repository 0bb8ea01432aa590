//! Changing segments under their locks.

use std::panic::{self, AssertUnwindSafe};

use super::listener::{Listener, Notifier};
use crate::error::BuildError;
use crate::room::Room;
use crate::sampling::Lookup;
use crate::segment::{Context, NeedsClock, Removals};
use crate::shard::{Shard, ShardState, Shards};
use crate::store::{Key, Life, Record};
use crate::time::{Expiry, Refresh, Time};

/// The parts of a cache that a write uses. Every change that it makes is published to the room before
/// its segment is unlocked, and reported to the listener after.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub(super) shards: &'a Shards,
    pub(super) room: &'a Room,
    pub(super) listener: &'a Option<Listener>,
}

impl<'a> Writer<'a> {
    #[inline(always)]
    pub fn new(shards: &'a Shards, room: &'a Room, listener: &'a Option<Listener>) -> Self {
        Self {
            shards,
            room,
            listener,
        }
    }

    #[inline(always)]
    pub fn shards(&self) -> &'a Shards {
        self.shards
    }

    #[inline(always)]
    pub fn notifier(&self) -> Notifier<'a> {
        Notifier::reused(self.listener.as_ref())
    }

    /// Tells the listener what `change` has removed.
    #[inline(always)]
    pub fn notifying<R>(&self, change: impl FnOnce(Option<&mut Removals>) -> R) -> R {
        match self.listener {
            None => change(None),
            Some(_) => self.notifying_listener(change),
        }
    }

    #[inline(never)]
    fn notifying_listener<R>(self, change: impl FnOnce(Option<&mut Removals>) -> R) -> R {
        let mut notifier = self.notifier();
        let result = change(notifier.removals());
        notifier.finish();
        result
    }

    /// Runs `change` under a segment's lock, a second time if it needs the clock, and then tells
    /// the listener what left.
    #[inline(always)]
    pub fn change<R>(
        &self,
        shard: &Shard,
        reading: Time,
        change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        self.notifying(|removals| self.change_unreported(shard, reading, removals, change))
    }

    /// Like [`change`](Self::change), but leaves it to the caller to deliver the removals.
    #[inline(always)]
    pub fn change_unreported<R>(
        &self,
        shard: &Shard,
        now: Time,
        removals: Option<&mut Removals>,
        mut change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        let mut cx = Context { now, removals };
        // No loop, since the compiler would work out all that it could before it, and then spill that.
        match self.try_change(shard, &mut cx, &mut change) {
            Ok(result) => result,
            Err(NeedsClock) => self.change_with_time(shard, cx, change),
        }
    }

    #[inline(never)]
    fn change_with_time<R>(
        self,
        shard: &Shard,
        mut cx: Context,
        mut change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        cx.now = self.shards.clock().now();
        (self.try_change(shard, &mut cx, &mut change)).expect("a call that has the time")
    }

    #[inline(always)]
    fn try_change<R>(
        &self,
        shard: &Shard,
        cx: &mut Context,
        change: &mut impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> Result<R, NeedsClock> {
        let mut state = shard.lock_to_write();
        cx.now = self.shards.clock().refresh(cx.now);
        let result = change(&mut state, cx)?;
        self.room.publish(self.shards, &mut state);
        Ok(result)
    }

    /// Runs `change` on each shard in turn, with the time, and tells the listener after each.
    pub fn change_all(&self, mut change: impl FnMut(&mut ShardState, &mut Context)) {
        let mut notifier = self.notifier();
        for shard in self.shards.all() {
            let now = self.shards.clock().now_if_started();
            // What left before a panic has left, and the listener must still hear of it.
            let outcome = self.change_unreported(shard, now, notifier.removals(), |state, cx| {
                Ok(panic::catch_unwind(AssertUnwindSafe(|| change(state, cx))))
            });
            notifier.deliver();
            outcome.unwrap_or_else(|payload| panic::resume_unwind(payload));
        }
        notifier.finish_small();
    }

    /// Gives what `copy` makes of the entry, if there was one.
    #[inline]
    pub fn remove<T>(&self, key: Key, copy: impl Fn(Record) -> T) -> Option<T> {
        let (shard, now) = (self.shards.of(key), self.shards.clock().now_if_needed());
        let copied = self.change(shard, now, |state, cx| {
            if state
                .sampler
                .as_ref()
                .is_some_and(|it| it.may_want(key.hash))
            {
                let found = state
                    .segment
                    .find(key, cx.now)?
                    .map(|(place, it)| (place.at, it));
                self.shards
                    .track_lookup(state, Lookup::Change, key.hash, found);
            }
            self.remove_from(state, key, cx, &copy)
        });
        self.patrol(key, 0);
        copied
    }

    /// Removes `key` from its locked shard, and cancels its load.
    #[inline]
    pub fn remove_from<T>(
        &self,
        state: &mut ShardState,
        key: Key,
        cx: &mut Context,
        copy: impl Fn(Record) -> T,
    ) -> Result<Option<T>, NeedsClock> {
        let copied = state.segment.remove(key, cx, copy)?;
        // Last, so that a try that needs the clock has changed nothing.
        state.flights.cancel(key.bytes);
        self.shards
            .track(state, |it, clock| it.on_remove(key.hash, clock));
        Ok(copied)
    }

    pub fn resize(&self, capacity: usize) -> Result<(), BuildError> {
        if self.room.bounds().is_disabled() {
            let message = format!(
                "a disabled cache cannot be resized; build one with Cache::new({capacity})"
            );
            return BuildError::refuse(message);
        }
        // The clock and the listener may resize too, so neither runs while its mutex is held.
        let now = self.shards.clock().now_if_started();
        let mut notifier = self.notifier();
        let removals = notifier.removals();
        (self.room).resize(self.shards, capacity, &mut Context { now, removals })?;
        notifier.finish_small();
        Ok(())
    }

    /// The life of an entry that is written at `now`, to expire at `expiry`.
    #[inline(always)]
    pub fn life(&self, expiry: Expiry, now: Time) -> Life {
        if expiry == Expiry::NEVER {
            return Life::ENDLESS;
        }
        Life {
            // One whose whole life lies in the window would be refreshed on every hit.
            refresh: match self.shards.lifetimes().refresh_time(expiry.deadline) <= now {
                true => Refresh::NEVER,
                false => Refresh::DEFAULT,
            },
            ..Life::new(expiry, now)
        }
    }
}
