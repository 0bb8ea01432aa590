//! Emptying a stretch of the heap, by moving its values into gaps or else onto new pages.
//!
//! A move copies a value with no lock held, and then points its record at the copy. The entry keeps its
//! place, its standing and its deadlines, and readers keep the old bytes for as long as they hold them.

use std::io::IoSlice;

use super::state::Room;
use crate::memory::{Extent, Goal, Payment, Tenant};
use crate::shard::Shards;
use crate::store::Hash;

/// A value of more pages than this wastes little at its two ends, so it moves only to make way for a longer.
const SHORT_PAGES: usize = 16;

/// A stretch that is to give pages has this many, since it loses part of one at each end.
pub const STRETCH_PAGES: usize = 32;

impl Room {
    /// Opens a gap of `len`, if the values in its way fit in other gaps, or on pages that it can `pay` for.
    pub(super) fn open_gap(&self, shards: &Shards, len: usize, seed: usize, pay: Payment) {
        let (is_gap, longest) = (true, len);
        let goal = Goal {
            len,
            is_gap,
            longest,
        };
        self.empty_stretch(shards, goal, seed, pay);
    }

    /// Frees some whole pages from among short values. Gives the bytes of those values.
    pub(super) fn open_pages(&self, shards: &Shards, page: usize, seed: usize) -> Option<usize> {
        let (len, is_gap, longest) = (STRETCH_PAGES * page, false, SHORT_PAGES * page);
        let goal = Goal {
            len,
            is_gap,
            longest,
        };
        self.empty_stretch(shards, goal, seed, Payment::Credit)
    }

    fn empty_stretch(
        &self,
        shards: &Shards,
        goal: Goal,
        seed: usize,
        mut pay: Payment,
    ) -> Option<usize> {
        let mut stretch = self.heap.fence(goal, seed)?;
        let mut tenants = stretch.tenants().iter();
        let moved = tenants.try_fold(0, |moved, &tenant| {
            (self.move_value(shards, tenant, pay.again())).map(|()| moved + tenant.len)
        });
        self.heap.free_spares();
        moved
    }

    /// Gives nothing if the value has nowhere to go. One that has left, or is still on its way in, stays.
    fn move_value(&self, shards: &Shards, tenant: Tenant, pay: Payment) -> Option<()> {
        let hash = Hash::from_bits(tenant.hash);
        let lock = &shards.all()[hash.segment(shards.all().len())].lock;
        let held = lock.read().segment.store().hold_at(hash, tenant.start);
        let Some(old) = held else { return Some(()) };
        let block = self
            .heap
            .allocate(tenant.len, hash.draw(), pay, false)
            .ok()?;
        let new = Extent::new(block, tenant.hash, &[IoSlice::new(old.value())], old.tail());
        lock.write().segment.repoint(hash, tenant.start, new);
        Some(())
    }
}
