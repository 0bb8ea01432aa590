//! Looks inside a cache, for tests and fuzzing.

use super::handle::Cache;
use crate::store::{Layout, Record};

impl Cache {
    /// Each segment's layout. They differ only in their buckets.
    pub(crate) fn layouts(&self) -> Vec<Layout> {
        let shards = self.enter().shards.iter();
        shards
            .map(|shard| shard.lock.read().segment.store().layout())
            .collect()
    }

    /// Starts the counts of an empty cache's segments at `count`.
    #[cfg(test)]
    pub(crate) fn start_counts_at(&self, count: u64) {
        for shard in &self.enter().shards {
            let mut state = shard.lock.write();
            state.reads = super::shared::Reads::starting_at(count);
            state.segment.start_counts_at(count);
        }
    }

    /// Visits every record, expired or not, with its segment's number, the next victim first.
    pub(crate) fn for_each_record(&self, mut visit: impl FnMut(usize, Record)) {
        for (number, shard) in self.enter().shards.iter().enumerate() {
            let segment = &shard.lock.read().segment;
            segment.coldest_first(|record| visit(number, record));
        }
    }
}
