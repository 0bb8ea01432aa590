//! Reading many keys as a pipeline: the work on one hides the wait for the records of the next.

use super::shards::Shards;
use super::state::ShardState;
use crate::store::{Key, Record};
use crate::sync::{Announcement, ReadGuard};
use crate::time::Time;

/// The most keys in one batch. With more, the first ones' buckets would be out of the nearest
/// cache before they were read, and a writer would wait longer.
pub const BATCH: usize = 32;

/// The keys by which asking for a record leads reading it: about one wait for memory.
const LEAD: usize = 8;

/// What keeps writers out of the shards of the keys in the pipeline. Whoever has it waits for no
/// lock, so it cannot be part of a deadlock.
#[derive(Default)]
struct Hold<'a> {
    all: Option<Announcement<'a>>,
    /// For shards that are not biased, by the key's position modulo [`LEAD`].
    locks: [Option<ReadGuard<'a, ShardState>>; LEAD],
}

impl Shards {
    /// `take` gets each key's position and its record, under a lock.
    #[inline(always)]
    pub fn read_batch(&self, keys: &[Key], mut take: impl FnMut(usize, Option<Record>)) {
        let (mut hold, mut now) = (Hold::default(), Time::UNREAD);
        let numbers = |keys| <[Key]>::iter(keys).map(|&key| self.number_of(key));
        hold.all = self.readers.announce_batch(numbers(keys));
        for (lock, &key) in hold.locks.iter_mut().zip(keys) {
            *lock = self.prefetch_hit(key, hold.all.as_ref());
        }
        for (at, &key) in keys.iter().enumerate() {
            let later = keys.get(at + LEAD);
            let later = later.and_then(|&key| self.prefetch_hit(key, hold.all.as_ref()));
            let locked = std::mem::replace(&mut hold.locks[at % LEAD], later);
            let shard = self.of(key);
            if let Some(state) = locked {
                if let Some(record) = self.try_access(&state, key) {
                    state.prefer_bias();
                    self.count_shared(shard, record.is_some());
                    take(at, record);
                    continue;
                }
            } else if let Some(all) = &hold.all
                && let Some(state) = shard.lock.read_under(all)
                && let Some(record) = self.try_access(state, key)
            {
                all.count(record.is_some());
                take(at, record);
                continue;
            }
            hold = Hold::default();
            self.read_locked::<true, _>(key.bytes, key.hash, &mut now, |record| take(at, record));
            if self.shared_reads {
                hold.all = self.readers.announce_batch(numbers(&keys[at + 1..]));
            }
        }
    }

    /// Starts loading the record that a hit on `key` would read, unless that would mean waiting.
    /// Gives the lock that it took, if the read can use it too.
    #[inline(always)]
    fn prefetch_hit(
        &self,
        key: Key,
        all: Option<&Announcement>,
    ) -> Option<ReadGuard<'_, ShardState>> {
        let lock = &self.of(key).lock;
        let (record, locked) = match all.and_then(|all| lock.read_under(all)) {
            Some(state) => (state.segment.prefetch_hit(key.hash), None),
            None => {
                let state = lock.try_read()?;
                let record = state.segment.prefetch_hit(key.hash);
                (record, self.shared_reads.then_some(state))
            }
        };
        // After any unlocking, which would otherwise wait for the address to be translated.
        record.into_iter().for_each(|record| record.prefetch());
        locked
    }
}
