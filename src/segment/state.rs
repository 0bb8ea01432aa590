//! A segment's parts, reading it, and taking one entry out.

use super::boundary::Boundary;
use super::context::{Context, NeedsClock, RemovalCause};
use super::counts::Counts;
use super::limits::Limits;
use crate::memory::Region;
use crate::policy::{AnyPolicy, SlotPolicy};
use crate::store::{
    Found, Hash, Hasher, Key, LARGE_BODY, Layout, Match, Offset, Place, Record, RecordAddress,
    Slot, Store,
};
use crate::time::Time;

/// The entry of a key, if it has one that has not expired.
pub type Lookup<'a> = Result<Option<Found<'a>>, NeedsClock>;

#[inline(always)]
fn is_live(record: Record, now: impl FnOnce(Record) -> Time) -> Result<bool, NeedsClock> {
    if !record.is_timed() {
        return Ok(true);
    }
    let due = record.due();
    match now(record) {
        Time::UNREAD => Err(NeedsClock),
        now => Ok(now < due),
    }
}

/// How full the whole cache is, which a segment that shares it with a heap cannot see for itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fullness {
    /// Room in this segment is room in the cache.
    Roomy,
    /// Nothing has been evicted yet, and main has less than its share.
    Filling,
    Full,
}

/// In the order that a read uses the fields, so that it touches few lines.
#[repr(C)]
pub struct Segment {
    pub(super) store: Store,
    pub(super) policy: AnyPolicy,
    pub(super) boundary: Boundary,
    pub limits: Limits,
    pub counts: Counts,
    /// Main is never trimmed so far that it could not take an entry of this size.
    pub largest_inline: usize,
    /// A slot policy's next victim as of the last census, and whether one such has been read since
    /// a writer's last visit.
    pub(super) watched: Option<Slot>,
    pub(super) is_reprieved: bool,
    /// The writes that are yet to leave the buckets alone: see `expire`.
    pub(super) rest: u8,
    pub fullness: Fullness,
}

impl Segment {
    /// An empty segment in `region`, which is zeroed and at least [`Layout::least_len`].
    pub fn new(
        (region, layout): (Region, Layout),
        policy: AnyPolicy,
        hasher: Hasher,
        limits: Limits,
        largest_inline: usize,
    ) -> Self {
        Self {
            store: Store::new(region, layout, hasher),
            policy,
            boundary: Boundary::new(layout),
            limits,
            counts: Counts::default(),
            largest_inline: largest_inline.max(LARGE_BODY),
            watched: None,
            is_reprieved: false,
            rest: 0,
            fullness: Fullness::Roomy,
        }
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.store.usage().entries == 0
    }

    #[inline]
    pub fn has_queues(&self) -> bool {
        self.policy.has_queues()
    }

    /// Whether some entry has a deadline, and the call has not read the clock.
    #[inline]
    pub fn lacks_time(&self, now: Time) -> bool {
        self.store.has_deadlines() && now == Time::UNREAD
    }

