//! Reading an entry, as an access or not.
//!
//! A read goes in one of three ways, and each ends in the segment's one lookup. It announces itself to
//! a biased lock, or shares the lock, or takes it alone where a hit changes the policy's order.
//!
//! Nearly every read of the default policy finds its shard [biased](crate::sync::Lock) and its entry
//! far from any deadline. That path is inlined into the caller, and all else is out of line.

use super::shards::Shards;
use crate::segment::{NeedsClock, Segment};
use crate::store::{Key, Record};
use crate::time::Time;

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
        let found = segment.shared_hit(key, |due| self.clock().time_to_judge(due, reading))?;
        if found.is_none() {
            segment.miss(key.hash);
        }
        let found = found.map(|(_, record)| record);
        self.track(|curve, clock| curve.on_read(key.hash, found.as_ref(), clock));
        Ok(found)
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
        loop {
            if self.shared_reads {
                let state = shard.lock.read();
                state.prefer_bias();
                if let Ok(found) = self.access(&state.segment, key, *reading) {
                    shard.reads.count_shared(found.is_some());
                    match found {
                        Some(_) => return take(found),
                        None => break,
                    }
                }
            } else {
                let segment = &mut shard.lock.write().segment;
                let now = self.clock().refresh(*reading);
                if let Ok(found) = segment.hit(key, now, now.after_any(self.lifetimes().to_idle)) {
                    shard.reads.count(found.is_some());
                    let record = found.as_ref().map(|(_, record)| record);
                    self.track(|curve, clock| curve.on_read(key.hash, record, clock));
                    match found {
                        Some((_, record)) => return take(Some(record)),
                        None => break segment.miss(key.hash),
                    }
                }
            }
            *reading = self.clock().now();
        }
        take(None)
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
