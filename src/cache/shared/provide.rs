//! Getting a segment the memory and the limits that an entry needs, from the pools.

use super::class::Class;
use super::gather::{Lack, STEP_BYTES, Urgency, step};
use super::ledger::Resource;
use super::shard::ShardState;
use super::state::Shared;
use crate::policy::Measure;
use crate::segment::Context;
use crate::store::{NewRecord, Queue, Usage};

/// A segment above its target takes others' spare memory while that is one part in this many of
/// all. Any less is left alone, since sizes that vary would only send it back and forth.
const SPARE_PART: usize = 16;

/// The most times that one insert asks for spare memory.
const SPARE_TRIES: u32 = 4;

/// The inserts that a segment lets pass after it has asked for memory in vain.
const PATIENCE: u32 = 64;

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

impl Shared {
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
        if self.away.get().is_none() {
            return Ok(());
        }
        let len = new.len();
        if state.segment.room() >= state.segment.room_for(len) {
            Ok(())
        } else if tries.optional == 0 && self.must_make_do(state, len) {
            state.patience = state.patience.saturating_sub(1);
            Ok(())
        } else {
            self.provide_memory(state, new, tries, cx)
        }
    }

    /// The usual state of a full cache: a segment has its share, and no memory is to be had.
    #[inline]
    fn must_make_do(&self, state: &ShardState, len: usize) -> bool {
        let (class, segment) = (state.id.class, &state.segment);
        let target = self.target(Resource::Memory, class);
        segment.memory() + step(target) > target
            && len <= segment.store().ring(Queue::Main).capacity() / 2
            && !self.ledger.memory().has(self.planner.page())
            && !self.has_plenty_for(class)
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

    /// Whether so much memory lies idle that a segment of `class` should take some rather than
    /// evict.
    #[inline]
    fn has_plenty_for(&self, class: Class) -> bool {
        let (ledger, memory) = (&self.ledger, self.ledger.memory());
        let spare: usize = Class::ALL
            .into_iter()
            .map(|class| ledger.spare(class))
            .sum();
        spare + memory.pool() > memory.total() / SPARE_PART
            || Class::ALL
                .into_iter()
                .any(|other| other != class && ledger.has_expired(other))
    }

    #[inline(never)]
    fn provide_memory(
        &self,
        state: &mut ShardState,
        new: &NewRecord,
        tries: Tries,
        cx: &mut Context,
    ) -> Result<(), Lack> {
        let (class, resource, memory) = (state.id.class, Resource::Memory, self.ledger.memory());
        let (target, shape) = (self.target(resource, class), state.segment.shape());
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

        // Half as much again, since slack, probation and the end of the ring all take some.
        let room = state.segment.room_for(new.len());
        let short = room.saturating_sub(state.segment.room());
        let needed = short
            .max(new.len())
            .max(state.segment.mean_len())
            .saturating_mul(3)
            / 2
            + shape.page;
        let wanted = needed
            .min(4 * new.len() + STEP_BYTES)
            .max(step(shape.len))
            .min(shape.reserved - shape.len);
        let taken = memory.take(class, shape.page, wanted);
        if taken > 0 {
            state.segment.set_shape(shape.within(shape.len + taken), cx);
            memory.record(class, shape.len + taken, state.segment.memory());
        } else if tries.optional > 0 {
            state.patience = PATIENCE;
        }
        let len = state.segment.memory();
        if state.segment.room() >= room || len == shape.reserved {
            return Ok(());
        } else if state.patience > 0 {
            state.patience -= 1;
            return Ok(());
        }

        let (amount, urgency) = if self.has_plenty_for(class) && tries.optional < SPARE_TRIES {
            (wanted, Urgency::Spare)
        } else if len + step(target).max(shape.page) <= target
            && tries.optional == 0
            && taken < wanted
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
}
