//! Moving memory and limits from the segments that have too much to one that lacks them.
//!
//! A writer that lacks something keeps its key's home locked, and visits other segments one at a
//! time. It waits for medium and large ones, of which it holds none meanwhile, but only *tries*
//! other homes. So no two writers can wait for each other.

use std::sync::atomic::Ordering::Relaxed;

use super::class::{Class, SegmentId};
use super::ledger::Resource;
use super::shard::ShardState;
use super::state::Shared;
use crate::policy::Measure;
use crate::segment::{Context, Shape};
use crate::store::{MAX_OVERHEAD, NewRecord, Usage};
use crate::sync::thread;

/// Memory moves in steps of one part in this many of a segment, up to this many bytes, unless an
/// entry needs more. A segment is content within one step of its target.
const STEP_PART: usize = 16;
const STEP_BYTES: usize = 1 << 20;

/// A segment above its target takes others' spare memory while that is one part in this many of
/// all. Any less is left alone, since sizes that vary would only send it back and forth.
const SPARE_PART: usize = 16;

/// All segments' batches of a limit together are one part in this many of it. Each keeps at most
/// two unused, so nothing is evicted until 99% is reached.
const BATCH_PART: usize = 200;

/// The most times that one insert asks for spare memory.
const SPARE_TRIES: u32 = 4;

/// The inserts that a segment lets pass after it has asked for memory in vain.
const PATIENCE: u32 = 64;

/// What a segment wants in the pool before it stores an entry.
#[derive(Clone, Copy, Debug)]
pub struct Lack {
    pub resource: Resource,
    pub amount: usize,
    pub urgency: Urgency,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Only if that evicts nothing.
    Spare,
    /// From segments that are above their targets.
    Due,
    /// From anyone: the entry cannot be stored without it.
    Required,
}

/// How often a writer has gathered for one entry.
#[derive(Clone, Copy, Default)]
pub struct Tries {
    required: u32,
    optional: u32,
}

impl Tries {
    pub fn count(&mut self, lack: Lack) {
        match lack.urgency {
            Urgency::Required => self.required = self.required.saturating_add(1),
            Urgency::Spare | Urgency::Due => self.optional += 1,
        }
    }
}

fn step(len: usize) -> usize {
    (len / STEP_PART).min(STEP_BYTES)
}

