//! Reclaiming the space of dead records, without consulting the policy.
//!
//! Main's tail skips the dead records and copies the live ones to the head. That is how a slot
//! policy gets all its room, since its victims die wherever they lie.

use super::context::{Context, RemovalCause};
use super::queues::{HEADROOM, surplus};
use super::state::Segment;
use crate::store::{Layout, Offset, Queue};

impl Segment {
    /// Whether a slot policy must evict before `len` more bytes are live.
    #[inline]
    pub(super) fn is_short_of_slack(&self, len: usize) -> bool {
        let main = self.store.ring(Queue::Main);
        main.live() + len > Layout::usable(self.policy.has_queues(), main.capacity())
    }

    /// Claims `len` bytes that main has free or dead, without consulting the policy.
    #[inline]
    pub(super) fn allocate_from_slack(&mut self, len: usize, cx: &mut Context) -> Offset {
        self.store.refill(len).unwrap_or_else(|| {
            while !self.store.ring(Queue::Main).fits(len) {
                self.recycle(cx);
            }
            self.store.push(Queue::Main, len)
        })
    }

    /// Reclaims dead space ahead of need, in proportion to the `len` bytes just written or freed,
    /// so that no insert has to move a long run of live records.
    #[inline]
    pub(super) fn clean(&mut self, len: usize, cx: &mut Context) {
        if self.wants_cleaning() {
            self.clean_for(len.saturating_mul(HEADROOM), cx);
        }
    }

    #[inline]
    fn wants_cleaning(&self) -> bool {
        let main = self.store.ring(Queue::Main);
        let headroom = main.capacity() / HEADROOM;
        main.dead() > 2 * headroom
            && main.gap() < headroom
            && (!self.policy.has_queues() || surplus(&self.store) > 0)
    }

    #[inline(never)]
    fn clean_for(&mut self, mut budget: usize, cx: &mut Context) {
        while budget > 0 && self.wants_cleaning() {
            budget = budget.saturating_sub(self.recycle(cx));
        }
        self.store.prefetch_next_victim(Queue::Main);
    }

    /// Gathers main's dead space at its head, for the records that are in the way of `layout`.
    /// Says whether it has done all that it can.
    pub(super) fn clear_way_for(&mut self, layout: Layout, cx: &mut Context) -> bool {
        let capacity = self.store.ring(Queue::Main).capacity();
        let loss = capacity.saturating_sub(layout.span(Queue::Main).len());
        let gap = loss
            + loss
                .min(self.largest_inline)
                .max(self.leeway(layout) * usize::from(loss > 0));
        // A slot policy's slack is an eighth, so this is as a rule enough.
        let mut budget = if layout.is_long() {
            8 * loss.max(layout.step())
        } else {
            usize::MAX
        };
        while self.store.ring(Queue::Main).dead() > 0 && self.store.ring(Queue::Main).gap() < gap {
            if budget == 0 {
                return false;
            }
            budget = budget.saturating_sub(self.recycle(cx));
        }
        true
    }

    /// Moves main's tail past one record, keeping it if it is live, and gives its length.
    fn recycle(&mut self, cx: &mut Context) -> usize {
        if let Some(len) = self.store.skip_dead(Queue::Main) {
            return len;
        }
        let (_, place) = self.store.identify_oldest(Queue::Main);
        let record = self.store.record(place.at);
        let len = record.len();
        if record.is_expired(cx.now) {
            self.discard(place, RemovalCause::Expired, cx);
        } else {
            self.store.requeue(place);
        }
        len
    }
}
