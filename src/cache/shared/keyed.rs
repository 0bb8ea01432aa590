//! Finding, storing and removing a key in whichever class it belongs, with its home locked.
//!
//! The home's lock guards the key everywhere, so no reader sees it on its way between classes.
//! Only an eviction takes an entry without that lock. Every write and removal of a key passes
//! through here, and cancels any load of it.

use std::sync::atomic::Ordering::Relaxed;

use super::class::{Class, SegmentId};
use super::provide::Tries;
use super::shard::{Key, Shard, ShardState};
use super::state::Shared;
use crate::error::InsertError;
use crate::segment::{Context, NeedsClock, PolicyState, RestoreOutcome, Segment};
use crate::store::{Expiry, NewRecord, Record, Time};

impl Shared {
    /// The segments beside its home that may hold `key`.
    #[inline]
    pub(super) fn candidates(&self, key: Key) -> impl Iterator<Item = &Shard> {
        self.away
            .get()
            .into_iter()
            .flat_map(move |away| away.candidates(key.hash))
    }

    /// Gives `look` the entry of `key` unless it has expired, under its segment's lock.
    #[inline]
    pub fn find<R>(
        &self,
        home: &ShardState,
        key: Key,
        now: Time,
        look: impl FnOnce(Option<Record>) -> R,
    ) -> Result<R, NeedsClock> {
        if let Some((_, record)) = home.segment.find(key.hash, key.bytes, now)? {
            return Ok(look(Some(record)));
        }
        for shard in self.candidates(key) {
            if let Some((_, record)) = shard.lock.read().segment.find(key.hash, key.bytes, now)? {
                return Ok(look(Some(record)));
            }
        }
        Ok(look(None))
    }

    /// Runs `change` on the segments that may hold `key`, until it says that one did.
    #[inline]
    pub fn change<R>(
        &self,
        home: &mut ShardState,
        key: Key,
        mut change: impl FnMut(&mut Segment) -> Result<Option<R>, NeedsClock>,
    ) -> Result<Option<R>, NeedsClock> {
        let mut result = change(&mut home.segment)?;
        let mut candidates = self.candidates(key);
        while result.is_none()
            && let Some(shard) = candidates.next()
        {
            result = self.with_locked(shard, |state| change(&mut state.segment))?;
        }
        Ok(result)
    }

    /// Runs `change` on a segment that is not locked yet.
    pub fn with_locked<R>(&self, shard: &Shard, change: impl FnOnce(&mut ShardState) -> R) -> R {
        let mut state = shard.lock.write();
        let result = change(&mut state);
        self.after_write(&mut state);
        result
    }

    #[inline]
    pub fn remove(
        &self,
        home: &mut ShardState,
        key: Key,
        cx: &mut Context,
    ) -> Result<bool, NeedsClock> {
        let removed = self.change(home, key, |segment| {
            Ok(segment.remove(key.hash, key.bytes, cx)?.then_some(()))
        })?;
        // Last, so that a try that needs the clock has changed nothing.
        home.flights.cancel(key.bytes);
        Ok(removed.is_some())
    }

    #[inline(always)]
    pub fn insert(
        &self,
        home: &mut ShardState,
        key: Key,
        value: &[u8],
        expiry: Expiry,
        cx: &mut Context,
    ) -> Result<Result<(), InsertError>, NeedsClock> {
        let mut new = NewRecord::new(key.bytes, value, expiry, cx.now);
        new.is_brief = (self.refresh).is_some_and(|it| it.covers(cx.now, expiry.deadline));
        self.insert_record(home, key, &new, cx)
    }

    #[inline(always)]
    pub fn insert_record(
        &self,
        home: &mut ShardState,
        key: Key,
        new: &NewRecord,
        cx: &mut Context,
    ) -> Result<Result<(), InsertError>, NeedsClock> {
        if new.payload() < self.direct_below.load(Relaxed) {
            home.segment.insert(key.hash, new, cx)?;
        } else if let Err(refusal) = self.insert_shared(home, key, new, cx)? {
            return Ok(Err(refusal));
        }
        home.flights.cancel(key.bytes);
        Ok(Ok(()))
    }

