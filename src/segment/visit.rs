//! Evicting for a writer that needs room in the cache as a whole, and not in this segment.

use super::context::{Context, RemovalCause};
use super::queues::{CHANCES, Goal, Queues, chances_after};
use super::reshape::MOST_LAPS;
use super::state::Segment;
use super::write::PolicyState;
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{Key, NewRecord, Place, Queue, Slot};

/// One visit judges at most one in this many of a queue's entries, so that few go ahead of older ones
/// in other segments.
const VISIT_PART: usize = 4;

/// What a writer is short of.
#[derive(Clone, Copy)]
pub enum Shortage {
    /// So much memory, which rings give up in these pages.
    Memory { page: usize, wanted: usize },
    /// So much of a limit.
    Limit(Measure, usize),
}

impl Shortage {
    pub fn measure(self) -> Measure {
        match self {
            Self::Memory { .. } => Measure::Bytes,
            Self::Limit(measure, _) => measure,
        }
    }
}

/// Main must take back some of the pages that it has lent.
pub struct MustGrow;

/// One writer's search for room, as it goes from segment to segment.
pub struct Search<'a> {
    /// The key that is being written, if the write is to replace its value.
    key: Option<Key<'a>>,
    /// That key's old value, if it has come up for eviction.
    pub displaced: Option<Displaced>,
    /// The entries that may yet be kept before one has to go.
    chances: usize,
    /// While it has more than these, a lap costs an entry no hit.
    free_above: usize,
    /// The entries that have gone, and their weight.
    pub victims: usize,
    pub evicted: usize,
}

impl<'a> Search<'a> {
    pub fn new(key: Option<Key<'a>>) -> Self {
        Self {
            key,
            displaced: None,
            chances: CHANCES,
            free_above: usize::MAX,
            victims: 0,
            evicted: 0,
        }
    }

    /// One that may pass over all of so many `entries` as often as a resize does. The first pass is free, since
    /// a segment that has only hot entries left makes many laps while others make one.
    pub fn thorough(entries: usize) -> Self {
        let chances = entries.saturating_mul(MOST_LAPS).max(CHANCES);
        Self {
            chances,
            free_above: chances - entries,
            ..Self::new(None)
        }
    }

    /// Whether it should leave probation, where it finds only entries in use, and keep the rest of its
    /// chances for main. With none left it would have to evict those entries.
    pub fn is_half_spent(&self) -> bool {
        self.chances < CHANCES / 2
    }
}

/// An old value that has left early, to make room for the new. It was replaced if the write goes on
/// to store that, and otherwise evicted.
pub struct Displaced {
    state: PolicyState,
    /// Its position among the call's removals.
    notice: Option<usize>,
}

impl Segment {
    /// Judges the next entries of `queue`, until enough have gone to relieve `shortage`. It stops early at an
    /// entry that is to stay if main must first grow to take that.
    pub fn reclaim(
        &mut self,
        search: &mut Search,
        queue: Queue,
        shortage: Shortage,
        cx: &mut Context,
    ) -> Result<(), MustGrow> {
        let (measure, live) = (shortage.measure(), self.store.live());
        let (before, weight) = (measure.of(self.store.usage()), self.store.weight());
        let (entries, victims) = (self.store.usage_of(queue).entries, search.victims);
        if let AnyPolicy::Queues(policy) = &mut self.policy {
            policy.are_laps_free = search.chances > search.free_above;
        }
        let (mut judged, mut outcome, mut extent) = (0, Ok(()), None);
        while judged < entries && (judged > 0 || self.must_judge(search, queue, cx)) {
            match self.judge_next(queue, measure, &mut search.chances, cx) {
                Ok(Some(victim)) if judged > 0 && self.protects(victim.slot) => break,
                Ok(Some(victim)) => self.take(victim, search, cx),
                Ok(None) => {}
                Err(MustGrow) => {
                    outcome = Err(MustGrow);
                    break;
                }
            }
            judged += 1;
            let from_rings = live - self.store.live();
            let freed = match shortage {
                Shortage::Memory { wanted, .. }
                    if weight - self.store.weight() - from_rings > wanted / 2 =>
                {
                    break;
                }
                Shortage::Memory { .. } => from_rings,
                Shortage::Limit(..) => before - measure.of(self.store.usage()),
            };
            let (enough, quota) = *extent
                .get_or_insert_with(|| self.extent_of_visit(queue, shortage, (entries, victims)));
            if freed >= enough
                || judged >= quota
                || queue == Queue::Probation && search.is_half_spent()
                || self.store.usage_of(queue).entries == 0
            {
                break;
            }
        }
        if let AnyPolicy::Queues(policy) = &mut self.policy {
            policy.are_laps_free = false;
            // So that the write's prefetch finds the next victim.
            self.store.skip_dead(queue);
        }
        search.evicted += weight - self.store.weight();
        if matches!(shortage, Shortage::Limit(..)) && self.limits.evict_to < 1.0 {
            while measure.of(self.store.usage()) > self.limits.floor(measure) {
                if !self.expire_instead(cx) {
                    let victim = self.victim_when_full(measure, cx.now);
                    self.take_in_batch(victim, search, cx);
                }
            }
        }
        outcome
    }

