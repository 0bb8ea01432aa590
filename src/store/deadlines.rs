//! A store's entries by their deadlines.

use super::entries::Store;
use super::index::Place;
use super::record;
use super::ring::Offset;
use super::stamp::Base;
use crate::time::{Expiry, Time};

/// The buckets that one call clears of old stamps. The base has six days to catch up.
const BUCKETS: usize = 4;

impl Store {
    /// How many entries have a deadline.
    #[inline]
    pub fn timed(&self) -> usize {
        self.timed
    }

    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.timed > 0
    }

    /// No entry expires before this.
    #[inline]
    pub fn earliest(&self) -> Time {
        match self.timed {
            0 => Time::NEVER,
            _ => self.index.base.time(self.index.earliest),
        }
    }

    /// Sees that `now` has a stamp, and the times of `expiry` too unless they are far.
    #[inline]
    pub fn keep_base_near(&mut self, now: Time, expiry: Expiry) {
        if let Some(target) = self.index.base.successor(now) {
            self.move_base(target, now, expiry);
        }
    }

    #[cold]
    fn move_base(&mut self, target: Time, now: Time, expiry: Expiry) {
        let earliest = |store: &Self| store.index.base.time(store.index.earliest);
        let base = self.index.base;
        for _ in 0..BUCKETS {
            if earliest(self) < target && base.reaches(target) {
                self.restamp(self.index.earliest_bucket(), base, target);
            }
        }
        let first = earliest(self);
        let base = Base::at(first.min(target));
        (self.index.base, self.index.earliest) = (base, base.stamp(first));
        let is_near = base.reaches(expiry.deadline) && base.reaches(expiry.idle);
        // Only weeks with next to no call can leave it so far behind.
        if !(base.reaches(now) && (is_near || expiry.is_far(now))) {
            self.index.base = Base::at(target);
            (0..self.index.buckets()).for_each(|bucket| self.restamp(bucket, base, target));
        }
    }

    /// Writes the times in a bucket again, which were read against `old`. Those before `least` have
    /// long passed, and become that.
    pub(super) fn restamp(&mut self, bucket: usize, old: Base, least: Time) {
        let mut earliest = Time::NEVER;
        for slot in self.index.occupied(bucket) {
            let at = self.index.offset(slot);
            let Expiry { deadline, idle } = self.record(at).with_base(old).expiry();
            let (deadline, idle) = (deadline.max(least), idle.max(least));
            record::set_expiry(
                &mut self.bytes[at.get()..],
                Expiry { deadline, idle },
                self.index.base,
            );
            earliest = earliest.min(deadline).min(idle);
        }
        self.set_earliest(bucket, earliest);
    }

    /// Changes a record's expiry at `now` where it lies, unless that would change its length. The base must
    /// be [near](Self::keep_base_near).
    #[inline]
    pub fn set_expiry(&mut self, place: Place, expiry: Expiry, now: Time) -> bool {
        let fits = !expiry.is_far(now) || self.record(place.at).takes_far_times();
        let is_set =
            fits && record::set_expiry(&mut self.bytes[place.at.get()..], expiry, self.index.base);
        if is_set {
            self.index
                .expect(place.slot, self.index.base.stamp(expiry.due()));
        }
        is_set
    }

    /// Puts a record's idle deadline off, at `now`. Says whether it has moved.
    #[inline]
    pub fn put_off(&mut self, at: Offset, idle: Time, now: Time) -> bool {
        self.keep_base_near(
            now,
            Expiry {
                idle,
                ..Expiry::NEVER
            },
        );
        record::set_idle(&mut self.bytes[at.get()..], idle, self.index.base)
    }

    /// The bucket that is likeliest to have an expired entry, with its records on their way.
    pub fn earliest_bucket(&mut self) -> usize {
        let bucket = self.index.earliest_bucket();
        for slot in self.index.occupied(bucket) {
            self.prefetch_header(self.index.offset(slot));
        }
        bucket
    }

    /// Takes note that the first of a bucket's entries to expire does so at `time`.
    pub fn set_earliest(&mut self, bucket: usize, time: Time) {
        let stamp = self.index.base.stamp(time);
        self.index.set_earliest(bucket, stamp);
    }
}
