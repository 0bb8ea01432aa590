//! Getting a locked segment what an entry needs, as far as that takes no waiting.

use super::limits::Allowance;
use super::state::Room;
use crate::policy::Measure;
use crate::segment::Fullness;
use crate::shard::{Shard, ShardState};
use crate::store::{Key, NewRecord, Queue, Usage};

/// What other segments must give up before an entry is stored.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// So many bytes for a ring, which can evict its own entries if they are not to be had.
    Ring(Queue, usize, Priority),
    /// So much of a limit.
    Limit(Measure, usize),
}

/// Which memory a full ring has a right to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// That which no entry is using.
    Spare,
    /// Also that of entries which should go before its own.
    Victims,
}

impl Room {
    /// Whether a segment may store a small entry of `size` with no further check: it has lately
    /// been found to have its fair share, and no memory has come free. A full cache always has a few loose
    /// pages, so there only a surplus in the heap counts.
    #[inline(always)]
    pub fn needs_nothing(&self, state: &mut ShardState, size: usize) -> bool {
        let has_unused = |is_full: bool| {
            let has_page = self.heap.budget().balance() >= self.bounds.page().unwrap_or(0) as i64;
            self.heap.has_surplus() || (!is_full && (has_page | self.census.any_has_spare()))
        };
        self.bounds.is_local(size)
            || (state.report.count_write(size)
                && size <= self.bounds.max_entry().min(self.bounds.largest_inline())
                && !self.limits.any()
                && !(state.segment.store().lends()
                    && has_unused(state.segment.fullness == Fullness::Full)))
    }

    /// The limits that a lone segment is to keep to as it stores an entry of `size`, if it evicts in
    /// batches. They are decided first, since making room in memory may take it just under a limit.
    pub fn batch_limits(&self, shard: &Shard, key: Key, size: usize) -> Option<Usage> {
        let is_batched = self.planner.segments == 1 && self.planner.options.evict_to < 1.0;
        let segment = &is_batched.then(|| shard.lock.read())?.segment;
        let (mut wanted, mut most) = (
            segment.store().usage() + Usage::one(size),
            segment.limits.most,
        );
        if let Some((_, old)) = segment.store().find(key) {
            wanted -= Usage::one(old.payload());
        }
        for measure in Measure::BOTH {
            if measure.of(wanted) > measure.of(most) {
                *measure.of_mut(&mut most) = segment.limits.floor(measure);
            }
        }
        Some(most)
    }

    /// Sees that a segment may store `new`. A need of memory for its rings is given only if it
    /// `may_wait`.
    #[inline]
    pub fn reserve(
        &self,
        state: &mut ShardState,
        key: Key,
        new: &NewRecord,
        may_wait: bool,
    ) -> Result<(), Need> {
        if self.uses_heap() {
            state.segment.fullness = self.fullness();
            match self.reserve_rings(state, new.len()) {
                Err(need) if may_wait => return Err(need),
                _ => {}
            }
        }
        match self.limits.any() {
            true => self.reserve_limits(state, key, new),
            false => Ok(()),
        }
    }

    #[inline(never)]
    fn reserve_limits(
        &self,
        state: &mut ShardState,
        key: Key,
        new: &NewRecord,
    ) -> Result<(), Need> {
        for (measure, _) in self.limits.iter() {
            let segment = &mut state.segment;
            let wanted = measure.of(segment.store().usage() + Usage::one(new.payload()));
            if wanted > measure.of(segment.limits.most) {
                match self.limits.allow(segment, measure, key, new) {
                    Allowance::Enough => {}
                    Allowance::EvictOwn => self.census.set_filling(false),
                    Allowance::Short(amount) => {
                        self.census.set_filling(false);
                        return Err(Need::Limit(measure, amount));
                    }
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn fullness(&self) -> Fullness {
        let [probation, main] = Queue::BOTH.map(|queue| self.census.held(queue, Measure::Bytes));
        // The last to arrive before the cache is full are left to fill probation.
        match (self.census.is_filling(), self.bounds.capacity()) {
            (true, capacity) if main < capacity / 6 * 5 => Fullness::Filling,
            (false, _) if self.heap.has_surplus() => Fullness::Roomy,
            (false, capacity) if probation + main > capacity / 10 * 7 => Fullness::Full,
            _ => Fullness::Roomy,
        }
    }

    /// The queue that the cache's next victim should come from.
    #[inline]
    pub(super) fn victim_queue(&self, measure: Measure) -> Queue {
        // An entry that is over the share by itself gets its chance to be read all the same.
        let has_several = self.census.held(Queue::Probation, Measure::Entries) > 1;
        match has_several && self.probation_exceeds(measure, 100) {
            true => Queue::Probation,
            false => Queue::Main,
        }
    }

    /// Whether probation has more than `percent` of its share of all that the cache holds.
    #[inline]
    fn probation_exceeds(&self, measure: Measure, percent: u64) -> bool {
        let [probation, main] = Queue::BOTH.map(|queue| self.census.held(queue, measure) as u64);
        let share = self.planner.requirements.probation as u64;
        probation * 100 * 100 > (probation + main) * share * percent
    }

    /// Grows the rings that a record of `len` would make evict, if the budget has the memory.
    #[inline]
    pub fn reserve_rings(&self, state: &mut ShardState, len: usize) -> Result<(), Need> {
        if state.segment.store().lends() {
            for queue in Queue::BOTH {
                if state.segment.is_cramped(queue, len) {
                    self.reserve_ring(state, queue, len)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn reserve_ring(&self, state: &mut ShardState, queue: Queue, len: usize) -> Result<(), Need> {
        let Some(page) = self.bounds.page() else {
            return Ok(());
        };
        if self.heap.budget().balance() >= page as i64 && self.grow_ring(state, queue, len, page) {
            return Ok(());
        }
        // A fifth either way, so that a share which wanders about its mark moves no memory.
        let is_under_share = match queue {
            Queue::Probation => !self.probation_exceeds(Measure::Bytes, 80),
            Queue::Main => self.probation_exceeds(Measure::Bytes, 120),
        };
        let priority = if is_under_share
            || state.segment.is_stunted(queue, len)
            || self.is_hurried(state, queue)
        {
            Priority::Victims
        } else if self.census.any_has_spare() || self.heap.has_surplus() {
            Priority::Spare
        } else {
            self.census.set_filling(false);
            return Ok(());
        };
        Err(Need::Ring(
            queue,
            state.segment.growth(queue, page),
            priority,
        ))
    }

    /// Whether `queue` is losing entries that are in use, or clearly sooner than another segment's.
    #[inline]
    fn is_hurried(&self, state: &mut ShardState, queue: Queue) -> bool {
        if state.segment.take_reprieve() {
            return true;
        } else if std::mem::replace(&mut state.report.has_compared[queue as usize], true) {
            return false;
        }
        // The count stands in for chance, so that the rival is seldom the same twice.
        let rival = (self.census).oldest(queue, None, state.segment.counts.inserts.0 as usize, 1);
        rival.is_some_and(|rival| {
            self.census
                .is_clearly_older(rival, state.number as usize, queue)
        })
    }

    /// Says whether the budget had enough for a record of `len`.
    #[inline(never)]
    fn grow_ring(&self, state: &mut ShardState, queue: Queue, len: usize, page: usize) -> bool {
        let budget = self.heap.budget();
        while state.segment.is_cramped(queue, len) {
            let Some(mut grant) = budget.try_take(page, state.segment.growth(queue, page)) else {
                return false;
            };
            let taken = state.segment.grow(queue, grant.amount() / page * page);
            grant.spend(taken);
        }
        true
    }
}