impl Shared {
    /// What one segment of `class` should have.
    #[inline]
    fn target(&self, resource: Resource, class: Class) -> usize {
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
    fn batch(&self, measure: Measure, class: Class) -> usize {
        let each_class = measure.of(self.planner.whole_limits()) / BATCH_PART / Class::ALL.len();
        each_class / self.planner.segments(class)
    }

    /// Gets a segment ready for `new` from the pools, or says what they lack. After the first
    /// try, it takes only all of what it needs, so that two writers cannot each hold half.
    #[inline]
    pub(super) fn provide(
        &self,
        state: &mut ShardState,
        new: &NewRecord,
        tries: Tries,
        cx: &mut Context,
    ) -> Result<(), Lack> {
        for measure in self.shared_limits() {
            self.provide_limit(state, measure, measure.of(Usage::one(new.payload())), tries)?;
        }
        if self.away.get().is_some() && state.segment.room() < new.len() + MAX_OVERHEAD {
            self.provide_memory(state, new, tries, cx)?;
        }
        Ok(())
    }

    #[inline]
    fn provide_limit(
        &self,
        state: &mut ShardState,
        measure: Measure,
        extra: usize,
        tries: Tries,
    ) -> Result<(), Lack> {
        let (class, resource) = (state.id.class, Resource::Limit(measure));
        let wanted = measure
            .of(state.segment.store().usage())
            .saturating_add(extra);
        let limits = &mut state.segment.limits;
        if self.away.get().is_some() {
            *measure.of_mut(&mut limits.share) = self.target(resource, class);
        }
        let most = measure.of(limits.most);
        if wanted <= most {
            return Ok(());
        }
        // Above its share, a segment evicts for itself, and needs only to be allowed this entry.
        let is_over = wanted > limits.batch_floor(measure.of(limits.share));
        let needed = if is_over { extra } else { wanted }.saturating_sub(most);
        let least = if tries.required == 0 {
            1
        } else {
            needed.max(1)
        };
        let asked = (wanted - most).saturating_add(self.batch(measure, class));
        let taken = self.ledger.account(resource).take(class, least, asked);
        *measure.of_mut(&mut limits.most) += taken;
        match taken >= needed {
            true => Ok(()),
            false => Err(Lack {
                resource,
                amount: needed - taken,
                urgency: Urgency::Required,
            }),
        }
    }

    fn provide_memory(
        &self,
        state: &mut ShardState,
        new: &NewRecord,
        tries: Tries,
        cx: &mut Context,
    ) -> Result<(), Lack> {
        let (class, resource, memory) = (state.id.class, Resource::Memory, self.ledger.memory());
        let shape = state.segment.shape();
        if shape.len == shape.reserved {
            return Ok(());
        }
        if !shape.can_hold(new.payload()) {
            let enough = shape.holding(new.payload());
            let amount = enough.footprint() - shape.footprint();
            if memory.take(class, amount, amount) == 0 {
                return Err(Lack {
                    resource,
                    amount,
                    urgency: Urgency::Required,
                });
            }
            state.segment.set_shape(enough, cx);
            return self.provide(state, new, tries, cx);
        }

        // Several records' worth, since the ends of the rings take some.
        let store = state.segment.store();
        let mean = store.live() / store.usage().entries.max(1);
        let needed = new.len().max(mean).saturating_mul(3) / 2 + shape.page;
        let wanted = needed.max(step(shape.len)).min(shape.reserved - shape.len);
        let taken = memory.take(class, shape.page, wanted);
        if taken > 0 {
            state.segment.set_shape(shape.within(shape.len + taken), cx);
            memory.record(class, shape.len + taken, state.segment.len());
        } else if tries.optional > 0 {
            state.patience = PATIENCE;
        }
        let len = state.segment.len();
        if state.segment.room() >= new.len() || len == shape.reserved {
            return Ok(());
        } else if state.patience > 0 {
            state.patience -= 1;
            return Ok(());
        }

        let spare: usize = Class::ALL
            .into_iter()
            .map(|class| self.ledger.spare(class))
            .sum();
        let is_plenty = spare + memory.pool() > memory.total() / SPARE_PART;
        let target = self.target(resource, class);
        let (amount, urgency) = if is_plenty && tries.optional < SPARE_TRIES {
            (wanted, Urgency::Spare)
        } else if len + step(target).max(shape.page) <= target
            && tries.optional == 0
            && taken < needed
        {
            (wanted.min(target - len), Urgency::Due)
        } else {
            return Ok(());
        };
        Err(Lack {
            resource,
            amount,
            urgency,
        })
    }

    /// Returns the limits that a segment has no use for, and tells the ledger of its spare memory.
    #[inline]
    pub(super) fn settle(&self, state: &mut ShardState) {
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
            if old.abs_diff(new) > state.segment.len() / 32 || (new == 0 && old > 0) {
                self.publish_spare(state, new);
            }
        }
    }

    pub(super) fn publish_spare(&self, state: &mut ShardState, spare: usize) {
        self.ledger
            .record_spare(state.id.class, state.spare as usize, spare);
        state.spare = spare as u32;
    }

    fn lower_limit(&self, state: &mut ShardState, measure: Measure, to: usize) {
        let old = std::mem::replace(measure.of_mut(&mut state.segment.limits.most), to);
        self.ledger
            .account(Resource::Limit(measure))
            .record(state.id.class, old, to);
    }

