//! The way of every write: lock the key's segment, change it, and tell the listener afterwards.
//!
//! Most entries are stored under the first lock that their call takes. One that needs room from
//! other segments, or is large, becomes a [`Write`]: it lets go of the lock, gets what it lacks, and
//! tries again. No lock is held while it waits, copies a large value, or runs the user's code.

use std::time::Duration;

use super::shared::Shared;
use crate::error::InsertError;
use crate::memory::{Extent, Grant};
use crate::policy::Measure;
use crate::room::{Claim, Lack, Reclaimer};
use crate::segment::{Context, NeedsClock, Removals};
use crate::shard::{Notifier, Shard, ShardState};
use crate::store::{Key, Life, MAX_OVERHEAD, NewRecord, Usage};
use crate::sync::MutexGuard;
use crate::time::{Expiry, Time};

/// A write gets memory for its rings this many times at most: twice for each, since another writer
/// may use the first.
const WIDENINGS: u8 = 4;

/// What a write is to do with its entry, decided under the lock.
#[derive(Clone, Copy)]
pub enum Intent {
    /// Store it, in the place of any other value.
    Insert(Life),
    /// Store it as an entry of a snapshot, unless its key is present.
    Restore(Life),
    Skip,
}

impl Shared {
    /// Runs `change` under a segment's lock, a second time if it needs the clock, and then tells
    /// the listener what left.
    #[inline(always)]
    pub fn write<R>(
        &self,
        shard: &Shard,
        reading: Time,
        change: impl FnMut(&mut ShardState, &mut Context) -> Result<R, NeedsClock>,
    ) -> R {
        self.notifying(|removals| self.write_unreported(shard, reading, removals, change))
    }

    /// Tells the listener what `change` has removed.
    #[inline(always)]
    pub fn notifying<R>(&self, change: impl FnOnce(Option<&mut Removals>) -> R) -> R {
        let mut notifier = Notifier::reused(self.listener.as_ref());
        let result = change(notifier.removals());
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
            let mut state = shard.lock_to_write();
            cx.now = self.clock.refresh(reading);
            if let Ok(result) = change(&mut state, &mut cx) {
                self.ledger.settle(&self.shards, &mut state);
                return result;
            }
            drop(state);
            reading = self.clock.now();
        }
    }

    /// The life of an entry that is written at `now`, to expire at `expiry`.
    #[inline(always)]
    pub fn life(&self, expiry: Expiry, now: Time) -> Life {
        Life {
            is_brief: (self.refresh).is_some_and(|it| it.covers(now, expiry.deadline)),
            ..Life::new(expiry, now)
        }
    }

    pub fn insert(&self, key: Key, value: &[u8], ttl: Option<Duration>) -> Result<(), InsertError> {
        let reading = self.clock.now_for(ttl);
        let intent = |_: &mut ShardState, now| {
            Intent::Insert(self.life(self.lifetimes.expiry(now, ttl), now))
        };
        self.notifying(|removals| self.store(key, value, reading, removals, intent))?;
        self.patrol(key, value.len());
        Ok(())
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
        let (shard, mut lack) = (self.shards.of(key), None);
        if key.bytes.len() + value.len() <= self.ledger.planner.sizing.largest_inline {
            let tried =
                self.write_unreported(shard, reading, removals.as_deref_mut(), |state, cx| {
                    let intent = intent(state, cx.now);
                    self.store_now(state, key, value, intent, cx)
                });
            match tried {
                Ok(outcome) => return Ok(outcome),
                Err(lacked) => lack = lacked,
            }
        }
        // Other segments may have deadlines, and there is no second try once one has changed.
        let now = if reading == Time::UNREAD {
            self.clock.now_if_started()
        } else {
            reading
        };
        Write::new(self, key, value, lack).finish(&intent, &mut Context { now, removals })
    }

    /// Stores an entry in a segment that is locked, if that takes no waiting. Otherwise it may say
    /// what is lacking.
    #[inline(always)]
    pub fn store_now(
        &self,
        state: &mut ShardState,
        key: Key,
        value: &[u8],
        intent: Intent,
        cx: &mut Context,
    ) -> Result<Result<bool, Option<Lack>>, NeedsClock> {
        let (Intent::Insert(life) | Intent::Restore(life)) = intent else {
            return Ok(Ok(false));
        };
        let new = NewRecord::new(key.bytes, value, life);
        if !self.ledger.lets_pass(state, new.payload())
            && let Err(lack) = self.provide(state, key, &new)
        {
            return Ok(Err(lack));
        }
        Ok(Ok(commit(state, key, &new, intent, cx)?))
    }

    #[inline(never)]
    fn provide(
        &self,
        state: &mut ShardState,
        key: Key,
        new: &NewRecord,
    ) -> Result<(), Option<Lack>> {
        if new.payload()
            > self
                .ledger
                .max_entry()
                .min(self.ledger.planner.sizing.largest_inline)
        {
            return Err(None);
        }
        Ok(self.ledger.provide(state, key, new, true)?)
    }

    /// Sees that a segment which lends memory has room to write one of its records again, if the
    /// cache has room.
    pub fn widen_to_rewrite(&self, key: Key) {
        if self.ledger.is_direct(0) {
            return;
        }
        let len = self.ledger.planner.sizing.largest_inline + MAX_OVERHEAD;
        let now = self.clock.now_if_started();
        self.notifying(|removals| {
            let mut reclaimer = Reclaimer::new(&self.ledger, &self.shards, None, key.hash.draw());
            let cx = &mut Context { now, removals };
            let lack = || {
                self.ledger
                    .provide_rings(&mut self.shards.of(key).lock.write(), len)
            };
            (0..WIDENINGS).all(|_| match lack() {
                Err(Lack::Ring(queue, bytes, _)) => {
                    reclaimer.widen(key, queue, bytes, Claim::Spare, cx)
                }
                _ => false,
            });
        });
    }

    /// Removes `key` from a segment that is locked, and says whether it was there.
    #[inline]
    pub fn remove(state: &mut ShardState, key: Key, cx: &mut Context) -> Result<bool, NeedsClock> {
        let removed = state.segment.remove(key, cx)?;
        // Last, so that a try that needs the clock has changed nothing.
        state.flights.cancel(key.bytes);
        Ok(removed)
    }
}

