//! Looks inside a cache, for tests and fuzzing.

use super::handle::Cache;
use crate::store::{Layout, Record};

impl Cache {
    /// Each segment's layout.
    pub(crate) fn layouts(&self) -> Vec<Layout> {
        let shards = self.shards().all().iter();
        (shards.map(|shard| shard.lock.read().segment.store().layout())).collect()
    }

    /// The buckets that rehashes under way have yet to pass.
    pub(crate) fn unhashed(&self) -> usize {
        let shards = self.shards().all().iter();
        shards
            .map(|it| it.lock.read().segment.store().unhashed())
            .sum()
    }

    /// The memory of the readers' slots, which no resize changes.
    pub(crate) fn fixed_bytes(&self) -> usize {
        self.shards().reader_bytes()
    }

    /// Whether an entry of `size` would go to the heap.
    pub(crate) fn is_large(&self, size: usize) -> bool {
        self.room().bounds().is_large(size)
    }

    /// Starts the counts of an empty cache's segments at `count`.
    #[cfg(test)]
    pub(crate) fn start_counts_at(&self, count: u64) {
        for shard in self.shards().all() {
            shard.reads.start_at(count);
            shard.lock.write().segment.start_counts_at(count);
        }
    }

    /// How many loads in flight there is memory for.
    #[cfg(test)]
    pub(crate) fn room_for_flights(&self) -> usize {
        let shards = self.shards().all().iter();
        shards.map(|shard| shard.lock.read().flights.room()).sum()
    }

    /// Visits every record, expired or not, with its segment's number, the next victim first.
    pub(crate) fn for_each_record(&self, mut visit: impl FnMut(usize, Record)) {
        for (number, shard) in self.shards().all().iter().enumerate() {
            (shard.lock.read().segment).coldest_first(|record, _| visit(number, record));
        }
    }

    /// Panics unless every segment's structure is sound, and the budgets agree with them. The values
    /// that callers hold keep at most `held` bytes resident.
    pub(crate) fn check(&self, held: usize) {
        let shards = self.shards();
        (shards.all().iter()).for_each(|shard| shard.lock.read().segment.check());
        self.room().check(shards, held);
        shards.sampler().inspect(|it| it.check());
    }
}
