//! Choosing victims, and evicting them until there is room, under either kind of policy.

use super::context::{Context, RemovalCause};
use super::queues::{CHANCES, Queues};
use super::state::Segment;
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{Offset, Place, Queue, Time, Usage};

impl Segment {
    /// Evicts until `extra` would pass no limit.
    #[inline]
    pub(super) fn honour_limits(&mut self, extra: Usage, cx: &mut Context) {
        if !self.limits.allow(self.store.usage() + extra) {
            self.evict_to_floors(extra, cx);
        }
    }

    fn evict_to_floors(&mut self, extra: Usage, cx: &mut Context) {
        let usage = self.store.usage() + extra;
        for measure in Measure::BOTH {
            if measure.of(usage) > measure.of(self.limits.most) {
                let floor = self.limits.floor(measure);
                self.evict_down_to(measure, floor.checked_sub(measure.of(extra)), cx);
            }
        }
    }

    /// Evicts until no more than `floor` is held, or with `None` until nothing is.
    #[inline]
    pub fn evict_down_to(&mut self, measure: Measure, floor: Option<usize>, cx: &mut Context) {
        while !self.is_empty() && Some(measure.of(self.store.usage())) > floor {
            self.evict_next(measure, cx);
        }
    }

    pub(super) fn evict_next(&mut self, measure: Measure, cx: &mut Context) {
        let victim = self.victim_when_full(measure, cx.now);
        self.discard(victim, RemovalCause::Evicted, cx);
    }

    /// Like [`next_victim`](Self::next_victim), for a segment that can hold no more by `measure`.
    #[inline]
    pub(super) fn victim_when_full(&mut self, measure: Measure, now: Time) -> Place {
        if let Some(policy) = self.policy.slots() {
            policy.on_full(&mut self.store, measure);
        }
        self.next_victim(measure, now)
    }

    /// The entry that the policy would lose next. The segment must not be empty.
    #[inline]
    pub(super) fn next_victim(&mut self, measure: Measure, now: Time) -> Place {
        match &mut self.policy {
            AnyPolicy::Queues(policy) => {
                Queues::new(&mut self.store, policy, measure, now).next_victim()
            }
            AnyPolicy::Slots(policy) => {
                let slot = policy.victim(&mut self.store, measure);
                self.store.place(slot)
            }
        }
    }

    /// Claims `len` bytes in a ring, evicting as need be. The ring must be large enough.
    #[inline(always)]
    pub(super) fn allocate(&mut self, queue: Queue, len: usize, cx: &mut Context) -> Offset {
        while let AnyPolicy::Queues(policy) = &mut self.policy {
            let mut queues = Queues::new(&mut self.store, policy, Measure::Bytes, cx.now);
            match queues.victim_for(queue, len, &mut { CHANCES }) {
                Some(victim) => self.discard(victim, RemovalCause::Evicted, cx),
                None => return self.store.push(queue, len),
            }
        }
        while self.is_short_of_slack(len) {
            self.evict_next(Measure::Bytes, cx);
        }
        self.allocate_from_slack(len, cx)
    }
}
