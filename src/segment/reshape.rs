//! Dividing a segment's memory anew: for its index, for a loan, or for another capacity.

use super::boundary::{Boundary, URGENT_WASTE, tolerance};
use super::context::{Context, RemovalCause};
use super::queues::{CHANCES, Goal, Queues};
use super::shape::{Sample, Shape};
use super::state::Segment;
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{Index, Layout, MAX_OVERHEAD, Migration, NewRecord, Queue, Region, Usage};

/// The most that an index grows at once, so that a few unusual entries cannot mislead it far.
const MAX_GROWTH: usize = 4;

/// How many entries ahead a rebuild of the index prefetches.
const LEAD: usize = 8;

impl Segment {
    /// Whether the boundary is certain to stay where it is for a record of `len`.
    #[inline(always)]
    pub(super) fn boundary_suits(&self, len: usize) -> bool {
        let (entries, main) = (self.store.usage().entries, self.store.ring(Queue::Main));
        let filling = || self.store.live() + len > main.capacity() / 4 * 3;
        entries < self.boundary.full_at
            && len <= main.capacity() / 2
            && !(entries < self.boundary.sparse_below && filling())
    }

    /// Sees that the index can take one more entry, and that main is large enough for `new`.
    #[inline(always)]
    pub(super) fn adjust_boundary(&mut self, new: &NewRecord, cx: &mut Context) {
        self.consider_huge_pages();
        if self.boundary_suits(new.len()) {
            self.boundary.overdue = 0;
        } else {
            self.review_boundary(Usage::one(new.payload()), new.len(), cx);
        }
    }

    #[inline]
    fn consider_huge_pages(&mut self) {
        if self.store.live() > self.boundary.huge_at {
            self.store.want_huge_pages(true);
            self.boundary.huge_at = usize::MAX;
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
        let ideal = shape.ideal_buckets(sample, self.limits.expected(sample.usage));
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
            self.reshape(shape, ideal.buckets, len, cx);
        }
        while self.store.usage().entries >= self.boundary.full_at {
            self.evict_next(Measure::Entries, cx);
        }
    }

    /// Takes on `shape`, which differs from its own only in length, evicting what will not fit.
    pub fn set_shape(&mut self, shape: Shape, cx: &mut Context) {
        let mut buckets = self.store.index().buckets();
        if shape.len == 0 {
            self.evict_down_to(Measure::Bytes, None, cx);
            self.len = 0;
            return self.empty(RemovalCause::Evicted, shape.first_layout(), cx);
        } else if shape.len < self.len as usize {
            let (present, lean) = (
                shape.layout(buckets),
                shape.layout(self.buckets_in(shape, 2)),
            );
            let waste = present.index_bytes().saturating_sub(lean.index_bytes());
            if buckets > shape.most_buckets(0) || waste > shape.len / URGENT_WASTE {
                buckets = lean.buckets;
            }
        }
        self.reshape(shape, buckets, 0, cx);
    }

    /// The buckets that suit the present entries in `shape`, with room for `growth` times as many.
    pub(super) fn buckets_in(&self, shape: Shape, growth: usize) -> usize {
        let (usage, bytes) = (self.store.usage(), self.store.live());
        let ideal = shape.ideal_buckets(Sample { usage, bytes }, self.limits.expected(usage));
        let needed = Index::buckets_for(usage.entries) * growth;
        ideal.min(needed).min(shape.most_buckets(0))
    }

    /// Changes the length and the index where the segment lies, leaving room for a record of `len`.
    fn reshape(&mut self, shape: Shape, buckets: usize, len: usize, cx: &mut Context) {
        let (present, mut layout) = (self.store.layout(), shape.layout(buckets));
        let migration = (buckets != present.buckets).then(|| Migration::in_place(layout));
        match migration {
            Some(Ok(_)) if self.store.has_deadlines() => {
                self.sweep(RemovalCause::Expired, cx, |_| false)
            }
            Some(Ok(_)) | None => {}
            // With no memory for a second index, only an empty one can be rebuilt.
            Some(Err(_)) if present.buckets > shape.most_buckets(len) => {
                self.len = shape.len as u32;
                return self.empty(RemovalCause::Evicted, layout, cx);
            }
            Some(Err(_)) => layout = shape.layout(present.buckets),
        }

        if self.policy.has_queues() && shape.len < self.len as usize {
            self.expire_to_fit(layout, cx);
        }
        self.evict_to_fit(layout, CHANCES, cx);
        // Main first, since making room in probation moves entries there.
        for queue in [Queue::Main, Queue::Probation] {
            self.shorten(queue, layout.span(queue).len(), cx);
        }
        let mut boundary = Boundary::new(shape, layout.buckets);
        match migration {
            Some(Ok(migration)) => self.migrate(migration, cx),
            _ => boundary.overdue = self.boundary.overdue,
        }
        for queue in Queue::BOTH {
            if layout.span(queue).len() > self.store.ring(queue).capacity() {
                self.store.extend(queue, layout.span(queue).len());
            }
        }
        self.store.release_holes(present.holes());
        if self.boundary.huge_at == usize::MAX {
            boundary.huge_at = usize::MAX;
        }
        (self.len, self.boundary) = (shape.len as u32, boundary);
    }

    /// Reclaims expired entries, if there are any, until the rings can be shortened to `layout`
    /// with no entry judged. Once a ring is cut, only those at its tail can go.
    fn expire_to_fit(&mut self, layout: Layout, cx: &mut Context) {
        // Main then has a surplus even if all of probation moves there.
        let roomy = layout.span(Queue::Main).len() / 16 * 13;
        while self.store.live() > roomy && self.expire_instead(cx) {}
    }

