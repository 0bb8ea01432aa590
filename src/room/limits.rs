//! `max_entries` and `max_payload`, where several segments share them.

use crate::memory::Budget;
use crate::policy::Measure;
use crate::segment::Segment;
use crate::store::{Key, NewRecord, Usage};

/// All segments' batches of a limit together are one part in this many of it. Each keeps at most
/// two unused, so nothing is evicted until 99% is reached.
const BATCH_PART: usize = 200;

/// The parts that the segments have and the budgets always add up to the whole. It is aligned, so
/// that a change here takes no line from the readers of the cache's settings.
#[repr(align(64))]
pub struct SharedLimits {
    budgets: [Budget; 2],
    /// `usize::MAX` for a limit that is not shared.
    whole: Usage,
    /// Those that share a limit, or else one.
    segments: usize,
}

/// What a segment can do about a limit that a new entry would pass.
pub enum Allowance {
    /// It has been given enough.
    Enough,
    /// It must evict its own entries.
    EvictOwn,
    /// Other segments must give up this much.
    Short(usize),
}

impl SharedLimits {
    /// For segments that have none of `whole` yet.
    pub fn new(whole: Usage, segments: usize) -> Self {
        let budgets = Default::default();
        let segments = if whole.entries.min(whole.payload) < usize::MAX {
            segments
        } else {
            1
        };
        let limits = Self {
            budgets,
            whole,
            segments,
        };
        (limits.iter()).for_each(|(measure, budget)| budget.give(measure.of(whole)));
        limits
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.segments > 1
    }

    /// The limits that are shared, each with what no segment has of it.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (Measure, &Budget)> {
        let all = Measure::BOTH.into_iter().zip(&self.budgets);
        let all = all.take(2 * usize::from(self.any()));
        all.filter(|(measure, _)| measure.of(self.whole) < usize::MAX)
    }

    /// How much a segment takes ahead of need, so that writers seldom touch the budget.
    #[inline]
    fn batch(&self, measure: Measure) -> usize {
        measure.of(self.whole) / BATCH_PART / self.segments
    }

    /// Gives a segment what it needs of a limit to store `new`, as far as the budget has it.
    #[inline(never)]
    pub fn allow(
        &self,
        segment: &mut Segment,
        measure: Measure,
        key: Key,
        new: &NewRecord,
    ) -> Allowance {
        let amount = |size| measure.of(Usage::one(size));
        let (store, extra) = (segment.store(), amount(new.payload()));
        let old = store.find(key).map_or(0, |(_, old)| amount(old.payload()));
        let wanted = measure.of(store.usage()) - old + extra;
        let (limits, budget) = (&mut segment.limits, &self.budgets[measure as usize]);
        let short = wanted.saturating_sub(measure.of(limits.most));
        if short > 0
            && let Some(grant) = budget.try_take(1, short + self.batch(measure))
        {
            *measure.of_mut(&mut limits.most) += grant.spend_all();
        }
        let most = measure.of(limits.most);
        // Above its share, a segment evicts for itself. A large entry would take too many for that.
        let is_over = wanted > limits.batch_floor(measure.of(limits.share));
        if wanted <= most {
            Allowance::Enough
        } else if is_over && extra <= most && !(new.is_large() && measure == Measure::Bytes) {
            Allowance::EvictOwn
        } else {
            Allowance::Short(wanted - most)
        }
    }

    /// Takes back what a segment has to spare, if that is more than two batches.
    #[inline]
    pub fn take_surplus(&self, segment: &mut Segment) {
        if self.any() {
            self.take_shared_surplus(segment);
        }
    }

    fn take_shared_surplus(&self, segment: &mut Segment) {
        for (measure, _) in self.iter() {
            let batch = self.batch(measure) * usize::from(!segment.is_empty());
            if measure.of(segment.limits.most) - measure.of(segment.store().usage()) > 2 * batch {
                self.take_back(segment, measure, batch);
            }
        }
    }

    /// Takes back what a segment has of a limit beyond its use and `kept`.
    pub fn take_back(&self, segment: &mut Segment, measure: Measure, kept: usize) {
        let most = measure.of(segment.store().usage()) + kept;
        let old = std::mem::replace(measure.of_mut(&mut segment.limits.most), most);
        self.budgets[measure as usize].give(old - most);
    }
}
