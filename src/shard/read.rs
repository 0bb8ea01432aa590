//! Reading an entry, as an access or not.
//!
//! A read goes in one of three ways, and each ends in the segment's one lookup. It announces itself to
//! a biased lock, or shares the lock, or takes it alone where a hit changes the policy's order.
//!
//! Nearly every read of the default policy finds its shard [biased](crate::sync::Lock) and its entry
//! far from any deadline. That path is inlined into the caller, and all else is out of line.
//!
//! With a time to idle, a hit must write a new deadline, and so takes the lock alone. But a hot key's
//! deadline moves only once a millisecond. So after a few hits in a row that have moved none, readers try
//! the first two ways again, until one finds a deadline to move.

use super::shards::Shards;
use super::state::Shard;
use crate::segment::{NeedsClock, Segment};
use crate::store::{Key, Record};
use crate::time::Time;

/// The hits that must have moved no deadline before readers share the lock again. Among many keys that is
/// rare, so few reads look twice.
const QUIET: u32 = 4;

impl Shards {
    /// `take` gets the record under the lock, or `None` with no lock held.
    #[inline(always)]
    pub fn read<R>(&self, key: Key, take: impl FnOnce(Option<Record>) -> R) -> R {
        if let Some(state) = self.of(key).lock.read_biased()
            && let Ok(found) = self.access(&state.segment, key, Time::UNREAD)
        {
            state.count(found.is_some());
            if found.is_some() {
                return take(found);
            }
            drop(state);
            return take(None);
        }
        self.read_locked(key, &mut { Time::UNREAD }, take)
    }

    /// Finds `key` and tells the policy of a hit, in a cache whose readers share the lock.
    #[inline(always)]
    pub(super) fn access<'a>(
        &self,
        segment: &'a Segment,
        key: Key,
        reading: Time,
    ) -> Result<Option<Record<'a>>, NeedsClock> {
        let now = |due| match self.lifetimes().to_idle {
            None => self.clock().time_to_judge(due, reading),
            Some(_) => self.time_if_quiet(segment, key, reading),
        };
        let found = segment.shared_hit(key, now)?;
        let Some((place, record)) = found else {
            self.track(|curve, clock| curve.on_miss(key.hash, clock));
            return Ok(None);
        };
        self.track(|curve, clock| curve.on_hit(key.hash, segment.store(), place.at, clock));
        Ok(Some(record))
    }

    /// The time, unless that is unread or a hit on `key` would have to move its idle deadline.
    #[inline(never)]
    fn time_if_quiet(&self, segment: &Segment, key: Key, reading: Time) -> Time {
        let now = self.clock().refresh(reading);
        let idle = now.after_any(self.lifetimes().to_idle);
        let is_set = |(_, record): (_, Record)| record.expiry().idle == idle;
        match now != Time::UNREAD && segment.store().find(key).is_some_and(is_set) {
            true => now,
            false => Time::UNREAD,
        }
    }

    /// Reads the clock into `reading`, if it must and that has not been done.
    #[inline(never)]
    pub fn read_locked<R>(
        &self,
        key: Key,
        reading: &mut Time,
        take: impl FnOnce(Option<Record>) -> R,
    ) -> R {
        let shard = self.of(key);
        self.prefetch_side_data(key);
        if *reading == Time::UNREAD && !(self.shared_reads && self.clock().has_coarse_time()) {
            *reading = self.clock().now_if_needed();
        }
        let mut shares =
            self.shared_reads || (self.shares_when_quiet && shard.lock.streak() >= QUIET);
        loop {
            if shares {
                if let Some(state) = shard.lock.read_biased()
                    && let Ok(found) = self.access(&state.segment, key, *reading)
                {
                    state.count(found.is_some());
                    match found {
                        Some(_) => return take(found),
                        None => break,
                    }
                }
                let state = shard.lock.read();
                state.prefer_bias();
                if let Ok(found) = self.access(&state.segment, key, *reading) {
                    self.count_shared(shard, found.is_some());
                    match found {
                        Some(_) => return take(found),
                        None => break,
                    }
                }
                shares = self.shared_reads;
                if !shares {
                    continue;
                }
            } else {
                let (streak, mut state) = (shard.lock.streak(), shard.lock.write());
                let now = self.clock().refresh(*reading);
                let idle = now.after_any(self.lifetimes().to_idle);
                if let Ok(found) = state.segment.hit(key, now, idle) {
                    shard.reads.count(found.is_some());
                    if self.shares_when_quiet && found.is_none_or(|(_, has_moved)| !has_moved) {
                        state.set_streak(streak.saturating_add(1));
                    }
                    let Some((at, _)) = found else {
                        break self.track(|curve, clock| curve.on_miss(key.hash, clock));
                    };
                    let store = state.segment.store();
                    self.track(|curve, clock| curve.on_hit(key.hash, store, at, clock));
                    return take(Some(store.record(at)));
                }
            }
            *reading = self.clock().now();
        }
        take(None)
    }

    /// Counts a read under a shared lock: in the thread's own slot if it has one, which needs no atomic add.
    #[inline(always)]
    pub(super) fn count_shared(&self, shard: &Shard, hit: bool) {
        if !self.readers.count(hit) {
            shard.reads.count_shared(hit);
        }
    }

    /// Looks at an entry, and leaves no trace. `look` also gets the time, if the entry is timed.
    #[inline]
    pub fn peek<R>(&self, key: Key, look: impl FnOnce(Record, Time) -> R) -> Option<R> {
        let mut reading = self.clock().now_if_needed();
        loop {
            let state = self.of(key).lock.read();
            let now = self.clock().refresh(reading);
            if let Ok(found) = state.segment.find(key, |_| now) {
                return found.map(|(_, record)| look(record, now));
            }
            drop(state);
            reading = self.clock().now();
        }
    }
}
