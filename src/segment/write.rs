//! Writing an entry: a new one, over an old one, or again with another deadline.

use std::cell::Cell;

use super::context::{Context, NeedsClock, RemovalCause};
use super::state::{Fullness, Segment};
use crate::memory::Extent;
use crate::policy::{AnyPolicy, Arrival, Measure, SlotPolicy};
use crate::store::{Hash, Life, MAX_SIDE, NewRecord, Offset, Place, Queue, Slot, Usage};
use crate::time::{Expiry, Refresh, Time};

/// What the policy knew of an entry, kept while the entry is out of the index.
pub struct PolicyState {
    queue: Queue,
    meta: u8,
    side: [u8; MAX_SIDE],
}

impl Segment {
    /// Stores `new`, whose key has `hash`, in the place of any entry with that key. The segment
    /// must be able to [hold](crate::store::Layout::largest_inline) it.
    #[inline]
    pub fn insert(
        &mut self,
        hash: Hash,
        new: &NewRecord,
        cx: &mut Context,
    ) -> Result<(), NeedsClock> {
        // The key's own buckets are still on their way, so this wait is free.
        self.store.prefetch_oldest(Queue::Probation);
        self.prepare(new, cx)?;
        let old = self.store.locate(new.key(hash), |_| {});
        if !old.is_some_and(|old| self.replace(hash, old, new, cx)) {
            self.counts.inserts += 1;
            let mut queue = self.announce(hash, new);
            // A small entry gets there when probation's ring overflows.
            if new.is_large() && self.fullness == Fullness::Filling {
                queue = Queue::Main;
            }
            self.store_in(queue, hash, new, None, cx);
        }
        Ok(())
    }

    /// Tells the policy of an absent key that is to be stored, and gives the ring for it.
    #[inline(always)]
    pub(super) fn announce(&mut self, hash: Hash, new: &NewRecord) -> Queue {
        let mut share = self.limits.share;
        match &mut self.policy {
            AnyPolicy::Queues(policy) => {
                let bytes = match new.is_stub() {
                    true => share.payload,
                    false => share.payload.min(self.store.len()),
                };
                policy.queue_for(&mut self.store, hash, new.weight(), (share, bytes))
            }
            AnyPolicy::Slots(policy) => {
                if self.fullness != Fullness::Roomy {
                    // Beside a heap it has no size of its own to fill. The sixth is for the overhead.
                    share.payload = share.payload.min(self.store.len() / 6 * 5);
                }
                policy.before_insert(&mut self.store, hash, share);
                Queue::Main
            }
        }
    }

    /// What comes before any write, where deadlines are concerned.
    #[inline]
    pub(super) fn prepare(&mut self, new: &NewRecord, cx: &mut Context) -> Result<(), NeedsClock> {
        if self.store.has_deadlines() || new.is_timed() {
            if cx.now == Time::UNREAD {
                return Err(NeedsClock);
            }
            self.store.keep_base_near(cx.now, new.expiry);
            self.expire_some(cx);
        }
        Ok(())
    }

    /// Says whether it has. An old entry that has expired is only taken out.
    #[inline(never)]
    fn replace(&mut self, hash: Hash, old: Place, new: &NewRecord, cx: &mut Context) -> bool {
        let record = self.store.record(old.at);
        if record.is_expired(cx.now) {
            self.discard(old, RemovalCause::Expired, cx);
            return false;
        }
        self.counts
            .count_removal(record, RemovalCause::Replaced, cx);
        let (len, growth) = (record.len(), new.payload().saturating_sub(record.payload()));
        let extra = Usage {
            entries: 0,
            payload: growth,
        };
        // A large entry goes to the head, since the census dates entries by their place in the ring.
        let may_stay = !new.is_large()
            && record.extent().is_none()
            && self.limits.allow(self.store.usage() + extra)
            && (new.len() <= len
                || !self.is_short_of_slack(new.len() - len)
                || self.policy.has_queues());
        let unlink = |store: &mut _| {
            if let Some(policy) = self.policy.slots() {
                policy.on_remove(store, old.slot);
            }
        };
        if may_stay && self.store.refit(old.at, new.len(), unlink) {
            self.store.fill(old, new);
            (self.policy).on_insert(&mut self.store, old.slot, Arrival::Rewritten, cx.now);
            self.clean(len.saturating_sub(new.len()), cx);
        } else {
            self.rewrite(hash, old, new, cx);
        }
        true
    }

    /// Takes an entry out before making room for it, so that it cannot be its own victim.
    #[inline(never)]
    fn rewrite(&mut self, hash: Hash, old: Place, new: &NewRecord, cx: &mut Context) {
        let kept = self.lift(old, new.len(), cx);
        self.store_again(hash, new, &kept, cx);
    }

    /// Takes an entry out that is to be stored again. A record of `len` will do its own cleaning.
    pub(super) fn lift(&mut self, old: Place, len: usize, cx: &mut Context) -> PolicyState {
        self.unlink(old.slot);
        let kept = self.policy_state(old);
        let freed = self.store.record(old.at).len().saturating_sub(len);
        self.store.remove(old);
        self.clean(freed, cx);
        kept
    }

    fn policy_state(&self, place: Place) -> PolicyState {
        let index = self.store.index();
        let mut state = PolicyState {
            queue: self.store.queue_of(place.at),
            meta: index.meta(place.slot),
            side: [0; MAX_SIDE],
        };
        state.side[..index.extras().side].copy_from_slice(index.side(place.slot));
        state
    }

