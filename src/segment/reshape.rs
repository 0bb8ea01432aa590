//! Dividing a segment's memory anew: for its index, for a loan, or for another capacity.
//!
//! The boundary moves in steps, a few with each insert. To grow, the index first takes memory from main,
//! and is then rehashed. To shrink, it is rehashed first, and then gives the memory to main.

use super::boundary::{Boundary, URGENT_WASTE, ideal_buckets, lean_buckets, loose, tolerance};
use super::context::{Context, RemovalCause};
use super::queues::{CHANCES, Goal, Queues, chances_after};
use super::state::Segment;
use crate::memory::Region;
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{GROUP, Index, Layout, MAX_OVERHEAD, NewRecord, Queue, Record, Usage};

/// The most that an index grows at once, so that a few unusual entries cannot mislead it far.
const MAX_GROWTH: usize = 4;

/// The boundary is looked at when this part of main has been written. That is too little to matter to a
/// promise, and spares most inserts the look.
const CALM_PART: usize = 128;

/// Work is counted in bytes of records moved. To rehash or evict an entry takes about as long as this many.
/// In tests it is more, so that even a tiny index takes several calls.
const ENTRY_WORK: usize = if cfg!(any(test, fuzzing)) { 128 } else { 32 };

/// While an index waits for memory to grow into, it may hold a few more entries, and one for this many
/// buckets. That is ten times the inserts that the wait takes, and adds about 1% to its load.
const GRACE: usize = 8;

/// A resize gives entries this many laps of their ring, which is more than the lightest earn on average. There
/// must be a limit: a lap can be free by chance, and a ring that comes back to the same places has the same luck.
pub(super) const MOST_LAPS: usize = 32;

impl Segment {
    /// Whether the boundary is certain to stay where it is for a record of `len`.
    #[inline(always)]
    fn boundary_suits(&self, len: usize) -> bool {
        let (entries, main) = (self.store.usage().entries, self.store.ring(Queue::Main));
        let filling = || self.store.live() + len > main.capacity() / 4 * 3;
        self.boundary.target == 0
            && entries < self.boundary.full_at
            && len <= main.capacity() / 2
            && !(entries < self.boundary.sparse_below && filling() && !self.store.lends())
    }

    /// Sees that `new` is within the limits, that the index can take one more entry, and that main is large
    /// enough. All but a full index comes on slowly, so it is looked into only now and then.
    #[inline(always)]
    pub(super) fn maintain(&mut self, new: &NewRecord, cx: &mut Context) {
        match self.boundary.calm.checked_sub(new.len()) {
            Some(calm) if self.store.usage().entries < self.boundary.full_at => {
                self.boundary.calm = calm
            }
            _ => self.maintain_now(new, cx),
        }
    }

    #[inline(never)]
    fn maintain_now(&mut self, new: &NewRecord, cx: &mut Context) {
        self.honour_limits(Usage::one(new.payload()), cx);
        self.consider_huge_pages();
        self.boundary.reached = self.reached() as u32;
        if self.boundary_suits(new.len()) {
            let calm = (self.store.ring(Queue::Main).capacity() / CALM_PART)
                .min(self.store.layout().step());
            (self.boundary.overdue, self.boundary.calm) =
                (0, calm * usize::from(!self.limits.any()));
        } else {
            self.boundary.calm = 0;
            self.review_boundary(Usage::one(new.payload()), new.len(), cx);
        }
    }

    #[inline]
    fn reached(&self) -> usize {
        let main = self.store.ring(Queue::Main);
        (main.reach().max(self.boundary.reached as usize)).min(main.capacity())
    }

    /// About the bytes that it has and has not written since it was new or cleared.
    pub fn untouched(&self) -> usize {
        let [probation, main] = Queue::BOTH.map(|queue| self.store.ring(queue));
        match self.reached() {
            0 if self.is_empty() => self.store.layout().memory(),
            0 => main.capacity() + probation.capacity() - probation.reach(),
            reached => main.capacity() - reached,
        }
    }

    #[inline]
    fn consider_huge_pages(&mut self) {
        if self.store.live() > self.boundary.huge_at as usize && !self.store.want_huge_page() {
            self.boundary.huge_at = u32::MAX;
        }
    }

