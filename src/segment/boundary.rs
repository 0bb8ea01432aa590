//! Moving the boundary between a segment's rings and its index.
//!
//! The index grows when it is full. It shrinks when the rings are filling and the entries in them
//! would leave much of it empty. Either way it is rebuilt for the present mean size, at a load
//! that is well inside both triggers, so a steady workload never moves it again.

use super::room::Goal;
use super::shape::{Sample, Shape};
use super::{Call, RemovalCause, Segment};
use crate::policy::{Measure, Order};
use crate::store::{Draft, Index, Layout, Load, Migration, Queue, Region};

/// The most that an index grows at once, so that a few unusual entries cannot mislead it far.
const MAX_GROWTH: usize = 4;

/// An index that wastes one part in this many of its segment shrinks at once.
const URGENT_WASTE: usize = 16;

/// One that wastes a part in this many of itself shrinks if it goes on for a lap of the rings.
const LASTING_WASTE: usize = 8;

/// The entries by which a move's prefetching leads its work.
const LEAD: usize = 8;

/// What an insert must know to tell, in two compares, that the boundary can stay where it is.
#[derive(Clone, Copy, Debug)]
pub struct Boundary {
    /// The most entries that the index may hold.
    pub full_at: usize,
    /// With this many entries or more, the index wastes too little to matter.
    sparse_below: usize,
    /// Bytes written since the index began to waste space.
    overdue: usize,
}

impl Boundary {
    pub fn new(shape: Shape, buckets: usize) -> Self {
        let (extras, bytes) = (shape.needs.extras, shape.layout(buckets).index_bytes());
        let needed = bytes.saturating_sub(shape.padding() + tolerance(shape, bytes));
        Self {
            full_at: Index::max_entries(buckets),
            sparse_below: (needed as f64 / extras.entry_bytes()) as usize,
            overdue: 0,
        }
    }
}

/// The waste that an index of `bytes` may keep for ever.
fn tolerance(shape: Shape, bytes: usize) -> usize {
    let share = (bytes / LASTING_WASTE).min(shape.len / URGENT_WASTE);
    share.max(shape.padding())
}

impl Segment {
    /// Whether the boundary is certain to stay where it is for a record of `len`.
    #[inline]
    pub(super) fn boundary_suits(&self, len: usize) -> bool {
        let (entries, main) = (self.store.load().entries, self.store.ring(Queue::Main));
        let filling = || self.store.live() + len > main.capacity() / 4 * 3;
        entries < self.boundary.full_at
            && len <= main.capacity() / 2
            && !(entries < self.boundary.sparse_below && filling())
    }

    /// Sees that the index can take one more entry, and that main is large enough for `draft`.
    #[inline]
    pub(super) fn adjust_boundary(&mut self, draft: &Draft, call: &mut Call) {
        if self.boundary_suits(draft.len()) {
            self.boundary.overdue = 0;
        } else {
            self.review_boundary(Load::one(draft.payload()), draft.len(), call);
        }
    }

    #[inline(never)]
    fn review_boundary(&mut self, load: Load, len: usize, call: &mut Call) {
        let (shape, present) = (self.shape(), self.store.layout());
        let sample = Sample {
            load: self.store.load() + load,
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
        let grow = sample.load.entries > self.boundary.full_at && ideal.buckets > present.buckets;

        if required || shrink || grow {
            match Migration::in_place(ideal) {
                Ok(migration) => self.migrate(migration, call),
                // With no memory for a second index, only an empty one can be rebuilt.
                Err(_) if required => self.empty(RemovalCause::Evicted, ideal, call),
                Err(_) => {}
            }
        }
        while self.store.load().entries >= self.boundary.full_at {
            self.evict_next(Measure::Entries, call);
        }
    }

    /// Moves the segment to `region`, which is zeroed, evicting what will not fit.
    pub fn resize(&mut self, region: Region, max_entry: usize, call: &mut Call) {
        if max_entry < self.max_entry {
            self.sweep(RemovalCause::Evicted, call, |r| r.payload() > max_entry);
        }
        self.max_entry = max_entry;

        let shape = Shape {
            len: region.len(),
            ..self.shape()
        };
        let sample = Sample {
            load: self.store.load(),
            bytes: self.store.live(),
        };
        let needed = Index::buckets_for(sample.load.entries) * MAX_GROWTH;
        let ideal = shape.ideal_buckets(sample, self.limits.most);
        let mut layout = shape.layout(ideal.min(needed).min(shape.most_buckets(0)));
        // A roomier index is not worth an eviction, when the present one would cost none.
        let present = self.store.layout();
        if shape.len >= present.len && !self.fits_in(layout) {
            layout = shape.layout(present.buckets);
        }
        self.migrate(Migration::into_region(layout, region), call);
    }

    fn fits_in(&self, layout: Layout) -> bool {
        let fits = |queue| self.store.ring(queue).live() <= self.usable_in(layout, queue);
        self.store.load().entries <= Index::max_entries(layout.buckets)
            && Queue::BOTH.into_iter().all(fits)
    }

    fn usable_in(&self, layout: Layout, queue: Queue) -> usize {
        Shape::usable(self.order.needs(), layout.span(queue).len())
    }

    fn migrate(&mut self, mut migration: Migration, call: &mut Call) {
        let layout = migration.layout();
        if self.store.has_deadlines() {
            self.sweep(RemovalCause::Expired, call, |_| false);
        }
        self.evict_to_fit(layout, call);

        for queue in Queue::BOTH {
            let [mut walk, mut scout] = [queue; 2].map(|queue| self.store.walk(queue));
            (0..LEAD).for_each(|_| migration.prefetch_next(&self.store, &mut scout));
            while let Some((at, _)) = self.store.step(&mut walk) {
                migration.prefetch_next(&self.store, &mut scout);
                let (hash, place) = self.store.identify(at);
                if !migration.enrol(hash, place.slot) {
                    self.discard(place, RemovalCause::Evicted, call);
                }
            }
        }
        self.store.squeeze();
        self.store.finish(migration, |index, forwarding| {
            self.order.renumber(index, forwarding);
        });
        self.boundary = Boundary::new(self.shape(), layout.buckets);
    }

    fn evict_to_fit(&mut self, layout: Layout, call: &mut Call) {
        while self.store.load().entries > Index::max_entries(layout.buckets) {
            self.evict_next(Measure::Entries, call);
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
                if !self.order.needs().orders_rings() {
                    self.evict_next(Measure::Bytes, call);
                } else if let Some(victim) = self.turn(queue, goal, &mut chances, call.now) {
                    self.discard(victim, RemovalCause::Evicted, call);
                }
            }
        }
    }
}
