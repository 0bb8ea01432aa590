//! A store's entries by their deadlines.

use super::entries::{Place, Store};
use super::record;
use super::stamp::Base;
use crate::time::{Expiry, Time};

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
            _ => self.base.time(self.index.earliest),
        }
    }

    /// Sees that a deadline which is set at `now`, and is not far, has a stamp.
    #[inline]
    pub fn keep_base_near(&mut self, now: Time) {
        if let Some(base) = self.base.successor(now) {
            self.rebase(base);
        }
    }

    #[cold]
    fn rebase(&mut self, base: Base) {
        let old = std::mem::replace(&mut self.base, base);
        // Without deadlines the index's stamps are all stale, and now only look later.
        for bucket in 0..self.index.buckets() * usize::from(self.has_deadlines()) {
            let mut earliest = Time::NEVER;
            for slot in self.index.occupied(bucket) {
                let at = self.index.offset(slot);
                let expiry = self.record(at).with_base(old).expiry();
                record::set_expiry(&mut self.bytes[at.get()..], expiry, base);
                earliest = earliest.min(expiry.due());
            }
            self.index.tree().set(bucket, base.stamp(earliest));
        }
    }

    /// Changes a record's expiry at `now` where it lies, unless that would change its length.
    #[inline]
    pub fn set_expiry(&mut self, place: Place, expiry: Expiry, now: Time) -> bool {
        self.keep_base_near(now);
        let fits = !expiry.is_far(now) || self.record(place.at).takes_far_times();
        let is_set =
            fits && record::set_expiry(&mut self.bytes[place.at.get()..], expiry, self.base);
        if is_set {
            self.index.expect(place.slot, self.base.stamp(expiry.due()));
        }
        is_set
    }

    /// The bucket that is likeliest to have an expired entry, with its records on their way.
    pub fn earliest_bucket(&mut self) -> usize {
        let bucket = self.index.tree().first();
        for slot in self.index.occupied(bucket) {
            self.prefetch_header(self.index.offset(slot));
        }
        bucket
    }

    /// Takes note that the first of a bucket's entries to expire does so at `time`.
    pub fn set_earliest(&mut self, bucket: usize, time: Time) {
        let stamp = self.base.stamp(time);
        self.index.tree().set(bucket, stamp);
    }
}
