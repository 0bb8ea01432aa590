//! Taking in an entry from a snapshot.

use super::context::{Context, RemovalCause};
use super::state::Segment;
use crate::store::{Hash, NewRecord, Queue};

impl Segment {
    /// Stores `new`, which fits and has not expired, unless its key is present, so that it outlasts
    /// the entries restored before it. Says whether it did. The call must have the time.
    #[inline]
    pub fn restore(&mut self, hash: Hash, new: &NewRecord, cx: &mut Context) -> bool {
        self.prepare(new, cx).expect("a call that has the time");
        match self.store.find(new.key(hash)) {
            Some((_, old)) if !old.is_expired(cx.now) => return false,
            Some((expired, _)) => self.discard(expired, RemovalCause::Expired, cx),
            None => {}
        }

        // The policy hears of it as of any newcomer, but does not choose the ring. The entry has
        // served its probation, though that ring is room too once main is full.
        self.announce(hash, new);
        let queue = if self.store.ring(Queue::Main).fits(new.len()) {
            Queue::Main
        } else {
            Queue::Probation
        };
        self.counts.inserts += 1;
        let slot = self.store_in(queue, hash, new, None, cx);
        self.policy.on_restore(&mut self.store, slot);
        true
    }
}
