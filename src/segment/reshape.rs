//! Dividing a segment's memory anew: for its index, for a loan, or for another capacity.

use super::boundary::{Boundary, URGENT_WASTE, ideal_buckets, lean_buckets, loose, tolerance};
use super::context::{Context, RemovalCause};
use super::queues::{CHANCES, Goal, Queues};
use super::state::Segment;
use crate::memory::Region;
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{Index, Layout, MAX_OVERHEAD, Migration, NewRecord, Queue, Record, Usage};

/// The most that an index grows at once, so that a few unusual entries cannot mislead it far.
const MAX_GROWTH: usize = 4;

/// How many entries ahead a rebuild of the index prefetches: about one wait for memory.
const LEAD: usize = 8;

impl Segment {
    /// Whether the boundary is certain to stay where it is for a record of `len`.
    #[inline(always)]
    fn boundary_suits(&self, len: usize) -> bool {
        let (entries, main) = (self.store.usage().entries, self.store.ring(Queue::Main));
        let filling = || self.store.live() + len > main.capacity() / 4 * 3;
        entries < self.boundary.full_at
            && len <= main.capacity() / 2
            && !(entries < self.boundary.sparse_below && filling() && !self.store.lends())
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
        let (present, entries) = (self.store.layout(), self.store.usage().entries);
        let ideal = present.with_buckets(self.buckets_for(present, usage, len));

        let waste = present.index_bytes().saturating_sub(ideal.index_bytes());
        self.boundary.overdue = if waste > tolerance(present) {
            self.boundary.overdue.saturating_add(len)
        } else {
            0
        };
        let required = present.buckets > self.most_buckets(present, len);
        let shrink = waste > present.len / URGENT_WASTE || self.boundary.overdue > present.len;
        let grow = entries >= self.boundary.full_at && ideal.buckets > present.buckets;

        let has_moved = (required || shrink || grow) && self.reshape(ideal, cx);
        if required && !has_moved {
            // With no memory for a second index, only an empty one can be rebuilt.
            self.empty(RemovalCause::Evicted, ideal, cx);
        }
        while self.store.usage().entries >= self.boundary.full_at {
            self.evict_next(Measure::Entries, cx);
        }
    }

    /// The buckets that suit `layout`, once `usage` has been added in a record of `len`.
    pub(super) fn buckets_for(&self, layout: Layout, usage: Usage, len: usize) -> usize {
        let (usage, bytes) = (self.store.usage() + usage, self.store.live() + len);
        let ideal = ideal_buckets(layout, usage, bytes, self.limits.expected(usage));
        let cautious = match layout.lent {
            0 => layout.buckets * MAX_GROWTH,
            // A last small step would come when the rings are too full to give way.
            _ if ideal <= loose(lean_buckets(usage.entries)) => ideal,
            _ => lean_buckets(usage.entries),
        };
        ideal.min(cautious).min(self.most_buckets(layout, len))
    }

    /// The most buckets that leave main able to take a record of `len`, or any from probation.
    fn most_buckets(&self, layout: Layout, len: usize) -> usize {
        layout.most_buckets(len.max(match layout.lent {
            0 => layout.full_probation,
            _ => self.largest_inline + MAX_OVERHEAD,
        }))
    }

    /// Takes on `layout` where the segment lies, evicting what will not fit. Fails, and changes
    /// nothing, if there is no memory to rebuild the index in.
    pub(super) fn reshape(&mut self, layout: Layout, cx: &mut Context) -> bool {
        if layout.buckets == self.store.index().buckets() {
            self.clear_way_for(layout, cx);
            self.store.shift_to(layout);
            return true;
        }
        let Ok(migration) = Migration::in_place(layout) else {
            return false;
        };
        if self.store.has_deadlines() {
            self.sweep(RemovalCause::Expired, cx, |_| false);
        }
        self.evict_to_fit(layout, CHANCES, cx);
        self.clear_way_for(layout, cx);
        self.migrate(migration, cx);
        let has_asked = self.boundary.huge_at == usize::MAX;
        self.boundary = Boundary::new(layout);
        if has_asked {
            self.boundary.huge_at = usize::MAX;
        }
        true
    }

    /// Moves to `region`, which is zeroed, and lends `lent` bytes of it. Evicts the entries that
    /// `must_go`, and what else will not fit.
    pub fn resize(
        &mut self,
        region: Region,
        lent: usize,
        must_go: Option<impl Fn(Record) -> bool>,
        cx: &mut Context,
    ) {
        if must_go.is_some() || self.store.has_deadlines() {
            let goes = |record: Record| must_go.as_ref().is_some_and(|goes| goes(record));
            self.sweep(RemovalCause::Evicted, cx, goes);
        }
        let (present, requirements) = (self.store.layout(), self.policy.requirements());
        let whole = Layout::new(region.len(), requirements.extras, requirements.probation);
        let needed = Index::buckets_for(self.store.usage().entries);
        let layout =
            (whole.lending(lent, present.span(Queue::Probation).len())).with_buckets(needed);

        let mut layout = layout.with_buckets(self.buckets_for(layout, Usage::default(), 0));
        // A roomier index is not worth an eviction, when the present one would cost none.
        if layout.memory() >= present.memory() && !self.fits_in(layout) {
            layout.buckets = present.buckets.min(self.most_buckets(layout, 0));
        }
        // This is work on the whole segment already, so every entry gets its chances.
        self.evict_to_fit(layout, usize::MAX, cx);
        self.migrate(Migration::into_region(layout, region), cx);
        self.boundary = Boundary::new(layout);
        self.consider_huge_pages();
    }

    fn fits_in(&self, layout: Layout) -> bool {
        let fits = |queue| !self.overflows(queue, layout);
        self.store.usage().entries <= Index::max_entries(layout.buckets)
            && Queue::BOTH.into_iter().all(fits)
    }

    /// Whether a ring holds more than it may in `layout`. An entry that has main to itself must be
    /// left room to gain a deadline.
    fn overflows(&self, queue: Queue, layout: Layout) -> bool {
        let (live, usage) = (self.store.ring(queue).live(), self.store.usage_of(queue));
        let usable = Layout::usable(self.policy.has_queues(), layout.span(queue).len());
        let is_alone = queue == Queue::Main && usage.entries == 1;
        live > usable || (is_alone && usage.payload.min(live) + MAX_OVERHEAD > usable)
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
        for (queue, goal) in [
            (Queue::Probation, Goal::Room(0)),
            (Queue::Main, Goal::Victim),
        ] {
            let mut chances = most_chances;
            while self.overflows(queue, layout) {
                if self.expire_instead(cx) {
                    continue;
                }
                let victim = match &mut self.policy {
                    AnyPolicy::Queues(policy) => {
                        let mut queues =
                            Queues::new(&mut self.store, policy, Measure::Bytes, cx.now);
                        queues.advance_tail(queue, goal, &mut chances)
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