    fn review_boundary(&mut self, usage: Usage, len: usize, cx: &mut Context) {
        let layout = self.store.layout();
        // Only a record far longer than a step can be in the index's way, so it pays for the whole move.
        let most = self.most_buckets(layout, len);
        let is_required = layout.buckets > most;
        self.boundary.target = self.boundary.target.min(most.max(layout.buckets) as u32);
        if is_required {
            self.move_boundary(usize::MAX, cx);
        }
        if self.boundary.target == 0 {
            self.aim_boundary(usage, len);
        }
        // One that has used up its grace pays for the rest of the move too, or entries would go for no need.
        let is_late = self.boundary.target > 0 && self.store.usage().entries >= self.most_entries();
        let work = if is_required || is_late {
            usize::MAX
        } else {
            layout.work()
        };
        self.move_boundary(work, cx);
        while self.store.usage().entries >= self.most_entries() {
            self.evict_next(Measure::Entries, cx);
        }
    }

    pub(super) fn most_entries(&self) -> usize {
        let homes = self.store.index().homes();
        self.boundary.full_at + (GROUP + homes / GRACE) * usize::from(self.boundary.target > 0)
    }

    fn aim_boundary(&mut self, usage: Usage, len: usize) {
        let (present, entries) = (self.store.layout(), self.store.usage().entries);
        let ideal = present.with_buckets(self.buckets_for(present, usage, len));
        let waste = present.index_bytes().saturating_sub(ideal.index_bytes());
        let overdue = self.boundary.overdue.saturating_add(len);
        self.boundary.overdue = overdue * usize::from(waste > tolerance(present));
        let shrink = waste > present.len / URGENT_WASTE || self.boundary.overdue > present.len;
        let grow = entries >= self.boundary.full_at && ideal.buckets > present.buckets;
        if shrink || grow || present.buckets > self.most_buckets(present, len) {
            self.boundary.target = ideal.buckets as u32;
        }
    }

    /// Takes steps towards the target, until it is reached or about `work` has been done.
    pub(super) fn move_boundary(&mut self, mut work: usize, cx: &mut Context) {
        while self.boundary.target > 0 && work > 0 {
            work = work.saturating_sub(self.step_boundary(cx));
        }
    }

    /// Gives the work that it has done.
    fn step_boundary(&mut self, cx: &mut Context) -> usize {
        let (layout, homes) = (self.store.layout(), self.store.index().homes());
        let mut target = self.boundary.target as usize;
        if self.store.index().is_rehashing() {
            return ENTRY_WORK / 2 + ENTRY_WORK * self.rehash_next(cx);
        }
        // Main may have lent pages meanwhile.
        target = target.min(self.most_buckets(layout, 0).max(layout.buckets));
        if target > layout.buckets || (target < layout.buckets && target == homes) {
            let reach = layout.extras.buckets_in(layout.step()).max(GROUP);
            let next = target.clamp(layout.buckets.saturating_sub(reach), layout.buckets + reach);
            let next = layout.with_buckets(next);
            self.evict_to_fit(next, CHANCES, cx);
            let has_moved = self.reshape(next, cx);
            let change = next.index_bytes().abs_diff(layout.index_bytes());
            return if has_moved { change } else { layout.step() };
        } else if target == homes {
            self.boundary.target = 0;
        } else if self.store.usage().entries > Index::max_entries(target) {
            self.evict_next(Measure::Entries, cx);
            return ENTRY_WORK;
        } else {
            self.store.begin_rehash(target);
            self.boundary = Boundary {
                huge_at: self.boundary.huge_at,
                target: target as u32,
                ..Boundary::new(layout.with_buckets(target))
            };
        }
        0
    }

