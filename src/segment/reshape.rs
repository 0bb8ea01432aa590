//! Dividing a segment's memory anew: moving the boundary, and moving to another capacity.

use super::boundary::{Boundary, URGENT_WASTE, tolerance};
use super::context::{Context, RemovalCause};
use super::queues::{Goal, Queues};
use super::shape::{Sample, Shape};
use super::state::Segment;
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{Index, Layout, Migration, NewRecord, Queue, Region, Usage};

/// The most that an index grows at once, so that a few unusual entries cannot mislead it far.
const MAX_GROWTH: usize = 4;

/// How many entries ahead a rebuild of the index prefetches.
const LEAD: usize = 8;

impl Segment {
    /// Whether the boundary is certain to stay where it is for a record of `len`.
    #[inline]
    pub(super) fn boundary_suits(&self, len: usize) -> bool {
        let (entries, main) = (self.store.usage().entries, self.store.ring(Queue::Main));
        let filling = || self.store.live() + len > main.capacity() / 4 * 3;
        entries < self.boundary.full_at
            && len <= main.capacity() / 2
            && !(entries < self.boundary.sparse_below && filling())
    }

    /// Sees that the index can take one more entry, and that main is large enough for `new`.
    #[inline]
    pub(super) fn adjust_boundary(&mut self, new: &NewRecord, cx: &mut Context) {
        if self.boundary_suits(new.len()) {
            self.boundary.overdue = 0;
        } else {
            self.review_boundary(Usage::one(new.payload()), new.len(), cx);
        }
    }

    #[inline(never)]
    fn review_boundary(&mut self, usage: Usage, len: usize, cx: &mut Context) {
        let (shape, present) = (self.shape(), self.store.layout());
        let sample = Sample {
            usage: self.store.usage() + usage,
            bytes: self.store.live() + len,
        };
        let most = shape.most_buckets(len);
        let ideal = shape.ideal_buckets(sample, self.limits.most);
        let ideal = shape.layout(ideal.min(most).min(present.buckets * MAX_GROWTH));

        let waste = present.index_bytes().saturating_sub(ideal.index_bytes());
        self.boundary.overdue = if waste > tolerance(shape, present.index_bytes()) {
            self.boundary.overdue.saturating_add(len)
        } else {
            0
        };
        let required = present.buckets > most;
        let shrink = waste > shape.len / URGENT_WASTE || self.boundary.overdue > shape.len;
        let grow = sample.usage.entries > self.boundary.full_at && ideal.buckets > present.buckets;

        if required || shrink || grow {
            match Migration::in_place(ideal) {
                Ok(migration) => self.migrate(migration, cx),
                // With no memory for a second index, only an empty one can be rebuilt.
                Err(_) if required => self.empty(RemovalCause::Evicted, ideal, cx),
                Err(_) => {}
            }
        }
        while self.store.usage().entries >= self.boundary.full_at {
            self.evict_next(Measure::Entries, cx);
        }
    }

    /// Moves the segment to `region`, which is zeroed, evicting what will not fit.
    pub fn resize(&mut self, region: Region, max_entry: usize, cx: &mut Context) {
        if max_entry < self.max_entry {
            self.sweep(RemovalCause::Evicted, cx, |r| r.payload() > max_entry);
        }
        self.max_entry = max_entry;

        let shape = Shape {
            len: region.len(),
            ..self.shape()
        };
        let sample = Sample {
            usage: self.store.usage(),
            bytes: self.store.live(),
        };
        let needed = Index::buckets_for(sample.usage.entries) * MAX_GROWTH;
        let ideal = shape.ideal_buckets(sample, self.limits.most);
        let mut layout = shape.layout(ideal.min(needed).min(shape.most_buckets(0)));
        // A roomier index is not worth an eviction, when the present one would cost none.
        let present = self.store.layout();
        if shape.len >= present.len && !self.fits_in(layout) {
            layout = shape.layout(present.buckets);
        }
        self.migrate(Migration::into_region(layout, region), cx);
    }

    fn fits_in(&self, layout: Layout) -> bool {
        let fits = |queue| self.store.ring(queue).live() <= self.usable_in(layout, queue);
        self.store.usage().entries <= Index::max_entries(layout.buckets)
            && Queue::BOTH.into_iter().all(fits)
    }

    fn usable_in(&self, layout: Layout, queue: Queue) -> usize {
        Shape::usable(self.policy.requirements(), layout.span(queue).len())
    }

    fn migrate(&mut self, mut migration: Migration, cx: &mut Context) {
        let layout = migration.layout();
        if self.store.has_deadlines() {
            self.sweep(RemovalCause::Expired, cx, |_| false);
        }
        self.evict_to_fit(layout, cx);

        for queue in Queue::BOTH {
            let [mut walk, mut ahead] = [queue; 2].map(|queue| self.store.walk(queue));
            (0..LEAD).for_each(|_| migration.prefetch_next(&self.store, &mut ahead));
            while let Some((at, _)) = self.store.step(&mut walk) {
                migration.prefetch_next(&self.store, &mut ahead);
                let (hash, place) = self.store.identify(at);
                if !migration.add(hash, place.slot) {
                    self.discard(place, RemovalCause::Evicted, cx);
                }
            }
        }
        self.store.compact();
        self.store.finish(migration, |index, forwarding| {
            if let Some(policy) = self.policy.slots() {
                policy.renumber(index, forwarding);
            }
        });
        self.boundary = Boundary::new(self.shape(), layout.buckets);
    }

    fn evict_to_fit(&mut self, layout: Layout, cx: &mut Context) {
        while self.store.usage().entries > Index::max_entries(layout.buckets) {
            self.evict_next(Measure::Entries, cx);
        }
        for queue in Queue::BOTH {
            let usable = self.usable_in(layout, queue);
            // This is work on the whole segment already, so every entry gets its chances.
            let mut chances = usize::MAX;
            while self.store.ring(queue).live() > usable {
                let goal = match queue {
                    Queue::Probation => Goal::Room(0),
                    Queue::Main => Goal::Victim,
                };
                let victim = match &mut self.policy {
                    AnyPolicy::Queues(policy) => Queues::new(&mut self.store, policy, cx.now)
                        .advance_tail(queue, goal, &mut chances),
                    AnyPolicy::Slots(_) => Some(self.victim_when_full(Measure::Bytes, cx.now)),
                };
                if let Some(victim) = victim {
                    self.discard(victim, RemovalCause::Evicted, cx);
                }
            }
        }
    }
}
