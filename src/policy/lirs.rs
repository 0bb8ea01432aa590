//! LIRS (Jiang and Zhang, SIGMETRICS 2002).
//!
//! The hot tier is the LIR set, in LRU order, and the cold tier is the queue of resident HIR
//! entries. A HIR key becomes LIR if it is used again while it is still in the paper's stack.
//!
//! No stack is kept. Pruning leaves in it just those keys that were used after the oldest LIR
//! entry, so comparing two stamps gives the same answer, with no links for keys that have gone
//! and no pruning of unbounded length.
//!
//! About two evicted keys are remembered for each entry. Where only the capacity limits the cache,
//! its size in entries is unknown until it fills, so the first HIR entries are the idlest 1%.

use super::interface::{Arrival, FIRST_COUNT, Measure, Requirements, SlotPolicy};
use super::parts::{Field, Ghosts, List, Tier, Tiers, tiered_methods};
use crate::store::{Hash, Index, Place, Slot, Store, Usage};
use crate::time::Time;

/// The LIR set's part of whichever limit binds, as in the paper.
const LIR_SHARE: f64 = 0.99;

/// The clock at the entry's latest use.
const USED: Field<4> = Field(List::SIDE);

/// The non-resident HIR keys: about twice as many as there are entries.
const GHOSTS: Ghosts = Ghosts {
    cells: 16,
    extra: 0,
};

#[repr(align(64))]
pub struct Lirs {
    tiers: Tiers,
    /// Counts uses of HIR keys, which is enough to order each against every use of a LIR one.
    /// Should a LIR entry idle through a whole wrap, the stack only seems shallow for a while.
    clock: u32,
    /// The stamp of the key that is being admitted, if it was remembered.
    returning: Option<u32>,
}

impl Default for Lirs {
    fn default() -> Self {
        Self {
            tiers: Tiers::new(LIR_SHARE),
            clock: FIRST_COUNT as u32,
            returning: None,
        }
    }
}

fn used(index: &Index, slot: Slot) -> u32 {
    USED.get(index.side(slot)) as u32
}

impl Lirs {
    /// Whether a HIR key that was last used at `stamp` is in the stack.
    fn in_stack(&self, index: &Index, stamp: u32) -> bool {
        let age = |stamp| self.clock.wrapping_sub(stamp);
        let bottom = self.tiers.oldest(Tier::Hot);
        bottom.is_none_or(|bottom| age(stamp) < age(used(index, bottom)))
    }

    fn stamp(&self, index: &mut Index, slot: Slot) {
        USED.set(index.side_mut(slot), self.clock.into());
    }
}

impl SlotPolicy for Lirs {
    tiered_methods!();

    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements::boxed::<Self>(USED.end(), GHOSTS.row())
    }

    fn before_insert(&mut self, store: &mut Store, hash: Hash, limit: Usage) {
        self.tiers.limit(limit);
        self.returning = GHOSTS.recall(store.index_mut(), hash, &mut []);
    }

    fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, _: Time) {
        let index = store.index();
        let is_lir = match arrival {
            Arrival::New => {
                (self.returning).is_some_and(|stamp| self.in_stack(index, stamp))
                    || self.tiers.has_room_for(store, slot)
            }
            Arrival::Rewritten | Arrival::Moved => {
                Tier::of(index, slot) == Tier::Hot || self.in_stack(index, used(index, slot))
            }
        };
        if is_lir {
            self.tiers.push(store, slot, Tier::Hot);
        } else {
            self.tiers.push(store, slot, Tier::Cold);
            self.clock = self.clock.wrapping_add(1);
        }
        self.stamp(store.index_mut(), slot);
    }

    fn on_hit(&mut self, store: &mut Store, slot: Slot, now: Time) {
        if Tier::of(store.index(), slot) == Tier::Hot {
            self.tiers.renew(store.index_mut(), slot);
            self.stamp(store.index_mut(), slot);
        } else {
            self.on_remove(store, slot);
            self.on_insert(store, slot, Arrival::Rewritten, now);
        }
    }

    fn on_evict(&mut self, store: &mut Store, place: Place) {
        self.on_remove(store, place.slot);
        let stamp = used(store.index(), place.slot);
        if self.in_stack(store.index(), stamp) {
            let hash = store.hash_at(place.at);
            GHOSTS.remember(store.index_mut(), hash, stamp, &[]);
        }
    }

    fn on_full(&mut self, store: &mut Store, measure: Measure) {
        self.tiers.filled(store, measure);
    }

    fn victim(&mut self, _: &mut Store, _: Measure) -> Slot {
        self.tiers.coldest()
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        self.tiers.check(store);
        let (index, slots) = (store.index(), self.tiers.iter(store.index()));
        let lir = slots.filter(|&slot| Tier::of(index, slot) == Tier::Hot);
        let ages = lir.map(|slot| self.clock.wrapping_sub(used(index, slot)));
        assert!(ages.is_sorted_by(|older, newer| older >= newer));
    }
}
