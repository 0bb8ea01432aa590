//! The parts that callers play in a flight: one leads it, and the others wait.
//!
//! A caller that misses looks again under the segment's write lock. It finds the value after all,
//! or a flight to wait for, or begins one. The leader runs its loader with no lock held, and stores
//! the value only if no write has cancelled the flight meanwhile.

use bytes::Bytes;

use super::leader::{Leader, Purpose};
use super::waiter::Waiter;
use crate::cache::shared::{Key, ShardState, Shared};
use crate::store::{Record, Time};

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
        let reading = self.time_if_needed();
        self.write_unreported(self.shard(key), reading, None, |home, cx| {
            let copy = |record: Record| {
                (Some(record.value) != unusable).then(|| Bytes::copy_from_slice(record.value))
            };
            let purpose = match self.find(home, key, cx.now, |found| found.map(copy))? {
                Some(Some(value)) => return Ok(Role::Reader(value)),
                Some(None) => Purpose::Replace,
                None => Purpose::Fill,
            };
            let flight = home.flights.get(key.bytes);
            Ok(
                match flight.and_then(|it| Waiter::join(self, key, it, purpose)) {
                    Some(waiter) => Role::Waiter(waiter),
                    None => {
                        let flight = home.flights.begin(key.bytes);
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
        let (now, lock) = (self.clock.now(), &self.shard(key).lock);
        let is_free = |home: &ShardState| {
            let flight = home.flights.get(key.bytes);
            flight.is_none_or(|flight| flight.has_ended()) && !home.pauses.forbid(key.hash, now)
        };
        // A hot key's other callers should not queue for the write lock.
        if !is_free(&lock.read()) {
            return None;
        }
        let home = &mut *lock.write();
        let is_same =
            |found: Option<Record>| found.map(|it| it.expiry().deadline) == Some(deadline);
        if !is_free(home) || !self.find(home, key, now, is_same).unwrap_or(false) {
            return None;
        }
        home.pauses.prune(now);
        self.tally.refreshes.add();
        let flight = home.flights.begin(key.bytes);
        Some(Leader::new(self, key, flight, Purpose::Refresh))
    }
}
