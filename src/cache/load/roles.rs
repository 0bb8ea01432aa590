//! The parts that callers play in a flight: one leads it, and the others wait.
//!
//! A caller that misses looks again under the segment's write lock. It finds the value after all,
//! or a flight to wait for, or begins one. The leader runs its loader with no lock held, and stores
//! the value only if no write has cancelled the flight meanwhile.

use bytes::Bytes;

use super::leader::{Leader, Purpose};
use super::waiter::Waiter;
use crate::cache::shared::Shared;
use crate::shard::ShardState;
use crate::store::Key;
use crate::time::Time;

pub enum Role<'a> {
    /// The value has arrived since the miss.
    Reader(Bytes),
    Waiter(Waiter<'a>),
    Leader(Leader<'a>),
}

impl Shared {
    /// A stored value that equals `unusable` counts as absent, and the load is to replace it.
    pub(super) fn role_after_miss<'a>(&'a self, key: Key<'a>, unusable: Option<&[u8]>) -> Role<'a> {
        self.id().enter();
        let reading = self.clock.now_if_needed();
        self.write_unreported(self.shards.of(key), reading, None, |state, cx| {
            let purpose = match state.segment.find(key, |_| cx.now)? {
                Some((_, record)) if Some(record.value) == unusable => Purpose::Replace,
                Some((_, record)) => return Ok(Role::Reader(record.to_bytes())),
                None => Purpose::Fill,
            };
            let flight = state.flights.get(key.bytes);
            Ok(
                match flight.and_then(|it| Waiter::join(self, key, it, purpose)) {
                    Some(waiter) => Role::Waiter(waiter),
                    None => {
                        let flight = state.flights.begin(key.bytes);
                        Role::Leader(Leader::new(self, key, flight, purpose))
                    }
                },
            )
        })
    }

    /// Begins the refresh of an entry that a hit found to have `deadline`, if that is for this
    /// caller to do.
    #[inline(never)]
    pub(super) fn begin_refresh<'a>(&'a self, key: Key<'a>, deadline: Time) -> Option<Leader<'a>> {
        let (now, lock) = (self.clock.now(), &self.shards.of(key).lock);
        let is_free = |state: &ShardState| {
            let flight = state.flights.get(key.bytes);
            flight.is_none_or(|flight| flight.has_ended()) && !state.pauses.forbid(key.hash, now)
        };
        // A hot key's other callers should not queue for the write lock.
        if !is_free(&lock.read()) {
            return None;
        }
        let state = &mut *lock.write();
        let found = state.segment.find(key, |_| now).ok()??;
        if !is_free(state) || found.1.expiry().deadline != deadline {
            return None;
        }
        state.pauses.prune(now);
        self.tally.refreshes.add();
        let flight = state.flights.begin(key.bytes);
        Some(Leader::new(self, key, flight, Purpose::Refresh))
    }
}