/// Stores an entry that there is room for.
#[inline(always)]
fn commit(
    state: &mut ShardState,
    key: Key,
    new: &NewRecord,
    intent: Intent,
    cx: &mut Context,
) -> Result<bool, NeedsClock> {
    if let Intent::Restore(_) = intent {
        return Ok(state.segment.restore(key.hash, new, cx));
    }
    state.segment.insert(key.hash, new, cx)?;
    state.flights.cancel(key.bytes);
    Ok(true)
}

/// An entry on its way in, and what it has been given so far.
///
/// It waits for memory first and then for the limits, and for an update only with neither. So no two
/// writes can each hold what the other waits for.
pub struct Write<'a> {
    shared: &'a Shared,
    key: Key<'a>,
    value: &'a [u8],
    reclaimer: Reclaimer<'a>,
    lack: Option<Lack>,
    /// How many more times its rings may get memory from others.
    widenings: u8,
    /// How much of the limits it has been found to lack, and what it holds of them.
    limits: (Usage, [Option<Grant<'a>>; 2]),
    /// Keeps updates out of the segment, once this write has met one or if it is one.
    pub turn: Option<MutexGuard<'a, ()>>,
}

impl<'a> Write<'a> {
    pub fn new(shared: &'a Shared, key: Key<'a>, value: &'a [u8], lack: Option<Lack>) -> Self {
        let (ledger, shards) = (&shared.ledger, &shared.shards);
        Self {
            shared,
            key,
            value,
            reclaimer: Reclaimer::new(ledger, shards, Some(key), key.hash.draw()),
            lack,
            widenings: WIDENINGS,
            limits: Default::default(),
            turn: None,
        }
    }

    /// The call must have the time.
    #[inline(never)]
    pub fn finish(
        mut self,
        intent: &dyn Fn(&mut ShardState, Time) -> Intent,
        cx: &mut Context,
    ) -> Result<bool, InsertError> {
        let Self {
            shared, key, value, ..
        } = self;
        let (shard, size) = (shared.shards.of(key), key.bytes.len() + value.len());
        let mut extent = None;
        loop {
            if extent.is_none() && shared.ledger.is_large(size) {
                self.limits.1 = [None, None];
                extent = self.reclaimer.store(key.bytes, value, cx);
            }
            self.obtain(cx);

            let mut state = shard.lock.write();
            if state.is_updating && self.turn.is_none() {
                drop(state);
                (extent, self.limits.1) = Default::default();
                self.turn = Some(shard.updates.lock());
                continue;
            }
            cx.now = shared.clock.refresh(cx.now);
            let intent = intent(&mut state, cx.now);
            let result = self.attempt(&mut state, extent.as_ref(), intent, cx);
            if result.is_some() {
                state.is_updating = false;
                if let Some(displaced) = self.reclaimer.take_displaced() {
                    state.segment.forfeit(displaced, cx);
                }
            }
            shared.ledger.settle(&shared.shards, &mut state);
            if let Some(result) = result {
                return result;
            }
        }
    }

    /// Gets what the last attempt lacked.
    fn obtain(&mut self, cx: &mut Context) {
        match self.lack.take() {
            Some(Lack::Ring(queue, bytes, claim)) => {
                let is_wider = self.reclaimer.widen(self.key, queue, bytes, claim, cx);
                self.widenings = if is_wider { self.widenings - 1 } else { 0 };
            }
            Some(Lack::Limit(measure, amount)) => *measure.of_mut(&mut self.limits.0) += amount,
            None => {}
        }
        self.limits.1 = self.reclaimer.claim_limits(self.limits.0, cx);
    }

    /// Gives the result, or leaves what is lacking in `self.lack`.
    fn attempt(
        &mut self,
        state: &mut ShardState,
        extent: Option<&Extent>,
        intent: Intent,
        cx: &mut Context,
    ) -> Option<Result<bool, InsertError>> {
        let (ledger, key) = (&self.shared.ledger, self.key);
        let (Intent::Insert(life) | Intent::Restore(life)) = intent else {
            return Some(Ok(false));
        };
        let (size, mut max) = (key.bytes.len() + self.value.len(), ledger.max_entry());
        let new = match extent.filter(|_| ledger.is_large(size)) {
            Some(extent) => NewRecord::large(extent, life),
            None => NewRecord::new(key.bytes, self.value, life),
        };
        if !new.is_large() && size <= max {
            // Where there is no heap, or the system has refused it, the ring takes what it can.
            max = max.min(state.segment.store().layout().largest_inline().unwrap_or(0));
        }
        if size > max && self.reclaimer.has_displaced() {
            // An error promises the old value, and that has gone. So this one went in and out again.
            state.flights.cancel(key.bytes);
            return Some(Ok(matches!(intent, Intent::Insert(_))));
        } else if size > max {
            state.segment.counts.rejections += u64::from(matches!(intent, Intent::Insert(_)));
            return Some(Err(InsertError::TooLarge { size, max }));
        } else if !new.is_large() {
            state.segment.largest_inline = state.segment.largest_inline.max(size);
        }

        for (measure, grant) in Measure::BOTH.into_iter().zip(&mut self.limits.1) {
            let most = measure.of_mut(&mut state.segment.limits.most);
            *most += grant.take().map_or(0, Grant::spend_all);
        }
        self.lack = ledger.provide(state, key, &new, self.widenings > 0).err();
        if self.lack.is_some() {
            return None;
        }
        Some(Ok(match (intent, self.reclaimer.take_displaced()) {
            // That value was newer than the snapshot's.
            (Intent::Restore(_), Some(displaced)) => {
                state.segment.forfeit(displaced, cx);
                false
            }
            (_, Some(displaced)) => {
                state.segment.reinstate(key, &new, displaced, cx);
                state.flights.cancel(key.bytes);
                true
            }
            _ => commit(state, key, &new, intent, cx).expect("a call that has the time"),
        }))
    }
}