    /// One copy of [`store_in`](Self::store_in) for the entries that have been [lifted](Self::lift).
    #[inline(never)]
    pub(super) fn store_again(
        &mut self,
        hash: Hash,
        new: &NewRecord,
        kept: &PolicyState,
        cx: &mut Context,
    ) {
        self.store_in(kept.queue, hash, new, Some(kept), cx);
    }

    /// Makes room for an entry whose key is absent, and stores it.
    #[inline(always)]
    pub(super) fn store_in(
        &mut self,
        mut queue: Queue,
        hash: Hash,
        new: &NewRecord,
        kept: Option<&PolicyState>,
        cx: &mut Context,
    ) -> Slot {
        let len = new.len();
        // A record of over half of probation would flush the others there before they were read.
        if len > self.store.ring(Queue::Probation).capacity() / 2 {
            queue = Queue::Main;
        }

        self.maintain(new, cx);
        let at = self.allocate(queue, len, cx);
        let meta = kept.map_or(self.policy.first_meta(), |kept| kept.meta);
        let slot = self.claim_slot(hash, (at, meta), cx);
        self.store.fill(Place { slot, at }, new);

        let arrival = kept.map_or(Arrival::New, |kept| {
            let index = self.store.index_mut();
            let side = &kept.side[..index.extras().side];
            index.side_mut(slot).copy_from_slice(side);
            Arrival::Moved
        });
        self.policy
            .on_insert(&mut self.store, slot, arrival, cx.now);

        self.clean(len, cx);
        self.prefetch_for_next(queue);
        slot
    }

    #[inline(always)]
    fn claim_slot(&mut self, hash: Hash, entry: (Offset, u8), cx: &mut Context) -> Slot {
        loop {
            let mut moved = |index: &mut _, from, to| {
                if let Some(policy) = self.policy.slots() {
                    policy.on_move(index, from, to);
                }
            };
            if let Some(slot) = self.store.claim(hash, entry, &mut moved) {
                return slot;
            }
            // A flood of colliding keys costs evictions, never time.
            let collider = self.store.place(self.store.index().collider(hash));
            self.discard(collider, RemovalCause::Evicted, cx);
        }
    }

    /// Starts loading what the next insert here will touch. Other segments' inserts come between.
    #[inline(always)]
    fn prefetch_for_next(&mut self, queue: Queue) {
        self.store.prefetch_record(self.store.ring(queue).head());
        match &self.policy {
            AnyPolicy::Queues(_) => self.store.prefetch_next_victim(queue),
            AnyPolicy::Slots(policy) => policy.prefetch_victim(&self.store),
        }
    }

    /// Gives the entry at `place` another deadline, leaving its place in the order if it can.
    pub fn set_deadline(&mut self, hash: Hash, place: Place, deadline: Time, cx: &mut Context) {
        let expiry = Expiry {
            deadline,
            ..self.store.record(place.at).expiry()
        };
        self.store.keep_base_near(cx.now, expiry);
        // One that was too short-lived for a refresh may no longer be.
        let old = self.store.record(place.at).refresh();
        let refresh = if old == Refresh::NEVER {
            Refresh::DEFAULT
        } else {
            old
        };
        if refresh == old && self.store.set_expiry(place, expiry, cx.now) {
            return;
        }

        let record = self.store.record(place.at);
        let life = Life::new(expiry, cx.now);
        let is_far = life.is_far || (expiry.idle != Time::NEVER && record.takes_far_times());
        let (old_len, life) = (
            record.len(),
            Life {
                is_far,
                refresh,
                ..life
            },
        );
        // The record goes before this one is written.
        let extent = record.extent().map(|extent| extent.own());
        let copy = [
            record.key,
            if extent.is_some() { &[] } else { record.value },
        ]
        .concat();
        let ((key, value), len) = (copy.split_at(record.key.len()), record.value.len());
        let (is_large, extent) = (extent.is_some(), Cell::new(extent));
        let new = match is_large {
            true => NewRecord::large(key, len, &extent, life),
            false => NewRecord::new(key, value, life),
        };
        if !self.make_slack_beside(place.slot, new.len().saturating_sub(old_len), cx) {
            return self.rewrite(hash, place, &new, cx);
        }
        // The slot keeps its links, and points nowhere while the ring's tail advances.
        self.store.release(place.at);
        (self.store.index_mut()).set_offset(place.slot, Offset::NOWHERE);
        let at = self.allocate_from_slack(new.len(), cx);
        self.store.index_mut().set_offset(place.slot, at);
        self.store.fill(Place { at, ..place }, &new);
        self.clean(new.len(), cx);
    }

    /// See [`Store::repoint`](crate::store::Store::repoint).
    pub fn repoint(&mut self, hash: Hash, start: usize, copy: Extent) {
        self.store.repoint(hash, start, copy);
    }

    /// Evicts others so that the entry in `slot` can grow by `growth` with no further eviction.
    fn make_slack_beside(&mut self, slot: Slot, growth: usize, cx: &mut Context) -> bool {
        if self.policy.has_queues() {
            return false;
        }
        while growth > 0 && self.is_short_of_slack(growth) {
            if self.expire_instead(cx) {
                continue;
            }
            let victim = self.victim_when_full(Measure::Bytes, cx.now);
            if victim.slot == slot {
                break;
            }
            self.discard(victim, RemovalCause::Evicted, cx);
        }
        let main = self.store.ring(Queue::Main);
        main.live() + growth <= main.capacity()
    }
}
