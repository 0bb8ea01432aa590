//! The parts of the shared room, and keeping them in step with the segments.

use std::collections::TryReserveError;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::bounds::Bounds;
use super::limits::SharedLimits;
use super::plan::{Plan, Planner};
use crate::memory::Heap;
use crate::policy::Policy;
use crate::shard::{Census, Shard, ShardState, Shards};
use crate::store::Usage;
use crate::sync::Mutex;

/// The memory of the segments, that of the heap and the heap's budget add up to that of the plan.
pub struct Room {
    pub(super) bounds: Bounds,
    /// Whether there has been a large entry.
    uses_heap: AtomicBool,
    /// The calls under way that have made a claim on memory.
    pub(super) claimants: AtomicU32,
    pub(super) heap: Heap,
    pub(super) census: Census,
    pub(super) limits: SharedLimits,
    pub(super) planner: Planner,
    /// Held throughout a resize, and taken before any other lock.
    pub(super) plan: Mutex<Plan>,
}

impl Room {
    /// For segments that have all the memory of `plan`, and none of any limit that they share.
    pub fn new(planner: Planner, plan: Plan) -> Result<Self, TryReserveError> {
        let bounds = Bounds::new(planner.options.largest_inline);
        let limits = SharedLimits::new(planner.limits(), planner.segments);
        bounds.set(plan.capacity, plan.max_entry, plan.page);
        limits.iter().for_each(|_| bounds.begin_sharing());
        Ok(Self {
            bounds,
            uses_heap: AtomicBool::new(false),
            claimants: AtomicU32::new(0),
            heap: Heap::default(),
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

    /// Has every segment report to the census from now on. Hold no lock.
    #[cold]
    pub(super) fn open_heap(&self, shards: &Shards, page: usize) {
        (self.heap).open(self.bounds.capacity(), self.bounds.largest_inline(), page);
        self.bounds.begin_sharing();
        for shard in shards.all() {
            let state = &mut *shard.lock.write();
            state.report.written += state.segment.store().weight();
            self.report(state);
        }
        // Last, so that no writer takes a segment that has yet to report for a full one.
        self.uses_heap.store(true, Release);
    }

    /// Tells other threads what has changed in a segment. Every write does so before it unlocks.
    #[inline(always)]
    pub fn publish(&self, shards: &Shards, state: &mut ShardState) {
        shards.follow(state);
        if self.bounds.is_shared() && !std::mem::take(&mut state.report.was_quiet) {
            self.publish_shared(state);
        }
    }

    #[inline(never)]
    fn publish_shared(&self, state: &mut ShardState) {
        self.limits.take_surplus(&mut state.segment);
        if state.report.is_stale(state.segment.store()) {
            self.report(state);
        }
    }

    /// Tells the census all about a segment.
    #[inline(never)]
    fn report(&self, state: &mut ShardState) {
        let (number, segment) = (state.number as usize, &mut state.segment);
        self.census.update(number, segment, &mut state.report);
        let has_spare = self
            .bounds
            .page()
            .is_some_and(|page| segment.has_spare(page));
        self.census.set_has_spare(number, has_spare);
        state.report.has_compared = [false; 2];
    }

    /// Changes a shard for another's sake. No key may be written that way.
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
            self.report(state);
            self.publish_shared(state);
        }
        result
    }

    /// Gives the heap's idle pages back to the system, once the cache has been cleared.
    pub fn start_afresh(&self) {
        self.heap.shrink();
        self.census.set_filling(true);
    }

    /// Panics unless the segments, the heap and the budgets together have just what there is, or
    /// more by what callers hold, which is at most `held`.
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
        let heap = self.heap.charged() as i64 + self.heap.budget().balance();
        let extra = rings + heap - plan.memory as i64;
        assert!((0..=held as i64).contains(&extra), "{extra} stray bytes");
        assert!(plan.memory <= plan.capacity);
    }
}
