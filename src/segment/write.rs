//! Writing an entry: a new one, over an old one, or again with another deadline.

use super::{Call, NeedsClock, RemovalCause, Segment};
use crate::policy::{Arrival, Measure, Order};
use crate::store::{Draft, Expiry, Hash, Load, MAX_NOTE, Millis, Offset, Place, Queue, Slot};

/// An entry is larger than the segment takes.
#[derive(Clone, Copy, Debug)]
pub struct TooLarge {
    pub size: usize,
    pub max: usize,
}

/// What the policy knew of an entry, kept while the entry is out of the index.
pub(super) struct Standing {
    queue: Queue,
    mark: u8,
    note: [u8; MAX_NOTE],
}

impl Segment {
    /// Stores `draft`, whose key has `hash`, in the place of any entry with that key.
    #[inline]
    pub fn insert(
        &mut self,
        hash: Hash,
        draft: &Draft,
        call: &mut Call,
    ) -> Result<Result<(), TooLarge>, NeedsClock> {
        let (size, max) = (draft.payload(), self.max_entry);
        if size > max {
            self.counts.rejections += 1;
            return Ok(Err(TooLarge { size, max }));
        }
        // The key's own buckets are still on their way, so this wait is free.
        self.store.prefetch_oldest(Queue::Probation);
        let old = self.store.find(hash, draft.key);
        if self.lacks_time(call.now) && self.may_meet_deadline(hash, draft, old.map(|old| old.0)) {
            return Err(NeedsClock);
        }
        match old {
            Some((old, record)) if !record.is_expired(call.now) => {
                self.replace(hash, old, draft, call);
            }
            _ => {
                if let Some((expired, _)) = old {
                    self.discard(expired, RemovalCause::Expired, call);
                }
                self.counts.inserts += 1;
                self.lodge(hash, draft, None, call);
            }
        }
        Ok(Ok(()))
    }

    /// Whether writing `draft` over `old` might evict, move or replace a record with a deadline.
    #[inline(never)]
    fn may_meet_deadline(&self, hash: Hash, draft: &Draft, old: Option<Place>) -> bool {
        let fits_as_it_is = || {
            let load = self.store.load() + Load::one(draft.payload());
            let len = draft.len();
            self.limits.allow(load)
                && self.boundary_suits(len)
                && self.has_runway(len)
                && self.store.index().has_vacancy(hash)
        };
        match old.map(|old| self.store.record(old.at)) {
            Some(old) if old.is_timed() => true,
            Some(old) if draft.is_shaped_like(&old) => false,
            _ => !fits_as_it_is(),
        }
    }

    fn replace(&mut self, hash: Hash, old: Place, draft: &Draft, call: &mut Call) {
        let record = self.store.record(old.at);
        self.counts.depart(record, RemovalCause::Replaced, call);
        if draft.is_shaped_like(&record) {
            self.order.forget(&mut self.store, old.slot);
            self.store.overwrite(old.at, draft);
            (self.order).admit(&mut self.store, old.slot, Arrival::Rewritten, call.now);
        } else {
            self.rewrite(hash, old, draft, call);
        }
    }

    /// Takes an entry out before making room for it, so that it cannot be its own victim.
    #[inline(never)]
    fn rewrite(&mut self, hash: Hash, old: Place, draft: &Draft, call: &mut Call) {
        self.order.forget(&mut self.store, old.slot);
        let index = self.store.index();
        let mut standing = Standing {
            queue: self.store.queue_of(old.at),
            mark: index.mark(old.slot),
            note: [0; MAX_NOTE],
        };
        standing.note[..index.extras().note].copy_from_slice(index.note(old.slot));
        self.store.remove(old);
        self.lodge(hash, draft, Some(&standing), call);
    }

