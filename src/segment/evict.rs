//! Choosing victims, and evicting them until there is room, under either kind of policy.

use super::context::{Context, RemovalCause};
use super::queues::{CHANCES, Queues, room};
use super::state::{Fullness, Segment};
use crate::policy::{AnyPolicy, Measure, SlotPolicy};
use crate::store::{Offset, Place, Queue, Usage};
use crate::time::Time;

impl Segment {
    /// Evicts until `extra` would pass no limit.
    #[inline]
    pub fn honour_limits(&mut self, extra: Usage, cx: &mut Context) {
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
    fn evict_down_to(&mut self, measure: Measure, floor: Option<usize>, cx: &mut Context) {
        while !self.is_empty() && Some(measure.of(self.store.usage())) > floor {
            self.evict_next(measure, cx);
        }
    }

    /// Takes out at least one entry: those that have expired if there are any, or else a victim.
    pub(super) fn evict_next(&mut self, measure: Measure, cx: &mut Context) {
        if !self.expire_instead(cx) {
            let victim = self.victim_when_full(measure, cx.now);
            self.discard_inline(victim, RemovalCause::Evicted, cx);
        }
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

    /// Advances a ring's tail under a queue policy, until `len` bytes fit or a victim turns up.
    #[inline(always)]
    pub(super) fn victim_for(&mut self, queue: Queue, len: usize, now: Time) -> Option<Place> {
        let AnyPolicy::Queues(policy) = &mut self.policy else {
            unreachable!("a slot policy names its own victims")
        };
        let mut queues = Queues::new(&mut self.store, policy, Measure::Bytes, now);
        queues.is_full = self.fullness == Fullness::Full;
        queues.victim_for(queue, len, &mut { CHANCES })
    }

    /// Evicts `victim` only if no other entry has expired. Otherwise reclaims those, until one's
    /// place can be claimed for `len` bytes, or the rings have the room to spare, or none is left.
    #[inline(never)]
    fn evict_unless_expired(
        &mut self,
        victim: Place,
        len: usize,
        cx: &mut Context,
    ) -> Option<Offset> {
        if self.store.record(victim.at).is_expired(cx.now) || !self.expire_instead(cx) {
            self.discard(victim, RemovalCause::Evicted, cx);
            return None;
        }
        loop {
            let at = self.take_expired_place(len, cx);
            if at.is_some() || room(&self.store) > len || !self.expire_instead(cx) {
                return at;
            }
        }
    }

    /// Claims `len` bytes in a ring, evicting as need be. The ring must be large enough.
    #[inline(always)]
    pub(super) fn allocate(&mut self, queue: Queue, len: usize, cx: &mut Context) -> Offset {
        while self.policy.has_queues() {
            let Some(victim) = self.victim_for(queue, len, cx.now) else {
                return self.store.push(queue, len);
            };
            if !self.is_due(cx.now) {
                self.discard_inline(victim, RemovalCause::Evicted, cx);
            } else if let Some(at) = self.evict_unless_expired(victim, len, cx) {
                return at;
            }
        }
        while self.is_short_of_slack(len) {
            self.evict_next(Measure::Bytes, cx);
        }
        self.allocate_from_slack(len, cx)
    }
}
