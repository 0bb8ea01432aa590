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

use std::time::Duration;

use super::shards::Shards;
use super::state::{Shard, ShardState};
use crate::sampling::Lookup;
use crate::segment::NeedsClock;
use crate::store::{Hash, Key, Match, Record};
use crate::time::{Expiry, Time};

/// The hits that must have moved no deadline before readers share the lock again. Among many keys that is
/// rare, so few reads look twice.
const QUIET: u32 = 4;

impl Shards {
    /// `take` gets the record under the lock.
    #[inline(always)]
    pub fn read<R>(&self, key: Key, take: impl FnOnce(Record) -> Option<R>) -> Option<R> {
        self.read_counting::<true, R>(key, take)
    }

    /// Like [`read`](Self::read), but it is in the statistics only if it `COUNTS`.
    #[inline(always)]
    pub fn read_counting<const COUNTS: bool, R>(
        &self,
        key: Key,
        take: impl FnOnce(Record) -> Option<R>,
    ) -> Option<R> {
        let hash = key.hash;
        let may_lock = move || {
            self.shared_reads
                .then(|| self.prefetch_to_read(hash))
                .is_some()
        };
        if let Some(state) = self.of(key).lock.read_in_slot(may_lock)
            && let Some(found) = self.try_access(&state, key)
        {
            if COUNTS {
                state.count(found.is_some());
            }
            if let Some(record) = found {
                return take(record);
            }
            // Before `take` is dropped, which may run the user's code.
            drop(state);
            return None;
        }
        self.read_locked::<COUNTS, _>(key.bytes, key.hash, &mut { Time::UNREAD }, |hit| {
            hit.and_then(take)
        })
    }

    /// Like [`access`](Self::access), unless that takes a search or the exact time.
    #[inline(always)]
    pub(super) fn try_access<'a>(
        &self,
        state: &'a ShardState,
        key: Key,
    ) -> Option<Option<Record<'a>>> {
        match state.segment.store().probe(key, |_| {}) {
            Ok(found) => self.access(state, key.hash, found, Time::UNREAD).ok(),
            Err(_) => None,
        }
    }

    /// Tells the policy what has been `found` of a key, in a cache whose readers share the lock.
    #[inline(always)]
    fn access<'a>(
        &self,
        state: &ShardState,
        hash: Hash,
        found: Option<(Match, Record<'a>)>,
        reading: Time,
    ) -> Result<Option<Record<'a>>, NeedsClock> {
        let found = state.segment.shared_hit(
            hash,
            found,
            #[inline(always)]
            |record| match self.lifetimes().to_idle {
                None => self.clock().time_to_judge(record.due(), reading),
                Some(to_idle) => self.time_if_quiet(record.expiry(), to_idle, reading),
            },
        )?;
        self.track_lookup(
            state,
            Lookup::Read,
            hash,
            found.map(|(place, it)| (place.at, it)),
        );
        Ok(found.map(|(_, record)| record))
    }

    /// The time, unless that is unknown or a hit would have to move the idle deadline of `expiry`.
    #[inline(never)]
    fn time_if_quiet(&self, expiry: Expiry, to_idle: Duration, reading: Time) -> Time {
        let now = self.clock().time_to_put_off(expiry.due(), reading);
        match expiry.idle == now.after(to_idle) {
            true => now,
            false => Time::UNREAD,
        }
    }

    /// Reads the clock into `reading`, if it must and that has not been done. The key is in two parts, which
    /// the caller can pass in registers.
    #[inline(never)]
    pub fn read_locked<const COUNTS: bool, R>(
        &self,
        bytes: &[u8],
        hash: Hash,
        reading: &mut Time,
        take: impl FnOnce(Option<Record>) -> R,
    ) -> R {
        let key = Key { bytes, hash };
        let shard = self.of(key);
        self.prefetch_to_read(key.hash);
        if *reading == Time::UNREAD && !(self.shared_reads && self.clock().has_coarse_time()) {
            *reading = self.clock().now_if_needed();
        }
        let mut shares =
            self.shared_reads || (self.shares_when_quiet && shard.lock.streak() >= QUIET);
        loop {
            if shares {
                let (in_slot, locked);
                let state: &ShardState = match shard.lock.read_in_slot(|| true) {
                    Some(guard) => {
                        in_slot = guard;
                        &in_slot
                    }
                    None => {
                        locked = shard.lock.read();
                        locked.prefer_bias();
                        &locked
                    }
                };
                let store = state.segment.store();
                let found = store
                    .find(key)
                    .map(|(place, record)| (store.index().at(place), record));
                if let Ok(found) = self.access(state, hash, found, *reading) {
                    if COUNTS {
                        self.count_shared(shard, found.is_some());
                    }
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
                    if COUNTS {
                        shard.reads.count(found.is_some());
                    }
                    if self.shares_when_quiet && found.is_none_or(|(_, has_moved)| !has_moved) {
                        state.set_streak(streak.saturating_add(1));
                    }
                    let found = found.map(|(at, _)| (at, state.segment.store().record(at)));
                    self.track_lookup(&state, Lookup::Read, hash, found);
                    match found {
                        Some((_, record)) => return take(Some(record)),
                        None => break,
                    }
                }
            }
            *reading = self.clock().now();
        }
        take(None)
    }

    /// Counts a read that did not count itself. Hold no lock.
    #[inline]
    pub fn count_read(&self, key: Key, hit: bool) {
        if !self.readers.count(hit) {
            let _shared = self.of(key).lock.read();
            self.of(key).reads.count_shared(hit);
        }
    }

    /// Counts a read under a shared lock: in the thread's own slot if it has one, which needs no atomic add.
    #[inline(always)]
    pub(super) fn count_shared(&self, shard: &Shard, hit: bool) {
        if !self.readers.count(hit) {
            shard.reads.count_shared(hit);
        }
    }

    /// Looks at an entry for the program, and leaves no trace on it. `look` also gets the time, if the
    /// entry is timed.
    #[inline]
    pub fn peek<R>(&self, key: Key, look: impl FnOnce(Record, Time) -> R) -> Option<R> {
        self.look_at(key, Some(Lookup::Peek), look)
    }

    /// Like [`peek`](Self::peek). With no `kind`, the program has not asked for this key.
    #[inline]
    pub fn look_at<R>(
        &self,
        key: Key,
        kind: Option<Lookup>,
        look: impl FnOnce(Record, Time) -> R,
    ) -> Option<R> {
        self.prefetch_to_read(key.hash);
        let mut reading = self.clock().now_if_needed();
        loop {
            let state = self.of(key).lock.read();
            let now = self.clock().refresh(reading);
            if let Ok(found) = state.segment.find(key, now) {
                let found = found.map(|(place, record)| (place.at, record));
                kind.inspect(|&kind| self.track_lookup(&state, kind, key.hash, found));
                return found.map(|(_, record)| look(record, now));
            }
            drop(state);
            reading = self.clock().now();
        }
    }
}