    /// Fills the pool for `taker`, as far as the urgency allows. `home` is locked already.
    #[cold]
    pub(super) fn gather(
        &self,
        lack: Lack,
        taker: Option<SegmentId>,
        mut home: Option<&mut ShardState>,
        cx: &mut Context,
    ) {
        let account = self.ledger.account(lack.resource);
        // Asks each segment of `class` at most once, and says whether the pool has enough.
        let mut ask = |class: Class, kept: Option<f64>| {
            let shards = self.shards_of(class);
            for _ in 0..shards.len() {
                let missing = account.lacks(lack.amount);
                if missing == 0 || (kept.is_none() && self.ledger.spare(class) == 0) {
                    break;
                }
                let number = self.ledger.next_donor(class, shards.len());
                let id = SegmentId::new(class, number);
                if Some(id) == taker && kept != Some(0.0) {
                    continue;
                }
                let mut lend = |state: &mut ShardState| {
                    self.lend(state, lack.resource, missing, kept, cx);
                    self.after_write(state);
                };
                match home.as_deref_mut() {
                    Some(home) if home.id == id => lend(home),
                    Some(_) if class == Class::Small => {
                        shards[number]
                            .lock
                            .try_write()
                            .iter_mut()
                            .for_each(|state| lend(state));
                    }
                    _ => lend(&mut shards[number].lock.write()),
                }
            }
            account.has(lack.amount)
        };

        if lack.resource == Resource::Memory && Class::ALL.into_iter().any(|class| ask(class, None))
        {
            return;
        }
        // Donors keep less and less of their targets, until at last the taker gives too.
        let parts: &[f64] = match lack.urgency {
            Urgency::Spare => &[],
            Urgency::Due => &[1.0],
            Urgency::Required => &[1.0, 0.75, 0.5, 0.25],
        };
        for &part in parts {
            let kept = |class| (self.ledger.target(lack.resource, class) as f64 * part) as usize;
            let excess = |class| account.held_by(class) as i128 - kept(class) as i128;
            let mut classes = Class::ALL;
            classes.sort_unstable_by_key(|&class| -excess(class));
            // The taker's own class may be at its target and yet be divided unevenly.
            let may_give = |class| excess(class) > 0 || taker.is_some_and(|id| id.class == class);
            if classes
                .into_iter()
                .any(|class| may_give(class) && ask(class, Some(part)))
            {
                return;
            }
        }
        while lack.urgency == Urgency::Required
            && !Class::ALL.into_iter().any(|class| ask(class, Some(0.0)))
        {
            // Others hold the homes that have it, and will let go or give it up themselves.
            thread::yield_now();
        }
    }

    /// Puts about `amount` in the pool, keeping the part `kept` of the segment's target, or with
    /// `None` every entry.
    fn lend(
        &self,
        state: &mut ShardState,
        resource: Resource,
        amount: usize,
        kept: Option<f64>,
        cx: &mut Context,
    ) {
        let target = self.target(resource, state.id.class);
        match resource {
            Resource::Limit(measure) => {
                let limits = state.segment.limits;
                let share = if self.away.get().is_some() {
                    target
                } else {
                    measure.of(limits.share)
                };
                let kept = (share as f64 * kept.unwrap_or(1.0)) as usize;
                let most = measure.of(limits.most).saturating_sub(amount).max(kept);
                if measure.of(state.segment.store().usage()) > most {
                    let floor = if limits.evict_to < 1.0 {
                        limits.batch_floor(share).min(most)
                    } else {
                        most
                    };
                    state.segment.evict_down_to(measure, Some(floor), cx);
                }
                self.lower_limit(state, measure, measure.of(state.segment.store().usage()));
            }
            Resource::Memory => {
                let shape = state.segment.shape();
                let least = match kept {
                    Some(part) => (target as f64 * part) as usize,
                    None => shape.len - state.segment.spare(),
                };
                let smaller = match shape.len.saturating_sub(amount.max(step(shape.len))) {
                    _ if state.segment.is_empty() && kept.is_none() => shape.within(0),
                    len if len > least => shape.within(len),
                    _ if least == 0 => shape.within(0),
                    _ => shape.within(least.saturating_add(shape.page - 1)),
                };
                // Only a segment that is to keep nothing goes dormant.
                let smaller = match smaller.len {
                    0 if least > 0 && !state.segment.is_empty() => shape.holding(0),
                    _ => smaller,
                };
                if smaller.len < shape.len {
                    self.set_shape(state, smaller, cx);
                    self.publish_spare(state, state.segment.spare());
                } else if kept.is_none() {
                    self.publish_spare(state, 0);
                }
            }
        }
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
        if self.direct_below.load(Relaxed) == 0 {
            self.settle(state);
        }
        if state.id.class == Class::Small {
            self.hints[state.id.number as usize].follow(&state.segment);
        }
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