    /// Gives the entries that it has looked at.
    fn rehash_next(&mut self, cx: &mut Context) -> usize {
        let outcome = self.store.rehash_next(&mut |index, from, to| {
            if let Some(policy) = self.policy.slots() {
                policy.on_move(index, from, to);
            }
        });
        if let Err(crowded_out) = outcome {
            self.discard(self.store.place(crowded_out), RemovalCause::Evicted, cx);
        } else if !self.store.index().is_rehashing() {
            self.policy.on_resize(self.store.index());
        }
        outcome.unwrap_or(1)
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

    /// Takes on `layout`, whose rings hold the live records, unless main's dead ones must first be
    /// gathered for longer than one call may take.
    pub(super) fn reshape(&mut self, layout: Layout, cx: &mut Context) -> bool {
        let is_clear = self.clear_way_for(layout, cx);
        if is_clear {
            self.store.shift_to(layout);
        }
        is_clear
    }

    /// The free bytes that a ring needs beyond what it loses, to move its end and no more. Records cannot
    /// be split, so up to one is wasted at each end, and one may lie across the new end.
    pub(super) fn leeway(&self, layout: Layout) -> usize {
        3 * (self.largest_inline + MAX_OVERHEAD).min(layout.step() / 8)
            * usize::from(layout.is_long())
    }

    /// Moves to `region`, which is zeroed, and lends `lent` bytes of it. Evicts the entries that
    /// `must_go`, and what else will not fit.
    pub fn resize(
        &mut self,
        (region, whole): (Region, Layout),
        lent: usize,
        must_go: Option<impl Fn(Record) -> bool>,
        cx: &mut Context,
    ) {
        if must_go.is_some() || self.store.has_deadlines() {
            let goes = |record: Record| must_go.as_ref().is_some_and(|goes| goes(record));
            self.sweep(RemovalCause::Evicted, cx, goes);
        }
        self.move_boundary(usize::MAX, cx);
        if let AnyPolicy::Queues(policy) = &mut self.policy {
            policy.resizing = true;
        }
        let present = self.store.layout();
        let excess =
            (self.store.ring(Queue::Probation).live()).saturating_sub(whole.full_probation);
        if excess > 0 && present.lent > 0 {
            // What probation can no longer hold goes to main before the move.
            self.grow(
                Queue::Main,
                (excess + 2 * self.largest_inline).next_multiple_of(present.page),
            );
        }
        let needed = Index::buckets_for(self.store.usage().entries);
        let probation = (present.span(Queue::Probation).len()).next_multiple_of(whole.unit());
        let layout = whole.lending(lent, probation).with_buckets(needed);

        // An empty segment has no entries to size an index by.
        let ideal = (!self.is_empty()).then(|| self.buckets_for(layout, Usage::default(), 0));
        let mut layout = layout.with_buckets(ideal.unwrap_or(needed));
        // A roomier index is not worth an eviction, when the present one would cost none.
        if layout.memory() >= present.memory() && !self.fits_in(layout) {
            layout.buckets = present.buckets.min(self.most_buckets(layout, 0));
        }
        // This is work on the whole segment already, so every entry gets its chances.
        while self.store.usage().entries > Index::max_entries(layout.buckets) {
            self.evict_next(Measure::Entries, cx);
        }
        self.evict_to_fit(layout, MOST_LAPS * self.store.usage().entries, cx);
        self.boundary.target = layout.buckets.min(present.buckets) as u32;
        self.move_boundary(usize::MAX, cx);
        let moved = layout.with_buckets(self.store.layout().buckets);
        self.store.move_to(region, moved);
        self.policy.on_resize(self.store.index());
        self.boundary = Boundary::new(moved);
        self.boundary.target = layout.buckets as u32;
        // Later inserts finish the growth of a large index.
        self.move_boundary(layout.work(), cx);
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
        let is_losing = layout.span(queue).len() < self.store.ring(queue).capacity();
        let leeway = self.leeway(layout) * usize::from(is_losing && live > layout.step());
        live + leeway > usable || (is_alone && usage.payload.min(live) + MAX_OVERHEAD > usable)
    }

    /// Evicts until the rings of `layout` hold the live records.
    fn evict_to_fit(&mut self, layout: Layout, mut chances: usize, cx: &mut Context) {
        for (queue, goal) in [
            (Queue::Probation, Goal::Room(0)),
            (Queue::Main, Goal::Victim),
        ] {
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
                    chances = chances_after(chances, self.store.record(victim.at).weight());
                    self.discard(victim, RemovalCause::Evicted, cx);
                }
            }
        }
    }
}
