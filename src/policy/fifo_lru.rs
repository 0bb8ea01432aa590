//! FIFO and LRU: one list, oldest first. They differ only in whether a hit renews an entry.

use super::interface::{Arrival, Measure, Requirements, SlotPolicy};
use super::parts::List;
use crate::store::{Index, Slot, Store};
use crate::time::Time;

pub type Fifo = Recency<false>;
pub type Lru = Recency<true>;

#[derive(Default)]
pub struct Recency<const HITS_RENEW: bool> {
    list: List,
}

impl<const HITS_RENEW: bool> SlotPolicy for Recency<HITS_RENEW> {
    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements {
            extras: List::EXTRAS,
            shared_reads: !HITS_RENEW,
            ..Requirements::default()
        }
    }

    #[inline]
    fn on_insert(&mut self, store: &mut Store, slot: Slot, _: Arrival, _: Time) {
        self.list.push(store.index_mut(), slot);
    }

    #[inline]
    fn on_hit(&mut self, store: &mut Store, slot: Slot, _: Time) {
        if HITS_RENEW {
            self.list.renew(store.index_mut(), slot);
        }
    }

    #[inline]
    fn on_remove(&mut self, store: &mut Store, slot: Slot) {
        self.list.remove(store.index_mut(), slot);
    }

    #[inline]
    fn victim(&mut self, _: &mut Store, _: Measure) -> Slot {
        self.list.oldest().expect("a segment with entries")
    }

    fn on_move(&mut self, index: &mut Index, _: Slot, to: Slot) {
        self.list.moved(index, to);
    }

    fn clear(&mut self) {
        *self = Self::default();
    }

    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
        self.list.iter(store.index()).for_each(visit);
    }

    #[inline]
    fn prefetch_hit(&self, index: &Index, slot: Slot) {
        if HITS_RENEW {
            self.list.prefetch_renewal(index, slot);
        }
    }

    #[inline]
    fn prefetch_victim(&self, store: &Store) {
        self.list.prefetch(store);
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        self.list.check(store.index());
    }
}