    /// Finds `key` unless it has expired. This is no access: see [`hit`](Self::hit).
    #[inline(always)]
    pub fn find(&self, key: Key, now: Time) -> Lookup<'_> {
        let found = self.store.find(key);
        match found {
            Some((_, record)) if !is_live(record, |_| now)? => Ok(None),
            _ => Ok(found),
        }
    }

    /// Starts loading what a hit on the key of `hash` would touch, but for the likeliest record,
    /// which it gives.
    #[inline(always)]
    pub fn prefetch_hit(&self, hash: Hash) -> Option<RecordAddress> {
        let each = |slot| self.policy.prefetch_hit(self.store.index(), slot);
        self.store.first_candidate(hash, each)
    }

    /// Finds `key` as a read does: tells the policy, and puts the idle deadline off to `idle`. Gives the
    /// entry's offset, and whether that deadline has moved.
    #[inline(always)]
    pub fn hit(
        &mut self,
        key: Key,
        now: Time,
        idle: Time,
    ) -> Result<Option<(Offset, bool)>, NeedsClock> {
        let prefetch = |slot| self.policy.prefetch_hit(self.store.index(), slot);
        let place = match self.store.locate(key, prefetch) {
            Some(place) if is_live(self.store.record(place.at), |_| now)? => place,
            _ => return Ok(self.miss(key.hash)),
        };
        self.policy.on_hit(&mut self.store, place, now);
        self.is_reprieved |= self.watched == Some(place.slot);
        let has_moved = idle != Time::NEVER && self.store.put_off(place.at, idle, now);
        Ok(Some((place.at, has_moved)))
    }

    /// Like [`hit`](Self::hit), where readers share the lock, for what the store has `found` of a key with
    /// `hash`. It puts no idle deadline off. If the entry has a deadline, `now` gives a time for its record.
    #[inline(always)]
    pub fn shared_hit<'a>(
        &self,
        hash: Hash,
        found: Option<(Match, Record<'a>)>,
        now: impl FnOnce(Record) -> Time,
    ) -> Lookup<'a> {
        // No combinators here or in the callers: one that is not inlined puts the record on the stack.
        match found {
            Some((found, record)) if is_live(record, now)? => {
                self.policy.on_shared_hit(&self.store, found);
                Ok(Some((found.place, record)))
            }
            _ => Ok(self.miss(hash)),
        }
    }

    /// Tells the policy that a read has missed.
    #[inline(always)]
    fn miss<T>(&self, hash: Hash) -> Option<T> {
        self.policy.on_miss(hash);
        None
    }

    /// Visits every entry, expired or not, the next victim first, with its [heat](AnyPolicy::coldest_first).
    pub fn coldest_first<'a>(&'a self, mut visit: impl FnMut(Record<'a>, u8)) {
        let mut visit = |slot, heat| visit(self.store.record(self.store.place(slot).at), heat);
        self.policy.coldest_first(&self.store, &mut visit);
    }

    /// Whether an entry that leaves may have expired or must be reported, and so is not just
    /// counted.
    #[inline]
    pub(super) fn must_read_removed(&self, cx: &Context) -> bool {
        cx.removals.is_some() || self.store.has_deadlines()
    }

    /// Takes an entry out, for `cause` unless it has expired.
    pub(super) fn discard(&mut self, place: Place, cause: RemovalCause, cx: &mut Context) {
        self.discard_inline(place, cause, cx);
    }

    /// [`discard`](Self::discard), for the eviction that nearly every insert into a full cache
    /// makes.
    #[inline(always)]
    pub(super) fn discard_inline(
        &mut self,
        place: Place,
        mut cause: RemovalCause,
        cx: &mut Context,
    ) {
        if self.must_read_removed(cx) {
            let record = self.store.record(place.at);
            cause = self.counts.count_removal(record, cause, cx);
        } else {
            *self.counts.of(cause) += 1;
        }
        match (self.policy.slots(), cause) {
            (Some(policy), RemovalCause::Evicted) => policy.on_evict(&mut self.store, place),
            (Some(policy), _) => policy.on_remove(&mut self.store, place.slot),
            (None, _) => {}
        }
        self.store.remove(place);
    }

    /// Takes an entry that is about to be rewritten out of the policy's order.
    #[inline]
    pub(super) fn unlink(&mut self, slot: Slot) {
        if let Some(policy) = self.policy.slots() {
            policy.on_remove(&mut self.store, slot);
        }
    }

    /// Makes an empty segment look as if each thing had happened `count` times.
    #[cfg(test)]
    pub fn start_counts_at(&mut self, count: u64) {
        self.store.start_relocated_at(count);
        let count = std::num::Wrapping(count);
        self.counts = Counts {
            inserts: count + count + count,
            replacements: count,
            removals: count,
            evictions: count,
            expirations: count,
            rejections: count,
        };
    }

    /// Panics unless the store, the policy and the limits agree.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        self.store.check();
        self.policy.check(&self.store);

        let (usage, index) = (self.store.usage(), self.store.index());
        assert!(self.limits.allow(usage) && usage.entries <= self.most_entries());
        let mut ordered = Vec::new();
        self.policy
            .coldest_first(&self.store, &mut |slot, _| ordered.push(slot));
        ordered.sort_unstable_by_key(|slot| slot.0);
        let occupied = (0..index.buckets()).flat_map(|bucket| index.occupied(bucket));
        assert!(occupied.eq(ordered), "the policy lost track of an entry");

        let counts = self.counts;
        let gone = counts.removals + counts.evictions + counts.expirations;
        assert_eq!((counts.inserts - gone).0, usage.entries as u64);

        let layout = self.store.layout();
        let probation = layout.span(crate::store::Queue::Probation).len();
        assert!(probation <= layout.full_probation && layout.full_probation <= layout.main_at);
    }
}
