//! The parts that callers play in a flight: one leads it, and the others wait.
//!
//! A caller that misses looks again under the segment's write lock. It finds the value after all,
//! or a flight to wait for, or begins one. The leader runs its loader with no lock held, and stores
//! the value only if no write has cancelled the flight meanwhile.

use bytes::Bytes;

use super::leader::{Leader, Purpose};
use super::waiter::Waiter;
use crate::shard::{ShardState, Shards};
use crate::store::{Key, Record};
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

    /// Begins the refresh of an entry that a hit found to be `due` for one, if that is for this
    /// caller to do.
    #[inline(never)]
    pub fn after_ageing_hit(writer: Writer<'a>, key: Key<'a>, due: Time) -> Option<Leader<'a>> {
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
        let found = state.segment.find(key, now).ok()??;
        if !is_free(state) || refresh_time(writer.shards(), found.1) != due {
            return None;
        }
        let pause = (writer.shards().lifetimes())
            .refresh_pause(found.1.refresh(), found.1.expiry().deadline);
        state.pauses.prune(now);
        writer.shards().counters().refreshes.add();
        let flight = state.flights.begin(key.bytes);
        Some(Leader::new(
            writer,
            key,
            flight,
            Purpose::Refresh(name, pause),
        ))
    }
}

/// When a record is due for a refresh, which may be never.
#[inline(always)]
pub fn refresh_time(shards: &Shards, record: Record) -> Time {
    match (record.refresh().own(), shards.lifetimes().refresh_window) {
        (Some(own), _) => own,
        (None, Some(_)) => shards.lifetimes().refresh_time(record.expiry().deadline),
        (None, None) => Time::NEVER,
    }
}

/// It may read the clock, so hold no lock.
#[inline(always)]
pub fn if_due(shards: &Shards, refresh: Time) -> Option<Time> {
    let clock = shards.clock();
    Some(refresh).filter(|&it| it != Time::NEVER && !clock.is_well_before(it) && it <= clock.now())
}