    /// Cuts a ring down to `len`, which holds its live records, and moves those that lay beyond.
    fn shorten(&mut self, queue: Queue, len: usize, cx: &mut Context) {
        let is_shorter = len < self.store.ring(queue).capacity();
        let Some(mut cut) = is_shorter.then(|| self.store.cut(queue, len)).flatten() else {
            return;
        };
        while let Some((from, record)) = self.store.step(&mut cut) {
            let (len, ring) = (record.len(), self.store.ring(queue));
            let is_roomy = !self.policy.has_queues()
                || ring.live() + len <= ring.capacity() - ring.capacity() / 16;
            let to = match queue {
                Queue::Main if is_roomy => self.allocate_from_slack(len, cx),
                // Only the tails may give way, since the index still leads to what was cut off.
                _ => {
                    while let Some(victim) = self.victim_for(queue, len, cx.now) {
                        self.discard(victim, RemovalCause::Evicted, cx);
                    }
                    self.store.push(queue, len)
                }
            };
            self.store.bring_back(from, to);
        }
    }

    /// Moves to `region`, which is zeroed, and uses up to `len` of it. Evicts entries above
    /// `max_entry`, and what else will not fit.
    pub fn resize(
        &mut self,
        region: Region,
        len: usize,
        max_entry: Option<usize>,
        cx: &mut Context,
    ) {
        if max_entry.is_some() || self.store.has_deadlines() {
            let too_large = |size| max_entry.is_some_and(|max| size > max);
            self.sweep(RemovalCause::Evicted, cx, |record| {
                too_large(record.payload())
            });
        }
        let (present, reserved, address) = (self.shape(), region.len(), region.address());
        let shape = Shape {
            reserved,
            address,
            ..present
        };
        let least = if self.is_empty() {
            0
        } else {
            shape.holding(0).len
        };
        let shape = shape.within(len.max(least));
        if shape.len == 0 {
            self.set_shape(present.within(0), cx);
            self.store.replace_region(region, shape.first_layout());
        } else {
            let mut layout = shape.layout(self.buckets_in(shape, MAX_GROWTH));
            // A roomier index is not worth an eviction, when the present one would cost none.
            if shape.len >= present.len && !self.fits_in(layout) {
                layout = shape.layout(self.store.index().buckets().min(shape.most_buckets(0)));
            }
            // This is work on the whole segment already, so every entry gets its chances.
            self.evict_to_fit(layout, usize::MAX, cx);
            self.migrate(Migration::into_region(layout, region), cx);
        }
        self.len = shape.len as u32;
        self.boundary = Boundary::new(shape, self.store.index().buckets());
        self.consider_huge_pages();
    }

    fn fits_in(&self, layout: Layout) -> bool {
        let fits = |queue| !self.overflows(queue, self.usable_in(layout, queue));
        self.store.usage().entries <= Index::max_entries(layout.buckets)
            && Queue::BOTH.into_iter().all(fits)
    }

    /// Whether a ring holds more than `usable`. An entry that has main to itself must be left room
    /// to gain a deadline.
    fn overflows(&self, queue: Queue, usable: usize) -> bool {
        let (live, usage) = (self.store.ring(queue).live(), self.store.usage_of(queue));
        let is_alone = queue == Queue::Main && usage.entries == 1;
        live > usable || (is_alone && usage.payload + MAX_OVERHEAD > usable)
    }

    fn usable_in(&self, layout: Layout, queue: Queue) -> usize {
        Shape::usable(self.policy.has_queues(), layout.span(queue).len())
    }

    fn migrate(&mut self, mut migration: Migration, cx: &mut Context) {
        for queue in Queue::BOTH {
            let [mut walk, mut ahead] = [queue; 2].map(|queue| self.store.walk(queue));
            (0..LEAD).for_each(|_| migration.prefetch_next(&self.store, &mut ahead));
            while let Some((at, _)) = self.store.step(&mut walk) {
                migration.prefetch_next(&self.store, &mut ahead);
                let (hash, place) = self.store.identify(at);
                if !migration.add(hash, place.slot, self.store.record(at)) {
                    self.discard(place, RemovalCause::Evicted, cx);
                }
            }
        }
        self.store.finish(migration, |index, forwarding| {
            if let Some(policy) = self.policy.slots() {
                policy.renumber(index, forwarding);
            }
        });
    }

    fn evict_to_fit(&mut self, layout: Layout, most_chances: usize, cx: &mut Context) {
        while self.store.usage().entries > Index::max_entries(layout.buckets) {
            self.evict_next(Measure::Entries, cx);
        }
        for queue in Queue::BOTH {
            let usable = self.usable_in(layout, queue);
            let mut chances = most_chances;
            while self.overflows(queue, usable) {
                if self.expire_instead(cx) {
                    continue;
                }
                let goal = match queue {
                    Queue::Probation => Goal::Room(0),
                    Queue::Main => Goal::Victim,
                };
                let victim =
                    match &mut self.policy {
                        AnyPolicy::Queues(policy) => {
                            Queues::new(&mut self.store, policy, Measure::Bytes, cx.now)
                                .advance_tail(queue, goal, &mut chances)
                        }
                        AnyPolicy::Slots(_) => Some(self.victim_when_full(Measure::Bytes, cx.now)),
                    };
                if let Some(victim) = victim {
                    self.discard(victim, RemovalCause::Evicted, cx);
                    chances = most_chances;
                }
            }
        }
    }
}
