//! The parts of the shared room, and keeping them in step with the segments.

use std::collections::TryReserveError;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::bounds::Bounds;
use super::limits::SharedLimits;
use super::plan::{Plan, Planner};
use crate::memory::Heap;
use crate::policy::Policy;
use crate::segment::Fullness;
use crate::shard::{Census, Shard, ShardState, Shards};
use crate::store::{Queue, Usage};
use crate::sync::Mutex;

/// The memory of the segments, that of the heap and the heap's budget add up to that of the plan.
pub struct Room {
    pub(super) bounds: Bounds,
    /// Whether there has been a large entry since the cache was last cleared.
    uses_heap: AtomicBool,
    pub(super) heap: Heap,
    pub(super) census: Census,
    pub(super) limits: SharedLimits,
    pub(super) planner: Planner,
    /// Held throughout a resize, and while the heap opens or closes. Taken before any segment's lock.
    pub(super) plan: Mutex<Plan>,
}

impl Room {
    /// For segments that have all the memory of `plan`, and none of any limit that they share.
    pub fn new(planner: Planner, plan: Plan) -> Result<Self, TryReserveError> {
        let bounds = Bounds::new(planner.options.largest_inline);
        let limits = SharedLimits::new(planner.limits(), planner.segments);
        bounds.set(plan.capacity, plan.max_entry, plan.page);
        bounds.set_shared(limits.any());
        let heap = Heap::new(planner.options.pages);
        heap.set_capacity(plan.capacity);
        Ok(Self {
            bounds,
            uses_heap: AtomicBool::new(false),
            heap,
            census: Census::new(planner.segments)?,
            limits,
            planner,
            plan: Mutex::new(plan),
        })
    }

    #[inline(always)]
    pub fn bounds(&self) -> &Bounds {
        &self.bounds
    }

    pub fn policy(&self) -> Policy {
        self.planner.policy
    }

    /// The limits of the whole cache, with `usize::MAX` for none.
    pub fn limits(&self) -> Usage {
        self.planner.limits()
    }

    #[inline]
    pub(super) fn uses_heap(&self) -> bool {
        self.uses_heap.load(Acquire)
    }

    /// Whether a writer could get memory that no entry is using, by more than a look at the heap's gaps.
    #[inline]
    pub(super) fn has_unused(&self) -> bool {
        self.census.any_has_spare() || self.heap.is_wasteful()
    }

    /// Sees that every segment reports to the census, as the heap needs. Hold no segment's lock.
    #[inline]
    pub fn use_heap(&self, shards: &Shards) {
        if !self.uses_heap() {
            self.open_heap(shards);
        }
    }

    #[cold]
    fn open_heap(&self, shards: &Shards) {
        let plan = self.plan.lock();
        let Some(page) = plan.page.filter(|_| !self.uses_heap()) else {
            return;
        };
        self.heap.open(plan.capacity, page);
        self.bounds.set_shared(true);
        for shard in shards.all() {
            let state = &mut *shard.lock.write();
            state.report.count_write(state.segment.store().weight());
            self.report(state, true);
        }
        // Last, so that no writer takes a segment that has yet to report for a full one.
        self.uses_heap.store(true, Release);
    }

    /// Gives each segment its whole part again, and says whether it could. A writer that stores a large
    /// entry behind it sees that it has begun, and opens the heap again.
    fn close_heap(&self, shards: &Shards) -> bool {
        let _plan = self.plan.lock();
        self.uses_heap.store(false, Release);
        self.bounds.set_shared(self.limits.any());
        shards.all().iter().all(|shard| {
            self.visit(shards, shard, |ShardState { segment, .. }| {
                let lent = segment.store().layout().lent;
                segment.fullness = Fullness::Roomy;
                (self.heap.budget().try_take(lent, lent)).is_some_and(|mut grant| {
                    grant.spend(segment.grow(Queue::Probation, lent));
                    segment.store().large_entries() == 0
                })
            })
        })
    }

    /// Tells other threads what has changed in a segment. Every write does so before it unlocks.
    #[inline(always)]
    pub fn publish(&self, shards: &Shards, state: &mut ShardState) {
        shards.follow(state);
        if self.bounds.is_shared()
            && (self.limits.any() || state.report.is_stale(state.segment.store()))
        {
            self.publish_shared(state);
        }
    }

    #[inline(never)]
    fn publish_shared(&self, state: &mut ShardState) {
        self.limits.take_surplus(&mut state.segment);
        if state.report.is_stale(state.segment.store()) {
            self.report(state, false);
        }
    }

    /// Like [`publish`](Self::publish), after a visit that has judged some entries and may have evicted none.
    pub(super) fn publish_visit(&self, shards: &Shards, state: &mut ShardState) {
        shards.follow(state);
        self.limits.take_surplus(&mut state.segment);
        self.report(state, false);
    }

    /// Tells the census about a segment. What it can spare changes only with its records, or its `layout`.
    fn report(&self, state: &mut ShardState, has_new_layout: bool) {
        let (number, segment) = (state.number as usize, &mut state.segment);
        self.census.update(number, segment, &mut state.report);
        state.report.has_compared = [false; 2];
        let (page, live) = (self.bounds.page(), segment.store().live() as u32);
        if has_new_layout
            || live == 0
            || state.report.live.abs_diff(live) as usize > page.unwrap_or(0) / 4
        {
            state.report.live = live;
            (self.census).set_has_spare(number, page.is_some_and(|page| segment.has_spare(page)));
        }
    }

    /// Changes a shard's layout, or takes entries out for another's sake. No key may be written that way.
    pub(super) fn visit<R>(
        &self,
        shards: &Shards,
        shard: &Shard,
        change: impl FnOnce(&mut ShardState) -> R,
    ) -> R {
        let state = &mut *shard.lock.write();
        let result = change(state);
        shards.follow(state);
        if self.bounds.is_shared() {
            self.limits.take_surplus(&mut state.segment);
            self.report(state, true);
        }
        result
    }

    /// The part of the capacity that is not free in the budget.
    pub fn taken(&self) -> usize {
        (self.bounds.capacity()).saturating_sub(self.heap.budget().balance().max(0) as usize)
    }

    pub fn held(&self) -> usize {
        self.heap.held()
    }

    /// Gives the heap's idle pages back to the system and the segments, once the cache has been cleared.
    pub fn start_afresh(&self, shards: &Shards) {
        self.heap.release(usize::MAX, true);
        self.census.set_filling(true);
        if self.uses_heap() && !self.close_heap(shards) {
            self.open_heap(shards);
        }
    }

    /// Panics unless the segments, the heap and the budgets together have just what there is, beside
    /// what callers hold, which is at most `held`.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, shards: &Shards, held: usize) {
        let sum = |part: &dyn Fn(&ShardState) -> usize| -> i64 {
            let parts = shards.all().iter().map(|shard| part(&shard.lock.read()));
            parts.sum::<usize>() as i64
        };
        for (measure, budget) in self.limits.iter() {
            let taken = sum(&|state| measure.of(state.segment.limits.most));
            let (free, whole) = (budget.balance(), measure.of(self.limits()) as i64);
            assert!(free >= 0 && taken + free == whole);
        }
        let plan = *self.plan.lock();
        let rings = sum(&|it| it.segment.store().layout().memory());
        let (charged, exempt) = self.heap.check();
        assert_eq!(
            rings + charged as i64 + self.heap.budget().balance(),
            plan.memory as i64
        );
        assert!(exempt <= held, "{exempt} bytes are taken for callers'");
        assert!(plan.memory <= plan.capacity);
    }
}