    /// Makes room for an entry whose key is absent, and stores it.
    #[inline(always)]
    fn lodge(&mut self, hash: Hash, draft: &Draft, standing: Option<&Standing>, call: &mut Call) {
        let queue = match standing {
            Some(standing) => standing.queue,
            None => self.order.entrance(&mut self.store, hash, self.limits.most),
        };
        self.lodge_in(queue, hash, draft, standing, call);
    }

    #[inline(always)]
    pub(super) fn lodge_in(
        &mut self,
        mut queue: Queue,
        hash: Hash,
        draft: &Draft,
        standing: Option<&Standing>,
        call: &mut Call,
    ) -> Slot {
        let len = draft.len();
        // It would flush the others before they had had a chance.
        if len > self.store.ring(Queue::Probation).capacity() / 2 {
            queue = Queue::Main;
        }

        self.honour_limits(Load::one(draft.payload()), call);
        self.adjust_boundary(draft, call);
        let at = self.allocate(queue, len, call);
        let slot = self.claim_slot(hash, call);
        self.store.fill(Place { slot, at }, draft);

        let arrival = standing.map_or(Arrival::New, |standing| {
            let index = self.store.index_mut();
            let note = &standing.note[..index.extras().note];
            index.note_mut(slot).copy_from_slice(note);
            index.set_mark(slot, standing.mark);
            Arrival::Rewritten
        });
        self.order.admit(&mut self.store, slot, arrival, call.now);

        self.clean(len, call);
        self.prefetch_for_next(queue);
        slot
    }

    #[inline]
    fn claim_slot(&mut self, hash: Hash, call: &mut Call) -> Slot {
        loop {
            let order = &mut self.order;
            let index = self.store.index_mut();
            if let Some(slot) = index.claim(hash, |index, from, to| order.moved(index, from, to)) {
                return slot;
            }
            // A flood of colliding keys costs evictions, never time.
            let rival = self.store.place(self.store.index().rival(hash));
            self.discard(rival, RemovalCause::Evicted, call);
        }
    }

    /// Starts loading what the next insert here will touch. Other segments' inserts come between.
    #[inline]
    fn prefetch_for_next(&mut self, queue: Queue) {
        self.store.prefetch_record(self.store.ring(queue).head());
        if self.order.needs().orders_rings() {
            self.store.foresee(queue);
        } else {
            self.order.prefetch(&self.store);
        }
    }

    /// Gives the entry at `place` another deadline, leaving its place in the order if it can.
    pub fn set_deadline(&mut self, hash: Hash, place: Place, deadline: Millis, call: &mut Call) {
        let record = self.store.record(place.at);
        let expiry = Expiry {
            deadline,
            ..record.expiry()
        };
        if self.store.restamp(place.at, expiry) {
            return;
        }

        let record = self.store.record(place.at);
        let (old_len, copy) = (record.len(), [record.key, record.value].concat());
        let (key, value) = copy.split_at(record.key.len());
        let draft = Draft { key, value, expiry };
        if !self.make_slack_beside(place.slot, draft.len().saturating_sub(old_len), call) {
            return self.rewrite(hash, place, &draft, call);
        }
        // The slot keeps its links, and points nowhere while the ring turns.
        self.store.release(place.at);
        (self.store.index_mut()).set_offset(place.slot, Offset::NOWHERE);
        let at = self.allocate_from_slack(draft.len(), call);
        self.store.fill(Place { at, ..place }, &draft);
        self.clean(draft.len(), call);
    }

    /// Evicts others so that the entry in `slot` can grow by `growth` with no further eviction.
    fn make_slack_beside(&mut self, slot: Slot, growth: usize, call: &mut Call) -> bool {
        if self.order.needs().orders_rings() {
            return false;
        }
        while growth > 0 && self.is_short_of_slack(growth) {
            let victim = self.victim_when_full(Measure::Bytes, call.now);
            if victim.slot == slot {
                break;
            }
            self.discard(victim, RemovalCause::Evicted, call);
        }
        let main = self.store.ring(Queue::Main);
        main.live() + growth <= main.capacity()
    }
}
