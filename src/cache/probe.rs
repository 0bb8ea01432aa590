//! Looks inside a cache, for tests and fuzzing.

use super::handle::Cache;
use super::shared::SegmentId;
use crate::store::{Layout, Record};

impl Cache {
    /// Each segment's layout, the homes first.
    pub(crate) fn layouts(&self) -> Vec<Layout> {
        let shards = self.enter().all_shards();
        shards
            .map(|shard| shard.lock.read().segment.store().layout())
            .collect()
    }

    /// The memory of the readers' slots, which no resize changes.
    pub(crate) fn reader_bytes(&self) -> usize {
        self.enter().readers.bytes()
    }

    /// Starts the counts of an empty cache's segments at `count`.
    #[cfg(test)]
    pub(crate) fn start_counts_at(&self, count: u64) {
        for shard in &self.enter().shards {
            shard.reads.start_at(count);
            shard.lock.write().segment.start_counts_at(count);
        }
    }

    /// Visits every record, expired or not, with its segment, the next victim first.
    pub(crate) fn for_each_record(&self, mut visit: impl FnMut(SegmentId, Record)) {
        for shard in self.enter().all_shards() {
            let state = shard.lock.read();
            state
                .segment
                .coldest_first(|record| visit(state.id, record));
        }
    }

    /// Panics unless every segment's structure is sound, and the ledger agrees with them.
    pub(crate) fn check(&self) {
        let shared = self.enter();
        shared
            .all_shards()
            .for_each(|shard| shard.lock.read().segment.check());
        shared.check_ledger();
    }
}
