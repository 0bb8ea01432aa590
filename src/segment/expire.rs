//! Reclaiming expired entries: a few with each write, and before any live one is evicted.
//!
//! A write that finds the tree's root due frees what has expired at the rings' tails, where entries
//! of one lifetime do so, and then looks into up to four buckets. An eviction looks until it finds
//! an expired entry, none is due, or 64 buckets in a row were stale. Those are a random sample of
//! over 500 entries, so it cannot miss a sixteenth of them, though it may miss a few long ones.
//! Under S3-FIFO the new record then takes the expired ones' place, since the tail may be far away.

use super::context::{Context, RemovalCause};
use super::state::Segment;
use crate::store::{Offset, Queue};
use crate::time::{Expiry, Time};

/// The records at each ring's tail, and then the buckets, that one write looks at. A write adds one
/// entry, so a few are enough to catch up.
const STEPS: usize = 4;

/// The writes that leave the buckets alone after one has had nothing expired in it. Where entries
/// have one lifetime they expire at the tails, and leave only stale stamps in the buckets.
const REST: u8 = 7;

/// An eviction goes ahead after this many such buckets in a row. They hold over 500 entries, picked
/// by hash, so were a sixteenth of the segment expired that would happen once in 10¹⁵ times.
const STALE_BUCKETS: usize = 64;

impl Segment {
    /// Whether some entry may have expired.
    #[inline]
    pub fn is_due(&self, now: Time) -> bool {
        self.store.earliest() <= now
    }

    /// A write's share of the reclaiming.
    #[inline]
    pub fn expire_some(&mut self, cx: &mut Context) {
        if self.is_due(cx.now) && !cx.removals.as_ref().is_some_and(|it| it.is_nested) {
            self.expire(cx);
        }
    }

    /// Reclaims what has expired at the tails, and in a few buckets.
    #[inline(never)]
    fn expire(&mut self, cx: &mut Context) {
        self.store.keep_base_near(cx.now, Expiry::NEVER);
        let live = self.store.live();
        for queue in Queue::BOTH {
            (0..STEPS).all(|_| self.expire_oldest(queue, cx));
        }
        if self.rest > 0 {
            self.rest -= 1;
        } else if !(0..STEPS).all(|_| !self.is_due(cx.now) || self.expire_bucket(cx)) {
            self.rest = REST;
        }
        self.clean(live - self.store.live(), cx);
    }

    /// Reclaims expired entries until `bytes` of them have gone, and says whether any did.
    pub fn expire_bytes(&mut self, bytes: usize, cx: &mut Context) -> bool {
        let (live, weight) = (self.store.live(), self.store.weight());
        while weight - self.store.weight() < bytes && self.expire_instead(cx) {}
        self.clean(live - self.store.live(), cx);
        self.store.live() < live
    }

    /// Frees a ring's oldest record if it is dead or expired.
    fn expire_oldest(&mut self, queue: Queue, cx: &mut Context) -> bool {
        if self.store.skip_dead(queue).is_some() {
            return true;
        }
        let tail = self.store.ring(queue).tail();
        let is_expired = tail.is_some_and(|at| self.store.record(at).is_expired(cx.now));
        if is_expired {
            let (_, place) = self.store.identify_oldest(queue);
            self.discard(place, RemovalCause::Expired, cx);
            self.store.prefetch_next_victim(queue);
        }
        is_expired
    }

    /// Looks into the bucket with the earliest stamp, and says whether anything there had expired.
    fn expire_bucket(&mut self, cx: &mut Context) -> bool {
        let (bucket, entries) = (self.store.earliest_bucket(), self.store.usage().entries);
        let mut earliest = Time::NEVER;
        for slot in self.store.index().occupied(bucket) {
            let place = self.store.place(slot);
            match self.store.record(place.at).due() {
                due if due <= cx.now => self.discard(place, RemovalCause::Expired, cx),
                due => earliest = earliest.min(due),
            }
        }
        self.store.set_earliest(bucket, earliest);
        self.store.usage().entries < entries
    }

    /// Reclaims at least one expired entry, in the place of an eviction, if it finds any.
    #[inline]
    pub(super) fn expire_instead(&mut self, cx: &mut Context) -> bool {
        self.is_due(cx.now) && self.search_for_expired(cx)
    }

    #[inline(never)]
    fn search_for_expired(&mut self, cx: &mut Context) -> bool {
        // A stamp that is beyond reach is due, and stays so, once the base is far enough behind.
        self.store.keep_base_near(cx.now, Expiry::NEVER);
        (0..STALE_BUCKETS).any(|_| self.is_due(cx.now) && self.expire_bucket(cx))
    }

    /// Claims `len` bytes where an entry has just expired, if its neighbours make that enough.
    ///
    /// A full ring under a queue policy has no headroom, and its tail may be far from any expired
    /// entry. This spares the insert a choice between evicting and copying all that lies between.
    pub(super) fn take_expired_place(&mut self, len: usize, cx: &mut Context) -> Option<Offset> {
        Queue::BOTH.into_iter().find_map(|queue| {
            let last_dead = self.store.ring(queue).last_dead()?;
            let mut end = last_dead.start;
            while end < last_dead.start + len {
                let at = (end < last_dead.end).then_some(Offset(end as u32))?;
                if let Some(dead) = self.store.dead_len(at) {
                    end += dead;
                } else if self.store.record(at).is_expired(cx.now) {
                    self.discard(self.store.identify(at).1, RemovalCause::Expired, cx);
                    // If that was the last, the ring has started afresh.
                    self.store.ring(queue).tail()?;
                } else {
                    return None;
                }
            }
            Some(self.store.reuse(queue, last_dead.start..end, len))
        })
    }
}
