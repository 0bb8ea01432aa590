//! The parts that callers play in a flight: one leads it, and the others wait.
//!
//! A caller that misses looks again under the segment's write lock. It finds the value after all,
//! or a flight to wait for, or begins one. The leader runs its loader with no lock held, and stores
//! the value only if no write has cancelled the flight meanwhile.

use bytes::Bytes;

use super::leader::{Leader, Purpose};
use super::waiter::Waiter;
use crate::shard::ShardState;
use crate::store::Key;
use crate::time::Time;
use crate::write::Writer;

pub enum Role<'a> {
    /// The value has arrived since the miss.
    Reader(Bytes),
    Waiter(Waiter<'a>),
    Leader(Leader<'a>),
}

impl<'a> Role<'a> {
    /// A stored value that equals `unusable` counts as absent, and the load is to replace it.
    pub fn after_miss(writer: Writer<'a>, key: Key<'a>, unusable: Option<&[u8]>) -> Role<'a> {
        writer.shards().id().enter();
        let reading = writer.shards().clock().now_if_needed();
        writer.change_unreported(writer.shards().of(key), reading, None, |state, cx| {
            let purpose = match state.segment.find(key, cx.now)? {
                Some((_, record)) if Some(record.value) == unusable => Purpose::Replace,
                Some((_, record)) => return Ok(Role::Reader(record.to_bytes())),
                None => Purpose::Fill,
            };
            let flight = state.flights.get(key.bytes);
            if let Some(waiter) = flight.and_then(|it| Waiter::join(writer, key, it, purpose)) {
                return Ok(Role::Waiter(waiter));
            }
            let flight = state.flights.begin(key.bytes);
            Ok(Role::Leader(Leader::new(writer, key, flight, purpose)))
        })
    }

    /// Begins the refresh of an entry that a hit found to have `deadline`, if that is for this
    /// caller to do.
    #[inline(never)]
    pub fn after_ageing_hit(
        writer: Writer<'a>,
        key: Key<'a>,
        deadline: Time,
    ) -> Option<Leader<'a>> {
        let (now, lock) = (writer.shards().clock().now(), &writer.shards().of(key).lock);
        let is_free = |state: &ShardState| {
            let flight = state.flights.get(key.bytes);
            flight.is_none_or(|flight| flight.has_ended()) && !state.pauses.forbid(key.hash, now)
        };
        // A hot key's other callers should not queue for the write lock.
        if !is_free(&lock.read()) {
            return None;
        }
        let state = &mut *lock.write();
        let found = state.segment.find(key, now).ok()??;
        if !is_free(state) || found.1.expiry().deadline != deadline {
            return None;
        }
        state.pauses.prune(now);
        writer.shards().counters().refreshes.add();
        let flight = state.flights.begin(key.bytes);
        Some(Leader::new(writer, key, flight, Purpose::Refresh))
    }
}
