//! The budgets, and keeping them and the census in step with the segments.

use std::collections::TryReserveError;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::plan::{Plan, Planner};
use crate::memory::{Budget, Heap};
use crate::policy::Measure;
use crate::shard::{Census, Shard, ShardState, Shards};
use crate::sync::Mutex;

/// All segments' batches of a limit together are one part in this many of it. Each keeps at most
/// two unused, so nothing is evicted until 99% is reached.
const BATCH_PART: usize = 200;

/// Aligned, so that a change here takes no line from the readers of the cache's settings.
#[derive(Default)]
#[repr(align(64))]
struct LimitBudgets([Budget; 2]);

pub struct Ledger {
    /// A smaller entry concerns only its segment. Zero once segments share anything.
    direct_below: AtomicUsize,
    /// These three are the present plan's. They hold while any segment is locked.
    max_entry: AtomicUsize,
    capacity: AtomicUsize,
    page: AtomicUsize,
    /// Whether there has been a large entry.
    uses_heap: AtomicBool,
    /// Whether nothing has been evicted since the cache was empty.
    pub(super) is_filling: AtomicBool,
    pub(super) heap: Heap,
    pub(super) census: Census,
    /// What no segment has of each limit that they share.
    limits: LimitBudgets,
    pub planner: Planner,
    /// Held throughout a resize, and taken before any other lock.
    pub(super) plan: Mutex<Plan>,
}

impl Ledger {
    /// For segments that have all the memory of `plan`, and none of any limit that they share.
    pub fn new(planner: Planner, plan: Plan) -> Result<Self, TryReserveError> {
        let ledger = Self {
            direct_below: AtomicUsize::new(planner.sizing.largest_inline + 1),
            max_entry: AtomicUsize::new(0),
            capacity: AtomicUsize::new(0),
            page: AtomicUsize::new(0),
            uses_heap: AtomicBool::new(false),
            is_filling: AtomicBool::new(true),
            heap: Heap::default(),
            census: Census::new(planner.segments)?,
            limits: Default::default(),
            planner,
            plan: Mutex::new(plan),
        };
        for (measure, budget) in ledger.shared_limits() {
            budget.give(measure.of(planner.limits()));
            ledger.direct_below.store(0, Relaxed);
        }
        ledger.accept(plan.max_entry, plan.page);
        ledger.set_capacity(plan.capacity);
        Ok(ledger)
    }

    /// From now on, takes entries of up to `max_entry`, and uses the heap if there is a `page`.
    pub(super) fn accept(&self, max_entry: usize, page: Option<usize>) {
        self.max_entry.store(max_entry, Relaxed);
        self.page.store(page.unwrap_or(0), Relaxed);
        let below = max_entry.min(self.planner.sizing.largest_inline) + 1;
        let _ =
            (self.direct_below).fetch_update(Relaxed, Relaxed, |old| (old > 0).then_some(below));
    }

