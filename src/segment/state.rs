//! A segment's parts, reading it, and taking one entry out.

use std::sync::Arc;

use super::boundary::Boundary;
use super::context::{Context, NeedsClock, RemovalCause};
use super::counts::Counts;
use super::filter::KeyFilter;
use super::limits::Limits;
use super::shape::Shape;
use crate::policy::{AnyPolicy, SlotPolicy};
use crate::store::{
    Expiry, Found, Hash, Hasher, Place, Record, RecordAddress, Region, Slot, Store, Time,
};

/// In the order that a read uses the fields, so that it touches few lines.
#[repr(C)]
pub struct Segment {
    pub(super) store: Store,
    pub(super) policy: AnyPolicy,
    pub(super) boundary: Boundary,
    pub limits: Limits,
    /// The memory that it may use, and the unit in which that changes: see [`Shape`].
    pub(super) len: u32,
    pub(super) page: u32,
    /// The writes that are yet to leave the buckets alone: see `expire`.
    pub(super) rest: u8,
    pub(super) filter: Option<Arc<KeyFilter>>,
    pub counts: Counts,
}

impl Segment {
    /// An empty segment in `region`, which is zeroed and has room for a [`Shape`] that works.
    ///
    /// One with a `filter` is for keys whose home is elsewhere, and starts dormant.
    pub fn new(
        region: Region,
        page: usize,
        policy: AnyPolicy,
        hasher: Hasher,
        limits: Limits,
        filter: Option<Arc<KeyFilter>>,
    ) -> Self {
        let shape = Shape {
            reserved: region.len(),
            len: if filter.is_some() { 0 } else { region.len() },
            address: region.address(),
            page,
            requirements: policy.requirements(),
        };
        let layout = shape.first_layout();
        Self {
            store: Store::new(region, layout, hasher),
            policy,
            boundary: Boundary::new(shape, layout.buckets),
            limits,
            len: shape.len as u32,
            page: page as u32,
            rest: 0,
            filter,
            counts: Counts::default(),
        }
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }

    #[inline]
    pub fn shape(&self) -> Shape {
        Shape {
            reserved: self.store.reserved(),
            len: self.len as usize,
            address: self.store.address(),
            page: self.page as usize,
            requirements: self.policy.requirements(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.store.usage().entries == 0
    }

    /// Whether some entry has a deadline, and the call has not read the clock.
    #[inline]
    pub fn lacks_time(&self, now: Time) -> bool {
        self.store.has_deadlines() && now == Time::UNREAD
    }

    /// Finds `key` unless it has expired. This is no access: see [`hit`](Self::hit).
    #[inline(always)]
    pub fn find(&self, hash: Hash, key: &[u8], now: Time) -> Result<Option<Found<'_>>, NeedsClock> {
        unexpired(self.store.find(hash, key), now)
    }

    /// Like [`find`](Self::find), and loads what a hit would change while it waits for the record.
    #[inline(always)]
    pub fn find_to_hit(
        &self,
        hash: Hash,
        key: &[u8],
        now: Time,
    ) -> Result<Option<Found<'_>>, NeedsClock> {
        let meanwhile = |slot| self.policy.prefetch_hit(self.store.index(), slot);
        unexpired(self.store.find_with(hash, key, meanwhile), now)
    }

    /// Starts loading what a hit on the key of `hash` would touch, but for the likeliest record,
    /// which it gives.
    #[inline(always)]
    pub fn prefetch_hit(&self, hash: Hash) -> Option<RecordAddress> {
        let each = |slot| self.policy.prefetch_hit(self.store.index(), slot);
        self.store.first_candidate(hash, each)
    }

    /// Tells the policy of a read, and puts the entry's idle deadline off to `idle`.
    #[inline]
    pub fn hit(&mut self, place: Place, now: Time, idle: Time) {
        self.policy.on_hit(&mut self.store, place, now);
        if idle != Time::NEVER {
            let expiry = self.store.record(place.at).expiry();
            self.store.set_expiry(place, Expiry { idle, ..expiry }, now);
        }
    }

    /// Like [`hit`](Self::hit), where reads are shared and entries never idle.
    #[inline]
    pub fn shared_hit(&self, place: Place) {
        self.policy.on_shared_hit(&self.store, place);
    }

    /// Visits every entry, expired or not, the next victim first.
    pub fn coldest_first<'a>(&'a self, mut visit: impl FnMut(Record<'a>)) {
        let mut visit = |slot| visit(self.store.record(self.store.place(slot).at));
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
            cause = self
                .counts
                .count_removal(self.store.record(place.at), cause, cx);
        } else {
            *self.counts.of(cause) += 1;
        }
        match (self.policy.slots(), cause) {
            (Some(policy), RemovalCause::Evicted) => policy.on_evict(&mut self.store, place),
            (Some(policy), _) => policy.on_remove(&mut self.store, place.slot),
            (None, _) => {}
        }
        self.vacate(place);
    }

    /// Frees the record and the slot of an entry that the policy has let go of.
    #[inline(always)]
    pub(super) fn vacate(&mut self, place: Place) {
        if let Some(filter) = &self.filter {
            filter.remove(self.store.hash_at(place.at));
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
            arrivals: std::num::Wrapping(0),
        };
    }

    /// Panics unless the store, the policy and the limits agree.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        self.store.check();
        self.policy.check(&self.store);

        let (usage, index) = (self.store.usage(), self.store.index());
        assert!(self.limits.allow(usage) && usage.entries <= self.boundary.full_at);
        let mut ordered = Vec::new();
        self.policy
            .coldest_first(&self.store, &mut |slot| ordered.push(slot));
        ordered.sort_unstable_by_key(|slot| slot.0);
        let occupied = (0..index.buckets()).flat_map(|bucket| index.occupied(bucket));
        assert!(occupied.eq(ordered), "the policy lost track of an entry");

        let counts = self.counts;
        let gone = counts.removals + counts.evictions + counts.expirations;
        assert_eq!(
            (counts.inserts + counts.arrivals - gone).0,
            usage.entries as u64
        );

        let layout = self.store.layout();
        assert_eq!(layout.rings, self.shape().layout(layout.buckets).rings);
        let pages = layout.holes().map(|hole| {
            let address = self.store.address();
            crate::store::whole(address + hole.start..address + hole.end, self.page as usize).len()
        });
        let resident = layout.reserved - pages[0] - pages[1];
        assert!(
            resident <= self.shape().footprint(),
            "more memory than it has paid for"
        );
        if let Some(filter) = &self.filter {
            let records = crate::store::Queue::BOTH
                .into_iter()
                .flat_map(|q| self.store.records(q));
            filter.check(records.map(|(at, _)| self.store.hash_at(at)));
        }
    }
}

#[inline(always)]
fn unexpired(found: Option<Found<'_>>, now: Time) -> Result<Option<Found<'_>>, NeedsClock> {
    match found {
        Some((_, record)) if record.is_timed() && now == Time::UNREAD => Err(NeedsClock),
        found => Ok(found.filter(|(_, record)| !record.is_expired(now))),
    }
}
