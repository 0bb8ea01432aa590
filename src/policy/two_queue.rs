//! The full version of 2Q (Johnson and Shasha, VLDB 1994).
//!
//! Newcomers pass through a FIFO (the paper's A1in, here the cold tier), where hits do not count.
//! The keys that it drops are remembered (A1out), and one that comes back in time enters the main
//! LRU list (Am, the hot tier).
//!
//! The FIFO has 25% of the cache, and as many keys are remembered as would fill 50%. The paper has
//! no overwrites or sizes. Here an overwrite makes an entry the newest of its list, and a
//! remembered key is taken to have the mean size of the FIFO's entries.

use super::interface::{Arrival, FIRST_COUNT, Measure, Requirements, SlotPolicy};
use super::parts::{Ghosts, List, Tier, Tiers, tiered_methods};
use crate::store::{Hash, Index, Place, Slot, Store, Usage};
use crate::time::Time;

/// The FIFO gives the victim while it holds more than one part in this many: the paper's Kin.
const NEWCOMERS: usize = 4;

/// Keys are remembered for entries that would fill one part in this many: the paper's Kout.
const REMEMBERED: u64 = 2;

/// A row is asked to hold little more than four keys on average, so it seldom overflows.
const GHOSTS: Ghosts = Ghosts {
    cells: 10,
    extra: 0,
};

#[repr(align(64))]
pub struct TwoQueue {
    tiers: Tiers,
    /// Counts the keys that the FIFO has dropped, and stamps their ghosts.
    dropped: u32,
    /// How many of the latest of those are remembered.
    window: u32,
    /// Whether the key that is being admitted was remembered.
    returning: bool,
}

impl Default for TwoQueue {
    fn default() -> Self {
        Self {
            // The main list has no quota: it gives the victim once the FIFO is short.
            tiers: Tiers::new(1.0),
            dropped: FIRST_COUNT as u32,
            window: 0,
            returning: false,
        }
    }
}

impl SlotPolicy for TwoQueue {
    tiered_methods!();

    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements::boxed::<Self>(List::SIDE, GHOSTS.row())
    }

    fn before_insert(&mut self, store: &mut Store, hash: Hash, _: Usage) {
        let stamp = GHOSTS.recall(store.index_mut(), hash, &mut []);
        self.returning = stamp.is_some_and(|stamp| self.dropped.wrapping_sub(stamp) < self.window);
    }

    fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, _: Time) {
        let tier = match arrival {
            Arrival::New if self.returning => Tier::Hot,
            Arrival::New => Tier::Cold,
            Arrival::Rewritten | Arrival::Moved => Tier::of(store.index(), slot),
        };
        self.tiers.push(store, slot, tier);
    }

    fn on_hit(&mut self, store: &mut Store, slot: Slot, _: Time) {
        if Tier::of(store.index(), slot) == Tier::Hot {
            self.tiers.renew(store.index_mut(), slot);
        }
    }

    fn on_evict(&mut self, store: &mut Store, place: Place) {
        if Tier::of(store.index(), place.slot) == Tier::Cold {
            let hash = store.hash_at(place.at);
            self.dropped = self.dropped.wrapping_add(1);
            GHOSTS.remember(store.index_mut(), hash, self.dropped, &[]);
        }
        self.on_remove(store, place.slot);
    }

    fn victim(&mut self, store: &mut Store, measure: Measure) -> Slot {
        let (full, mut fifo) = (measure.of(store.usage()), store.usage());
        fifo -= self.tiers.hot();
        let main = self.tiers.oldest(Tier::Hot);
        let main = main.filter(|_| measure.of(fifo) <= full / NEWCOMERS);
        main.unwrap_or_else(|| {
            // A ghost has no size, so each is taken to have the mean size of the FIFO's entries.
            let fit = full as u64 * fifo.entries as u64 / measure.of(fifo).max(1) as u64;
            self.window = (fit / REMEMBERED) as u32;
            self.tiers.coldest()
        })
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        self.tiers.check(store);
    }
}