    pub(super) fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity, Relaxed);
    }

    pub fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    #[inline]
    pub fn max_entry(&self) -> usize {
        self.max_entry.load(Relaxed)
    }

    /// The unit in which segments lend memory, unless they are too small to.
    #[inline]
    pub(super) fn page(&self) -> Option<usize> {
        Some(self.page.load(Relaxed)).filter(|&page| page > 0)
    }

    /// Whether an entry of `size` can be stored with no regard to any other segment.
    #[inline(always)]
    pub fn is_direct(&self, size: usize) -> bool {
        size < self.direct_below.load(Relaxed)
    }

    /// Whether an entry of `size` belongs in the heap.
    #[inline]
    pub fn is_large(&self, size: usize) -> bool {
        size > self.planner.sizing.largest_inline && self.page().is_some()
    }

    #[inline]
    pub(super) fn uses_heap(&self) -> bool {
        self.uses_heap.load(Acquire)
    }

    /// Has every segment report to the census from now on. Hold no lock.
    #[cold]
    pub(super) fn open_heap(&self, shards: &Shards, page: usize) {
        (self.heap).open(self.capacity(), self.planner.sizing.largest_inline, page);
        self.direct_below.store(0, Relaxed);
        for shard in shards.all() {
            let state = &mut *shard.lock.write();
            state.report.written += state.segment.store().weight();
            self.report(state);
        }
        // Last, so that no writer takes a segment that has yet to report for a full one.
        self.uses_heap.store(true, Release);
    }

    /// The limits that segments share.
    #[inline]
    pub(super) fn shared_limits(&self) -> impl Iterator<Item = (Measure, &Budget)> {
        let (limits, is_shared) = (self.planner.limits(), self.planner.segments > 1);
        let all = Measure::BOTH.into_iter().zip(&self.limits.0);
        all.filter(move |(measure, _)| is_shared && measure.of(limits) < usize::MAX)
    }

    /// How much of a limit a segment takes ahead of need, so that writers seldom touch its budget.
    #[inline]
    pub(super) fn batch(&self, measure: Measure) -> usize {
        measure.of(self.planner.limits()) / BATCH_PART / self.planner.segments
    }

    /// What must follow every change to a segment, before it is unlocked.
    #[inline(always)]
    pub fn settle(&self, shards: &Shards, state: &mut ShardState) {
        shards.follow(state);
        if !self.is_direct(0) && !std::mem::take(&mut state.report.was_quiet) {
            self.settle_shared(state);
        }
    }

    #[inline(never)]
    fn settle_shared(&self, state: &mut ShardState) {
        for (measure, _) in self.shared_limits() {
            let batch = if state.segment.is_empty() {
                0
            } else {
                self.batch(measure)
            };
            let used = measure.of(state.segment.store().usage());
            if measure.of(state.segment.limits.most) - used > 2 * batch {
                self.return_limit(state, measure, batch);
            }
        }
        if state.report.is_stale(state.segment.store()) {
            self.report(state);
        }
    }

    /// Gives back what a segment has of a limit beyond its use and `kept`.
    pub(super) fn return_limit(&self, state: &mut ShardState, measure: Measure, kept: usize) {
        let most = measure.of(state.segment.store().usage()) + kept;
        let old = std::mem::replace(measure.of_mut(&mut state.segment.limits.most), most);
        self.limits.0[measure as usize].give(old - most);
    }

    /// Tells the census all about a segment.
    #[inline(never)]
    pub(super) fn report(&self, state: &mut ShardState) {
        let (number, segment) = (state.number as usize, &mut state.segment);
        self.census.update(number, segment, &mut state.report);
        let has_spare = self.page().is_some_and(|page| segment.has_spare(page));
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
        if !self.is_direct(0) {
            self.report(state);
            self.settle_shared(state);
        }
        result
    }

    /// Gives the heap's idle pages back to the system, once the cache has been cleared.
    pub fn start_afresh(&self) {
        self.heap.shrink();
        self.is_filling.store(true, Relaxed);
    }

    /// Panics unless the segments, the heap and the budgets together have just what there is, or
    /// more by what callers hold, which is at most `held`.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, shards: &Shards, held: usize) {
        let sum = |part: &dyn Fn(&ShardState) -> usize| -> i64 {
            let parts = shards.all().iter().map(|shard| part(&shard.lock.read()));
            parts.sum::<usize>() as i64
        };
        for (measure, budget) in self.shared_limits() {
            let taken = sum(&|state| measure.of(state.segment.limits.most));
            assert_eq!(
                taken + budget.balance(),
                measure.of(self.planner.limits()) as i64
            );
            assert!(budget.balance() >= 0);
        }
        let plan = *self.plan.lock();
        let rings = sum(&|it| it.segment.store().layout().memory());
        let heap = self.heap.charged() as i64 + self.heap.budget().balance();
        let extra = rings + heap - plan.memory as i64;
        assert!((0..=held as i64).contains(&extra), "{extra} stray bytes");
        assert!(plan.memory <= plan.capacity);
    }
}
