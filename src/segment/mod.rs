//! A whole cache for one thread: a store, a policy's order over it, and limits.
//!
//! A segment takes no lock and runs no code of the user's while it is inconsistent.

mod boundary;
mod call;
mod limits;
mod restore;
mod room;
mod shape;
mod write;

use std::num::Wrapping;

use self::boundary::Boundary;
pub use self::call::{Call, Departures, NeedsClock, RemovalCause};
pub use self::limits::Limits;
pub use self::restore::Fate;
pub use self::shape::Shape;
pub use self::write::TooLarge;
use crate::policy::{AnyOrder, Measure, Order, Policy};
use crate::store::{
    Expiry, Found, Hash, Hasher, Layout, Millis, Place, Queue, Record, Region, Sighting, Store,
};

/// What has happened to a segment's entries.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub inserts: Wrapping<u64>,
    pub replacements: Wrapping<u64>,
    pub removals: Wrapping<u64>,
    pub evictions: Wrapping<u64>,
    pub expirations: Wrapping<u64>,
    pub rejections: Wrapping<u64>,
}

/// In the order that a read uses the fields, so that it touches few lines.
#[repr(C)]
pub struct Segment {
    store: Store,
    order: AnyOrder,
    boundary: Boundary,
    limits: Limits,
    max_entry: usize,
    pub counts: Counts,
}

impl Segment {
    /// An empty segment in `region`, which is zeroed and has a [`Shape`] that holds `max_entry`.
    pub fn new(
        region: Region,
        policy: Policy,
        hasher: Hasher,
        limits: Limits,
        max_entry: usize,
    ) -> Self {
        let order = AnyOrder::new(policy);
        let shape = Shape {
            len: region.len(),
            needs: order.needs(),
        };
        let layout = shape.first_layout();
        Self {
            store: Store::new(region, layout, hasher),
            order,
            boundary: Boundary::new(shape, layout.buckets),
            limits,
            max_entry,
            counts: Counts::default(),
        }
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }

    fn shape(&self) -> Shape {
        Shape {
            len: self.store.layout().len,
            needs: self.order.needs(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.store.load().entries == 0
    }

    /// Whether some entry may have expired for all that a call at `now` can tell.
    #[inline]
    pub fn lacks_time(&self, now: Millis) -> bool {
        self.store.has_deadlines() && now == Millis::UNREAD
    }

    /// Finds `key` unless it has expired. This is no access: see [`hit`](Self::hit).
    #[inline(always)]
    pub fn find(
        &self,
        hash: Hash,
        key: &[u8],
        now: Millis,
    ) -> Result<Option<Found<'_>>, NeedsClock> {
        unexpired(self.store.find(hash, key), now)
    }

    /// Like [`find`](Self::find), and loads what a hit would change while it waits for the record.
    #[inline(always)]
    pub fn find_to_hit(
        &self,
        hash: Hash,
        key: &[u8],
        now: Millis,
    ) -> Result<Option<Found<'_>>, NeedsClock> {
        let meanwhile = |slot| self.order.prefetch_hit(self.store.index(), slot);
        unexpired(self.store.find_with(hash, key, meanwhile), now)
    }

    /// Starts loading what a hit on the key of `hash` would touch, but for the likeliest record,
    /// which it gives.
    #[inline(always)]
    pub fn scout(&self, hash: Hash) -> Option<Sighting> {
        let each = |slot| self.order.prefetch_hit(self.store.index(), slot);
        self.store.scout(hash, each)
    }

    /// Tells the policy of a read, and puts the entry's idle deadline off to `idle`.
    #[inline]
    pub fn hit(&mut self, place: Place, now: Millis, idle: Millis) {
        self.order.hit(&mut self.store, place, now);
        if idle != Millis::NEVER {
            let expiry = self.store.record(place.at).expiry();
            self.store.restamp(place.at, Expiry { idle, ..expiry });
        }
    }

    /// Like [`hit`](Self::hit), where reads are shared and entries never idle.
    #[inline]
    pub fn shared_hit(&self, place: Place) {
        self.order.shared_hit(&self.store, place);
    }

    /// Removes `key`, and says whether it was there and had not expired.
    #[inline]
    pub fn remove(&mut self, hash: Hash, key: &[u8], call: &mut Call) -> Result<bool, NeedsClock> {
        let Some((place, record)) = self.store.find(hash, key) else {
            return Ok(false);
        };
        if record.is_timed() && call.now == Millis::UNREAD {
            return Err(NeedsClock);
        }
        let (len, live) = (record.len(), !record.is_expired(call.now));
        self.discard(place, RemovalCause::Removed, call);
        self.clean(len, call);
        Ok(live)
    }

    /// Evicts the policy's next victim that has not expired, and gives what `copy` makes of it.
    pub fn evict_one<T>(&mut self, call: &mut Call, copy: impl Fn(Record) -> T) -> Option<T> {
        while !self.is_empty() {
            let victim = self.next_victim(Measure::Entries, call.now);
            let record = self.store.record(victim.at);
            let (len, live) = (record.len(), !record.is_expired(call.now));
            let copied = live.then(|| copy(record));
            self.discard(victim, RemovalCause::Evicted, call);
            self.clean(len, call);
            if live {
                return copied;
            }
        }
        None
    }

