//! LRU with midpoint insertion, as in InnoDB's buffer pool.
//!
//! ```text
//! victims ←│ old (cold)          │ young (hot)                        │
//!                    newcomers ↑       hits, once they have waited ↑
//! ```
//!
//! The young part's overflow becomes old. Unlike InnoDB, this never tops the young part up with
//! old entries, so nothing is protected until it has earned that.

use std::time::Duration;

use super::field::Field;
use super::list::List;
use super::order::{Arrival, Measure, Needs, Order, Victim};
use super::tiers::{Tier, Tiers};
use crate::store::{Extras, Forwarding, Hash, Index, Load, Millis, Place, Queue, Slot, Store};

/// The time from which a hit makes the entry young.
const RIPE_AT: Field<8> = Field(List::NOTE);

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

    fn is_ripe(&self, index: &Index, slot: Slot, now: Millis) -> bool {
        // With no wait, only some calls know the time.
        self.promote_after.is_zero()
            || Tier::of(index, slot) == Tier::Hot
            || now >= Millis(RIPE_AT.get(index.note(slot)))
    }
}

impl Order for MidpointLru {
    #[inline]
    fn needs(&self) -> Needs {
        Needs {
            extras: Extras {
                note: RIPE_AT.end(),
                history: 0,
            },
            table: size_of::<Self>(),
            timed: !self.promote_after.is_zero(),
            ..Needs::default()
        }
    }

    fn entrance(&mut self, _: &mut Store, _: Hash, limit: Load) -> Queue {
        self.tiers.limit(limit);
        Queue::Main
    }

    fn admit(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Millis) {
        if arrival == Arrival::New {
            let ripe_at = now.after(self.promote_after);
            RIPE_AT.set(store.index_mut().note_mut(slot), ripe_at.0);
        } else if self.is_ripe(store.index(), slot, now) {
            return self.tiers.push(store, slot, Tier::Hot);
        }
        self.tiers.push(store, slot, Tier::Cold);
    }

    fn hit(&mut self, store: &mut Store, Place { slot, .. }: Place, now: Millis) {
        if Tier::of(store.index(), slot) == Tier::Hot {
            self.tiers.renew(store.index_mut(), slot);
        } else if self.is_ripe(store.index(), slot, now) {
            self.tiers.promote(store, slot);
        }
    }

    fn restored(&mut self, store: &mut Store, slot: Slot) {
        self.tiers.promote(store, slot);
    }

    fn forget(&mut self, store: &mut Store, slot: Slot) {
        self.tiers.remove(store, slot);
    }

    fn filled(&mut self, store: &mut Store, measure: Measure) {
        self.tiers.filled(store, measure);
    }

    fn victim(&mut self, _: &mut Store, _: Measure) -> Victim {
        Victim::Slot(self.tiers.coldest())
    }

    fn moved(&mut self, index: &mut Index, _: Slot, to: Slot) {
        self.tiers.moved(index, to);
    }

    fn renumber(&mut self, index: &mut Index, forwarding: &Forwarding) {
        self.tiers.renumber(index, forwarding);
    }

    fn clear(&mut self) {
        self.tiers.clear();
    }

    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
        self.tiers.iter(store.index()).for_each(visit);
    }

    fn prefetch(&self, store: &Store) {
        self.tiers.prefetch(store);
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        self.tiers.check(store);
        if self.needs().timed {
            let earliest = Millis::START.after(self.promote_after);
            let mut slots = self.tiers.iter(store.index());
            let timed = slots.all(|slot| RIPE_AT.get(store.index().note(slot)) >= earliest.0);
            assert!(timed, "an entry was admitted without the time");
        }
    }
}
