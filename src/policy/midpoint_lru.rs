//! LRU with midpoint insertion, as in InnoDB's buffer pool.
//!
//! ```text
//! victims ←│ old (cold)          │ young (hot)                        │
//!                    newcomers ↑       hits, once they have waited ↑
//! ```
//!
//! The young part's overflow becomes old. Unlike InnoDB, this never tops the young part up with
//! old entries, so nothing is protected until it has earned that.
//!
//! It also renews a young entry on every hit, where InnoDB skips those near the head, and counts
//! hits before the first eviction. With no wait it is segmented LRU.

use std::time::Duration;

use super::interface::{Arrival, Measure, Requirements, SlotPolicy};
use super::parts::{Field, List, Tier, Tiers, tiered_methods};
use crate::store::{Hash, Index, Slot, Store, Usage};
use crate::time::Time;

/// The time from which a hit makes the entry young.
const PROMOTE_AT: Field<8> = Field(List::SIDE);

#[repr(align(64))]
pub struct MidpointLru {
    tiers: Tiers,
    promote_after: Duration,
}

impl MidpointLru {
    pub fn new(old_share: f64, promote_after: Duration) -> Self {
        Self {
            tiers: Tiers::new(1.0 - old_share),
            promote_after,
        }
    }

    fn may_promote(&self, index: &Index, slot: Slot, now: Time) -> bool {
        // With no wait, only some calls know the time.
        self.promote_after.is_zero()
            || Tier::of(index, slot) == Tier::Hot
            || now >= Time::from_millis(PROMOTE_AT.get(index.side(slot)))
    }
}

impl SlotPolicy for MidpointLru {
    tiered_methods!();

    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements {
            timed: !self.promote_after.is_zero(),
            ..Requirements::boxed::<Self>(PROMOTE_AT.end(), 0)
        }
    }

    fn before_insert(&mut self, _: &mut Store, _: Hash, limit: Usage) {
        self.tiers.limit(limit);
    }

    fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Time) {
        if arrival == Arrival::New {
            let promote_at = now.after(self.promote_after);
            PROMOTE_AT.set(store.index_mut().side_mut(slot), promote_at.as_millis());
        } else if self.may_promote(store.index(), slot, now) {
            return self.tiers.push(store, slot, Tier::Hot);
        }
        self.tiers.push(store, slot, Tier::Cold);
    }

    fn on_hit(&mut self, store: &mut Store, slot: Slot, now: Time) {
        if Tier::of(store.index(), slot) == Tier::Hot {
            self.tiers.renew(store.index_mut(), slot);
        } else if self.may_promote(store.index(), slot, now) {
            self.tiers.promote(store, slot);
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
        if self.requirements().timed {
            let earliest = Time::START.after(self.promote_after);
            let mut slots = self.tiers.iter(store.index());
            let timed =
                slots.all(|slot| PROMOTE_AT.get(store.index().side(slot)) >= earliest.as_millis());
            assert!(timed, "an entry was admitted without the time");
        }
    }
}
