//! Getting a locked segment what an entry needs, as far as that takes no waiting.

use std::sync::atomic::Ordering::Relaxed;

use super::ledger::Ledger;
use crate::memory::Budget;
use crate::policy::Measure;
use crate::segment::Fullness;
use crate::shard::ShardState;
use crate::store::{Key, NewRecord, Queue, Usage};

/// What other segments must give up before an entry is stored.
#[derive(Clone, Copy, Debug)]
pub enum Lack {
    /// So many bytes for a ring, which can evict its own entries if they are not to be had.
    Ring(Queue, usize, Claim),
    /// So much of a limit.
    Limit(Measure, usize),
}

/// Which memory a full ring has a right to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// That which no entry is using.
    Spare,
    /// Also that of entries which should go before its own.
    Victims,
}

impl Ledger {
    /// Whether a segment may store a small entry of `size` with no more ado: it has lately been found
    /// to have its due, and no memory has come free since.
    #[inline(always)]
    pub fn lets_pass(&self, state: &mut ShardState, size: usize) -> bool {
        let has_unused = || {
            let has_page = self.heap.budget().balance() >= self.page().unwrap_or(0) as i64;
            has_page | self.census.any_has_spare() | self.heap.has_surplus()
        };
        self.is_direct(size)
            || (size <= self.planner.sizing.largest_inline
                && !(state.segment.store().lends() && has_unused())
                && state.report.take_quiet(size))
    }

    /// Sees that a segment may store `new`. A lack of memory for its rings is given only if it
    /// `may_wait`.
    #[inline]
    pub fn provide(
        &self,
        state: &mut ShardState,
        key: Key,
        new: &NewRecord,
        may_wait: bool,
    ) -> Result<(), Lack> {
        if self.uses_heap() {
            state.segment.fullness = self.fullness();
            match self.provide_rings(state, new.len()) {
                Err(lack) if may_wait => return Err(lack),
                _ => {}
            }
            if self.shared_limits().next().is_none()
                && self.max_entry() >= self.planner.sizing.largest_inline
            {
                state.report.allow_quiet();
            }
        }
        for (measure, budget) in self.shared_limits() {
            let wanted = measure.of(state.segment.store().usage() + Usage::one(new.payload()));
            if wanted > measure.of(state.segment.limits.most) {
                self.provide_limit(state, (measure, budget), key, new)?;
            }
        }
        state.report.written += new.payload() + 1;
        Ok(())
    }

    #[inline]
    fn fullness(&self) -> Fullness {
        let [probation, main] = Queue::BOTH.map(|queue| self.census.held(queue, Measure::Bytes));
        // The last to arrive before the cache is full are left to fill probation.
        if main < self.capacity() / 6 * 5 && self.is_filling.load(Relaxed) {
            Fullness::Filling
        } else if probation + main > self.capacity() / 4 * 3 {
            Fullness::Full
        } else {
            Fullness::Roomy
        }
    }

    /// The queue that the cache's next victim should come from.
    #[inline]
    pub(super) fn turn(&self, measure: Measure) -> Queue {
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
    pub fn provide_rings(&self, state: &mut ShardState, len: usize) -> Result<(), Lack> {
        if state.segment.store().lends() {
            for queue in Queue::BOTH {
                if state.segment.is_cramped(queue, len) {
                    self.provide_ring(state, queue, len)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn provide_ring(&self, state: &mut ShardState, queue: Queue, len: usize) -> Result<(), Lack> {
        let Some(page) = self.page() else {
            return Ok(());
        };
        let budget = self.heap.budget();
        if budget.balance() >= page as i64 && self.grow_from(budget, state, queue, len, page) {
            return Ok(());
        }
        // A fifth either way, so that a share which wanders about its mark moves no memory.
        let is_under_share = match queue {
            Queue::Probation => !self.probation_exceeds(Measure::Bytes, 80),
            Queue::Main => self.probation_exceeds(Measure::Bytes, 120),
        };
        let claim = if is_under_share
            || state.segment.is_stunted(queue, len)
            || self.is_hurried(state, queue)
        {
            Claim::Victims
        } else if self.census.any_has_spare() || self.heap.has_surplus() {
            Claim::Spare
        } else {
            self.stop_filling();
            return Ok(());
        };
        Err(Lack::Ring(queue, state.segment.growth(queue, page), claim))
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
        let (own, first) = (
            state.number as usize,
            state.segment.counts.inserts.0 as usize,
        );
        let (age, rival) = (
            self.census.age(own, queue),
            self.census.oldest(queue, first, 1),
        );
        rival.is_some_and(|rival| self.census.age(rival, queue) > age + age / 4)
    }

    /// Says whether the budget had enough for a record of `len`.
    #[inline(never)]
    fn grow_from(
        &self,
        budget: &Budget,
        state: &mut ShardState,
        queue: Queue,
        len: usize,
        page: usize,
    ) -> bool {
        while state.segment.is_cramped(queue, len) {
            let Some(mut grant) = budget.try_take(page, state.segment.growth(queue, page)) else {
                return false;
            };
            let taken = state.segment.grow(queue, grant.amount() / page * page);
            grant.spend(taken);
        }
        true
    }

    #[inline(never)]
    fn provide_limit(
        &self,
        state: &mut ShardState,
        (measure, budget): (Measure, &Budget),
        key: Key,
        new: &NewRecord,
    ) -> Result<(), Lack> {
        let (store, extra) = (state.segment.store(), measure.of(Usage::one(new.payload())));
        let old = store.find(key);
        let old = old.map_or(0, |(_, old)| measure.of(Usage::one(old.payload())));
        let (wanted, limits) = (
            measure.of(store.usage()) - old + extra,
            &mut state.segment.limits,
        );
        let short = wanted.saturating_sub(measure.of(limits.most));
        if short > 0
            && let Some(grant) = budget.try_take(1, short + self.batch(measure))
        {
            *measure.of_mut(&mut limits.most) += grant.spend_all();
        }
        let most = measure.of(limits.most);
        // Above its share, a segment evicts for itself. A large entry would take too many for that.
        let is_over = wanted > limits.batch_floor(measure.of(limits.share));
        let pays_itself =
            is_over && extra <= most && !(new.is_large() && measure == Measure::Bytes);
        if wanted > most {
            self.stop_filling();
        }
        match wanted <= most || pays_itself {
            true => Ok(()),
            false => Err(Lack::Limit(measure, wanted - most)),
        }
    }

    pub(super) fn stop_filling(&self) {
        if self.is_filling.load(Relaxed) {
            self.is_filling.store(false, Relaxed);
        }
    }
}