    /// An insert that may concern other segments than the home.
    #[inline(never)]
    fn insert_shared(
        &self,
        home: &mut ShardState,
        key: Key,
        new: &NewRecord,
        cx: &mut Context,
    ) -> Result<Result<(), InsertError>, NeedsClock> {
        // Any of them may have deadlines, and there is no second try once one has changed.
        if cx.now == Time::UNREAD && self.clock.is_started() {
            return Err(NeedsClock);
        }
        // A clock that has only just started has let no time pass.
        let now = cx.now.max(Time::START);
        let cx = &mut Context {
            now,
            removals: cx.removals.as_deref_mut(),
        };
        let route = match self.route(key, new.payload()) {
            Ok(route) => route,
            Err(refusal) => {
                home.segment.counts.rejections += 1;
                return Ok(Err(refusal));
            }
        };

        if let Some(away) = self.away.get().filter(|_| route.to.class != Class::Small) {
            let index = away.hints[route.to.class][route.to.number as usize].get();
            index.prefetch(key.hash, self.extras);
            self.shard_at(route.to).prefetch_all();
        }

        // An old value elsewhere goes first, and one in the same segment only if others must give.
        let mut old = None;
        if route.to.class != Class::Small {
            home.segment.expire_some(cx);
            old = take_out(home, key, cx);
        }
        let elsewhere = |shard: &&Shard| !std::ptr::eq(*shard, self.shard_at(route.to));
        for shard in self.candidates(key).filter(elsewhere) {
            old = old.or_else(|| self.with_locked(shard, |state| take_out(state, key, cx)));
        }

        let (mut tries, mut is_new) = (Tries::default(), false);
        loop {
            let outcome = self.with_segment(home, route.to, |state| {
                let mut provided = self.provide(state, new, tries, cx);
                if provided.is_err() && old.is_none() {
                    old = take_out(state, key, cx);
                    if old.is_some() {
                        provided = self.provide(state, new, tries, cx);
                    }
                }
                provided?;
                let (id, segment) = (state.id, &mut state.segment);
                let inserts = segment.counts.inserts;
                match &old {
                    Some((from, kept)) => segment.put_in(key.hash, new, kept, *from == id, cx),
                    None => (segment.insert(key.hash, new, cx)).expect("a call that has the time"),
                }
                is_new = segment.counts.inserts != inserts
                    || old.as_ref().is_some_and(|old| old.0 != id);
                Ok(())
            });
            let Err(lack) = outcome else { break };
            self.gather(lack, Some(route.to), Some(home), cx);
            tries.count(lack);
        }
        if is_new {
            self.report_new(key, new, route);
        }
        Ok(Ok(()))
    }

    /// Stores an entry from a snapshot, unless its key is present. The call must have the time.
    pub fn restore(
        &self,
        home: &mut ShardState,
        key: Key,
        new: &NewRecord,
        cx: &mut Context,
    ) -> RestoreOutcome {
        if new.expiry.due() <= cx.now {
            return RestoreOutcome::Expired;
        } else if new.payload() < self.direct_below.load(Relaxed) {
            return home.segment.restore(key.hash, new, cx);
        }
        let Ok(route) = self.route(key, new.payload()) else {
            return RestoreOutcome::TooLarge;
        };
        if self
            .find(home, key, cx.now, |found| found.is_some())
            .is_ok_and(|present| present)
        {
            return RestoreOutcome::Present;
        }
        // Any old value has expired.
        let _ = self.change(home, key, |segment| {
            segment.remove(key.hash, key.bytes, cx).map(|_| None::<()>)
        });

        let mut tries = Tries::default();
        while let Err(lack) = self.with_segment(home, route.to, |state| {
            self.provide(state, new, tries, cx)?;
            Ok(state.segment.restore(key.hash, new, cx))
        }) {
            self.gather(lack, Some(route.to), Some(home), cx);
            tries.count(lack);
        }
        self.report_new(key, new, route);
        RestoreOutcome::Stored
    }

    /// Chooses the segment for an entry of `size`.
    #[inline]
    fn route(&self, key: Key, size: usize) -> Result<Route, InsertError> {
        let max = |class| self.max_entry[class].load(Relaxed);
        if size > max(Class::Small) && size <= max(Class::Large) && self.away.get().is_none() {
            self.build_away();
        }
        let Some(meant_for) = Class::ALL.into_iter().find(|&class| size <= max(class)) else {
            return Err(InsertError::TooLarge {
                size,
                max: max(Class::Large),
            });
        };
        let takes = |&class: &Class| class >= meant_for && self.ledger.is_open(class);
        let class = match max(Class::Small) < max(Class::Large) && self.away.get().is_some() {
            true => Class::ALL.into_iter().find(takes).unwrap_or(Class::Large),
            false => Class::Small,
        };
        let to = SegmentId::new(class, key.hash.segment(self.planner.segments(class)));
        Ok(Route { meant_for, to })
    }

    #[inline]
    fn report_new(&self, key: Key, new: &NewRecord, route: Route) {
        if let Some(away) = self.away.get() {
            self.sample(
                away,
                key.hash,
                new.payload(),
                route.meant_for,
                route.to.class,
            );
        }
    }

    #[inline]
    fn shard_at(&self, id: SegmentId) -> &Shard {
        &self.shards_of(id.class)[id.number as usize]
    }

    /// Runs `change` on `home`, or on a medium or large segment.
    #[inline]
    fn with_segment<R>(
        &self,
        home: &mut ShardState,
        id: SegmentId,
        change: impl FnOnce(&mut ShardState) -> R,
    ) -> R {
        let mut away = (id.class != Class::Small).then(|| self.shard_at(id).lock.write());
        let result = change(away.as_deref_mut().unwrap_or(home));
        if let Some(state) = &mut away {
            self.after_write(state);
        }
        result
    }
}

/// Where an entry goes.
#[derive(Clone, Copy)]
struct Route {
    /// The class for its size, which may be closed.
    meant_for: Class,
    to: SegmentId,
}

/// Takes out the old value of a key that is being written.
fn take_out(
    state: &mut ShardState,
    key: Key,
    cx: &mut Context,
) -> Option<(SegmentId, PolicyState)> {
    let kept = state.segment.take_out(key.hash, key.bytes, cx)?;
    Some((state.id, kept))
}