    /// Drops the expired entries, and those that `keep` refuses. Gives the number that went.
    pub fn retain(&mut self, call: &mut Call, mut keep: impl FnMut(Record) -> bool) -> usize {
        let (entries, live) = (self.store.load().entries, self.store.live());
        self.sweep(RemovalCause::Removed, call, |record| !keep(record));
        self.clean(live - self.store.live(), call);
        entries - self.store.load().entries
    }

    fn sweep(
        &mut self,
        cause: RemovalCause,
        call: &mut Call,
        mut goes: impl FnMut(Record) -> bool,
    ) {
        for queue in [Queue::Main, Queue::Probation] {
            let mut walk = self.store.walk(queue);
            while let Some((at, record)) = self.store.step(&mut walk) {
                if record.is_expired(call.now) || goes(record) {
                    self.discard(self.store.identify(at).1, cause, call);
                }
            }
        }
    }

    /// Removes every entry. The index keeps its size, since the same entries tend to come back.
    pub fn clear(&mut self, call: &mut Call) {
        // An untouched segment stays untouched.
        if self.counts.inserts.0 != 0 || !self.is_empty() {
            self.empty(RemovalCause::Removed, self.store.layout(), call);
        }
    }

    fn empty(&mut self, cause: RemovalCause, layout: Layout, call: &mut Call) {
        if self.must_read_leavers(call) {
            let queues = [Queue::Main, Queue::Probation].into_iter();
            for (_, record) in queues.flat_map(|queue| self.store.records(queue)) {
                self.counts.depart(record, cause, call);
            }
        } else {
            *self.counts.of(cause) += self.store.load().entries as u64;
        }
        self.store.reset(layout);
        self.order.clear();
        self.boundary = Boundary::new(self.shape(), layout.buckets);
    }

    /// Visits every entry, expired or not, the next victim first.
    pub fn coldest_first(&self, mut visit: impl FnMut(Record)) {
        let mut visit = |slot| visit(self.store.record(self.store.place(slot).at));
        self.order.coldest_first(&self.store, &mut visit);
    }

    /// Whether an entry that leaves may have expired or must be reported, and so is not just counted.
    #[inline]
    fn must_read_leavers(&self, call: &Call) -> bool {
        call.departures.is_some() || self.store.has_deadlines()
    }

    /// Takes an entry out, for `cause` unless it has expired.
    #[inline]
    fn discard(&mut self, place: Place, mut cause: RemovalCause, call: &mut Call) {
        if self.must_read_leavers(call) {
            cause = self.counts.depart(self.store.record(place.at), cause, call);
        } else {
            *self.counts.of(cause) += 1;
        }
        match cause {
            RemovalCause::Evicted => self.order.evict(&mut self.store, place),
            _ => self.order.forget(&mut self.store, place.slot),
        }
        self.store.remove(place);
    }

    /// Makes an empty segment look as if each thing had happened `count` times.
    #[cfg(test)]
    pub fn start_counts_at(&mut self, count: u64) {
        self.store.start_relocated_at(count);
        let count = Wrapping(count);
        self.counts = Counts {
            inserts: count + count + count,
            replacements: count,
            removals: count,
            evictions: count,
            expirations: count,
            rejections: count,
        };
    }

    /// Panics unless the store, the order and the limits agree.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        self.store.check();
        self.order.check(&self.store);

        let (load, index) = (self.store.load(), self.store.index());
        assert!(self.limits.allow(load) && load.entries <= self.boundary.full_at);
        let mut ordered = Vec::new();
        (self.order).coldest_first(&self.store, &mut |slot| ordered.push(slot));
        ordered.sort_unstable_by_key(|slot| slot.0);
        let occupied = (0..index.buckets()).flat_map(|bucket| index.occupied(bucket));
        assert!(occupied.eq(ordered), "the policy lost track of an entry");

        let counts = self.counts;
        let gone = counts.removals + counts.evictions + counts.expirations;
        assert_eq!((counts.inserts - gone).0, load.entries as u64);
    }
}

#[inline(always)]
fn unexpired(found: Option<Found<'_>>, now: Millis) -> Result<Option<Found<'_>>, NeedsClock> {
    match found {
        Some((_, record)) if record.is_timed() && now == Millis::UNREAD => Err(NeedsClock),
        found => Ok(found.filter(|(_, record)| !record.is_expired(now))),
    }
}

impl Counts {
    #[inline]
    fn of(&mut self, cause: RemovalCause) -> &mut Wrapping<u64> {
        match cause {
            RemovalCause::Evicted => &mut self.evictions,
            RemovalCause::Expired => &mut self.expirations,
            RemovalCause::Removed => &mut self.removals,
            RemovalCause::Replaced => &mut self.replacements,
        }
    }

    /// Counts an entry that is leaving, keeps a copy for the listener, and gives the true cause.
    #[inline]
    fn depart(&mut self, record: Record, mut cause: RemovalCause, call: &mut Call) -> RemovalCause {
        if record.is_expired(call.now) {
            cause = RemovalCause::Expired;
        }
        *self.of(cause) += 1;
        if let Some(departures) = &mut call.departures {
            departures.push(record, cause);
        }
        cause
    }
}