    /// False if something else has served instead.
    #[inline]
    fn must_judge(&mut self, search: &mut Search, queue: Queue, cx: &mut Context) -> bool {
        if self.expire_instead(cx) {
            return false;
        }
        let is_reprieved = self.take_reprieve() && search.chances > 0;
        if is_reprieved {
            // Entries in use have reached the cold end, so those behind them are no older.
            self.store.count_turns(queue, self.store.usage().entries);
            search.chances -= 1;
        }
        !is_reprieved
    }

    /// How much a visit is to free of the rings or a limit, and the most that it may judge of a queue's
    /// `entries`, for a writer that has had so many `victims`.
    #[inline(never)]
    fn extent_of_visit(
        &self,
        queue: Queue,
        shortage: Shortage,
        (entries, victims): (usize, usize),
    ) -> (usize, usize) {
        let enough = match shortage {
            // Half a step more, and what a trim must leave, so that the ring can then be trimmed by a step.
            Shortage::Memory { page, .. } => {
                self.step(queue, page) / 2 * 3 + 2 * self.leeway(self.store.layout())
            }
            Shortage::Limit(_, amount) => amount,
        };
        let mut quota = entries.div_ceil(VISIT_PART);
        if self.store.layout().is_long() && self.store.ring(queue).live() >= 2 * enough {
            // A visit that stopped short would free no page, and leave the writer to start again elsewhere.
            quota *= VISIT_PART / 2;
        }
        if !self.policy.has_queues() {
            // Only the first is known to be cold, so more go only if the writer goes on needing them.
            quota = quota.min(victims + 1);
        }
        (enough, quota)
    }

    /// Gives the next victim, unless the entry in its place is kept for now.
    #[inline(always)]
    fn judge_next(
        &mut self,
        queue: Queue,
        measure: Measure,
        chances: &mut usize,
        cx: &Context,
    ) -> Result<Option<Place>, MustGrow> {
        let AnyPolicy::Queues(policy) = &mut self.policy else {
            // What a policy protects is a part of a full segment, and one below its share is not that.
            return Ok(Some(
                match measure.of(self.store.usage()) < measure.of(self.limits.share) {
                    true => self.next_victim(measure, cx.now),
                    false => self.victim_when_full(measure, cx.now),
                },
            ));
        };
        let may_grow = self.store.main_is_short();
        let mut queues = Queues::new(&mut self.store, policy, measure, cx.now);
        queues.may_grow = may_grow;
        let victim = queues.next_judged(queue, Goal::Victim, chances);
        if queues.is_blocked {
            Err(MustGrow)
        } else {
            Ok(victim)
        }
    }

    #[inline(never)]
    fn take_in_batch(&mut self, victim: Place, search: &mut Search, cx: &mut Context) {
        self.take(victim, search, cx);
    }

    #[inline(always)]
    fn take(&mut self, victim: Place, search: &mut Search, cx: &mut Context) {
        let record = self.store.record(victim.at);
        search.chances = chances_after(search.chances, record.weight());
        let is_own = |key: &mut Key| record.has_key(key.bytes) && !record.is_expired(cx.now);
        if search.key.take_if(is_own).is_some() {
            let notice = cx.removals.as_mut().map(|removals| {
                removals.push(record, RemovalCause::Replaced);
                removals.causes.len() - 1
            });
            let state = self.lift(victim, 0, cx);
            search.displaced = Some(Displaced { state, notice });
        } else {
            self.discard_inline(victim, RemovalCause::Evicted, cx);
        }
        search.victims += 1;
    }

    /// A slot policy's order says nothing of how its coldest entry compares with other segments'.
    /// So that entry is watched, and if it is read, the next visit passes the segment over. Says
    /// whether the policy protects it, as it does when it has no newcomer left.
    #[inline]
    pub fn watch_next_victim(&mut self) -> bool {
        !self.policy.has_queues() && self.watch_slot()
    }

    fn watch_slot(&mut self) -> bool {
        let is_empty = self.is_empty();
        let Some(policy) = self.policy.slots().filter(|_| !is_empty) else {
            self.is_reprieved = false;
            return false;
        };
        let slot = policy.victim(&mut self.store, Measure::Bytes);
        self.watched = Some(slot);
        self.protects(slot)
    }

    fn protects(&self, slot: Slot) -> bool {
        matches!(&self.policy, AnyPolicy::Slots(it) if it.protects(self.store.index(), slot))
    }

    /// Whether a watched entry has been read since this was last asked, or since the last visit.
    pub fn take_reprieve(&mut self) -> bool {
        std::mem::take(&mut self.is_reprieved)
    }

    /// Stores `new` in the place of the value that its write `displaced`. The call has the time.
    pub fn reinstate(&mut self, key: Key, new: &NewRecord, displaced: Displaced, cx: &mut Context) {
        self.prepare(new, cx).expect("a call that has the time");
        if self.store.find(key).is_none() {
            self.counts.replacements += 1;
            return self.store_again(key.hash, new, &displaced.state, cx);
        }
        self.forfeit(displaced, cx);
        (self.insert(key.hash, new, cx)).expect("a call that has the time");
    }

    /// Counts a displaced value as evicted, since its write was not the one to follow it.
    pub fn forfeit(&mut self, displaced: Displaced, cx: &mut Context) {
        self.counts.evictions += 1;
        if let Some((removals, notice)) = cx.removals.as_mut().zip(displaced.notice) {
            removals.causes[notice] = RemovalCause::Evicted;
        }
    }
}
