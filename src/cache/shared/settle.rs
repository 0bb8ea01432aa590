//! Keeping the ledger in step with the segments.

use std::sync::atomic::Ordering::Relaxed;

use super::class::Class;
use super::ledger::Resource;
use super::shard::ShardState;
use super::state::Shared;
use crate::policy::Measure;
use crate::segment::{Context, Shape};

/// All segments' batches of a limit together are one part in this many of it. Each keeps at most
/// two unused, so nothing is evicted until 99% is reached.
const BATCH_PART: usize = 200;

impl Shared {
    /// What one segment of `class` should have.
    #[inline]
    pub(super) fn target(&self, resource: Resource, class: Class) -> usize {
        self.ledger.target(resource, class) / self.planner.segments(class)
    }

    /// The limits that segments share.
    #[inline]
    pub(super) fn shared_limits(&self) -> impl Iterator<Item = Measure> {
        let (limits, is_shared) = (self.planner.whole_limits(), self.shards.len() > 1);
        let measures = Measure::BOTH.into_iter();
        measures.filter(move |measure| is_shared && measure.of(limits) < usize::MAX)
    }

    #[inline]
    pub(super) fn batch(&self, measure: Measure, class: Class) -> usize {
        let each_class = measure.of(self.planner.whole_limits()) / BATCH_PART / Class::ALL.len();
        each_class / self.planner.segments(class)
    }

    /// Returns the limits that a segment has no use for, and tells the ledger of its spare memory.
    #[inline(never)]
    fn settle(&self, state: &mut ShardState) {
        for measure in self.shared_limits() {
            let used = measure.of(state.segment.store().usage());
            let batch = self.batch(measure, state.id.class);
            if measure.of(state.segment.limits.most) - used > 2 * batch {
                self.lower_limit(state, measure, used + batch);
            }
        }
        if self.away.get().is_some() {
            let (old, new) = (state.spare as usize, state.segment.spare());
            // Coarsely, so that writers seldom share a line.
            if old.abs_diff(new) > state.segment.memory() / 32 || (new == 0 && old > 0) {
                self.publish_spare(state, new);
            }
        }
    }

    pub(super) fn publish_spare(&self, state: &mut ShardState, spare: usize) {
        self.ledger
            .record_spare(state.id.class, state.spare as usize, spare);
        state.spare = spare as u32;
    }

    pub(super) fn lower_limit(&self, state: &mut ShardState, measure: Measure, to: usize) {
        let old = std::mem::replace(measure.of_mut(&mut state.segment.limits.most), to);
        self.ledger
            .account(Resource::Limit(measure))
            .record(state.id.class, old, to);
    }

    pub(super) fn set_shape(&self, state: &mut ShardState, shape: Shape, cx: &mut Context) {
        let old = state.segment.shape().footprint();
        state.segment.set_shape(shape, cx);
        self.ledger
            .memory()
            .record(state.id.class, old, shape.footprint());
    }

    /// What must follow every change to a segment, before it is unlocked.
    #[inline(always)]
    pub(super) fn after_write(&self, state: &mut ShardState) {
        let mut hints = &self.hints[..];
        if self.direct_below.load(Relaxed) == 0 {
            self.settle(state);
            hints = self.hints_of(state.id.class);
        }
        let hint = &hints[state.id.number as usize];
        hint.follow(&state.segment);
        hint.follow_deadlines(&state.segment);
    }
}

#[cfg(any(test, fuzzing))]
impl Shared {
    /// Panics unless the segments and the pools together have just what there is.
    pub fn check_ledger(&self) {
        let limits = self.shared_limits().map(Resource::Limit);
        for resource in limits.chain([Resource::Memory]) {
            let (account, mut all) = (self.ledger.account(resource), 0);
            for class in Class::ALL {
                let (mut held, mut spare) = (0, 0);
                for state in self.shards_of(class).iter().map(|shard| shard.lock.read()) {
                    spare += state.spare as usize;
                    held += match resource {
                        Resource::Memory => state.segment.shape().footprint(),
                        Resource::Limit(measure) => measure.of(state.segment.limits.most),
                    };
                }
                assert_eq!(
                    (held, spare),
                    (account.held_by(class), self.ledger.spare(class))
                );
                all += held;
            }
            assert_eq!(all + account.pool(), account.total(), "{resource:?}");
        }
        assert!(self.ledger.memory().total() <= self.capacity.load(Relaxed));
    }
}
