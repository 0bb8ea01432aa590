//! Moving every segment to the memory of another capacity, one at a time. The heap stays where it is.

use super::reclaim::Reclaimer;
use super::state::Room;
use crate::error::BuildError;
use crate::segment::{Context, least_memory};
use crate::shard::Shards;
use crate::store::{LARGE_BODY, Record};

/// A shrink claims this much memory at a time, since writers wait behind each claim.
const SHRINK_STEP: usize = 1 << 20;

impl Room {
    /// Hold no segment's lock.
    #[cold]
    pub fn wait_for_resize(&self) {
        drop(self.plan.lock());
    }

    /// Runs no code of the user's. Nothing changes if it fails.
    pub fn resize(
        &self,
        shards: &Shards,
        capacity: usize,
        cx: &mut Context,
    ) -> Result<(), BuildError> {
        let mut plan = self.plan.lock();
        let (old, new) = (*plan, self.planner.plan(capacity)?);
        let (regions, sampler) = (self.planner.map(&new)?, self.planner.sampler(&new)?);

        // Meanwhile, take only what suits both. Each segment then loses what it took before.
        let max_entry = old.max_entry.min(new.max_entry);
        (self.bounds).set(old.capacity, max_entry, old.page.and(new.page));
        let is_stricter = new.max_entry < old.max_entry || new.page < old.page;
        let must_go = |record: Record| {
            record.payload() > new.max_entry || (new.page.is_none() && record.extent().is_some())
        };

        let budget = self.heap.budget();
        let (more, mut entries) = (new.memory.saturating_sub(old.memory), 0);
        budget.give(more);
        for (shard, region) in shards.all().iter().zip(regions) {
            self.visit(shards, shard, |state| {
                let (segment, whole) = (&mut state.segment, self.planner.layout(region.len()));
                let most = new.max_entry.max(self.bounds.largest_inline());
                segment.largest_inline = segment.largest_inline.min(most.max(LARGE_BODY));
                let had = segment.store().layout().memory();
                // Beside a heap, a segment keeps what it has, with its part of any growth.
                let lent = new.page.filter(|_| self.uses_heap()).map_or(0, |page| {
                    let kept = (had + more / shards.all().len()).max(least_memory(
                        whole,
                        segment.largest_inline,
                        page,
                    ));
                    whole.len.saturating_sub(kept) / page * page
                });
                segment.resize((region, whole), lent, is_stricter.then_some(must_go), cx);
                entries += segment.store().usage().entries;
                let has = whole.len - lent;
                budget.overdraw(has.saturating_sub(had));
                budget.give(had.saturating_sub(has));
            });
        }

        self.heap.set_capacity(capacity);
        let less = old.memory.saturating_sub(new.memory);
        if self.uses_heap() && new.page.is_some() {
            let mut reclaimer = Reclaimer::thorough(self, shards, entries);
            for taken in (0..less).step_by(SHRINK_STEP) {
                (reclaimer.claim_memory(SHRINK_STEP.min(less - taken), cx)).spend_all();
            }
        } else {
            budget.overdraw(less);
            cx.let_go();
            self.heap.release(usize::MAX, true);
        }
        self.bounds.set(capacity, new.max_entry, new.page);
        shards.set_sampler(sampler);
        *plan = new;
        Ok(())
    }
}
