//! The parts that callers play in a flight: one leads it, and the others wait.
//!
//! A caller that misses looks again under the segment's write lock. It finds the value after all,
//! or a flight to wait for, or begins one. The leader runs its loader with no lock held, and stores
//! the value only if no write has cancelled the flight meanwhile.

use super::leader::{Leader, Purpose};
use super::waiter::{Turn, Waiter};
use crate::flight::Outcome;
use crate::shard::ShardState;
use crate::store::Key;
use crate::time::Time;
use crate::write::Writer;

/// Gives a waiter if the caller's turn is yet to come.
/// A stored value that equals `unusable` counts as absent, and the load is to replace it.
pub fn after_miss<'a>(
    writer: Writer<'a>,
    key: Key<'a>,
    unusable: Option<&[u8]>,
) -> Result<Turn<'a>, Waiter<'a>> {
    writer.shards().id().enter();
    let reading = writer.shards().clock().now_if_needed();
    writer.change_unreported(writer.shards().of(key), reading, None, |state, cx| {
        let purpose = match state.segment.find(key, cx.now)? {
            Some((_, record)) if Some(record.value) == unusable => Purpose::Replace,
            Some((_, record)) => {
                return Ok(Ok(Turn::Take(Outcome::Answered(Some(record.to_bytes())))));
            }
            None => Purpose::Fill,
        };
        if let Some(flight) = state.flights.get(key.bytes)
            && let Some(ticket) = flight.join()
        {
            let flight = flight.clone();
            return Ok(Err(Waiter {
                writer,
                key,
                flight,
                ticket,
                purpose,
            }));
        }
        let flight = state.flights.begin(key.bytes);
        Ok(Ok(Turn::Lead(Leader::new(writer, key, flight, purpose))))
    })
}

/// Begins the refresh of an entry that a hit found to be `due` for one, if that is for this
/// caller to do.
#[inline(never)]
pub fn after_ageing_hit<'a>(writer: Writer<'a>, key: Key<'a>, due: Time) -> Option<Leader<'a>> {
    let (now, lock) = (writer.shards().clock().now(), &writer.shards().of(key).lock);
    // A later value of the key is not held back by this one's failure.
    let name = key.hash.salted(due.as_millis());
    let is_free = |state: &ShardState| {
        let flight = state.flights.get(key.bytes);
        flight.is_none_or(|flight| flight.has_ended()) && !state.pauses.forbid(name, now)
    };
    // A hot key's other callers should not queue for the write lock.
    if !is_free(&lock.read()) {
        return None;
    }
    let state = &mut *lock.write();
    let (_, record) = state.segment.find(key, now).ok()??;
    if !is_free(state) || writer.shards().refresh_time(record) != due {
        return None;
    }
    let (lifetimes, deadline) = (writer.shards().lifetimes(), record.expiry().deadline);
    let purpose = Purpose::Refresh(name, lifetimes.refresh_pause(record.refresh(), deadline));
    state.pauses.prune(now);
    writer.shards().counters().refreshes.add();
    let flight = state.flights.begin(key.bytes);
    Some(Leader::new(writer, key, flight, purpose))
}
