//! Least frequently used: a list for each count, in the order of each entry's latest use.
//!
//! The count is the slot's meta byte. A bitmap of the lists in use finds the lowest in constant
//! time.

use std::collections::TryReserveError;

use super::interface::{Arrival, Measure, Requirements, SlotPolicy};
use super::parts::{Boxed, List};
use crate::store::{Index, Slot, Store};
use crate::time::Time;

const COUNTS: usize = 1 << u8::BITS;
const WORD: usize = u64::BITS as usize;

pub struct Lfu {
    /// Boxed, so that the other policies' segments do not grow to this size.
    lists: Boxed<[List; COUNTS]>,
    in_use: [u64; COUNTS / WORD],
}

impl Lfu {
    pub fn new() -> Result<Self, TryReserveError> {
        Ok(Self {
            lists: Boxed::new([List::default(); COUNTS])?,
            in_use: Default::default(),
        })
    }

    /// The list of the lowest count that any entry has.
    #[inline]
    fn lowest(&self) -> Option<&List> {
        let word = self.in_use.iter().position(|&word| word != 0)?;
        Some(&self.lists[word * WORD + self.in_use[word].trailing_zeros() as usize])
    }
}

impl SlotPolicy for Lfu {
    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements {
            extras: List::EXTRAS,
            heap_bytes: size_of_val(&*self.lists),
            ..Requirements::default()
        }
    }

    /// A new entry's meta byte is zero, so every arrival adds one.
    #[inline]
    fn on_insert(&mut self, store: &mut Store, slot: Slot, _: Arrival, _: Time) {
        let index = store.index_mut();
        let count = index.meta(slot).saturating_add(1);
        index.set_meta(slot, count);
        let count = usize::from(count);
        self.lists[count].push(index, slot);
        self.in_use[count / WORD] |= 1 << (count % WORD);
    }

    #[inline]
    fn on_hit(&mut self, store: &mut Store, slot: Slot, now: Time) {
        self.on_remove(store, slot);
        self.on_insert(store, slot, Arrival::Rewritten, now);
    }

    #[inline]
    fn on_remove(&mut self, store: &mut Store, slot: Slot) {
        let count = usize::from(store.index().meta(slot));
        self.lists[count].remove(store.index_mut(), slot);
        if self.lists[count].oldest().is_none() {
            self.in_use[count / WORD] &= !(1 << (count % WORD));
        }
    }

    #[inline]
    fn victim(&mut self, _: &mut Store, _: Measure) -> Slot {
        let oldest = self.lowest().and_then(List::oldest);
        oldest.expect("a segment with entries")
    }

    fn protects(&self, index: &Index, slot: Slot) -> bool {
        index.meta(slot) > 1
    }

    fn on_move(&mut self, index: &mut Index, _: Slot, to: Slot) {
        self.lists[usize::from(index.meta(to))].moved(index, to);
    }

    fn clear(&mut self) {
        self.lists.fill(List::default());
        self.in_use.fill(0);
    }

    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
        let slots = self.lists.iter().flat_map(|list| list.iter(store.index()));
        slots.for_each(visit);
    }

    #[inline]
    fn prefetch_hit(&self, index: &Index, slot: Slot) {
        let count = index.meta(slot).saturating_add(1);
        self.lists[usize::from(count)].prefetch_renewal(index, slot);
    }

    #[inline]
    fn prefetch_victim(&self, store: &Store) {
        if let Some(list) = self.lowest() {
            list.prefetch(store);
        }
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        let index = store.index();
        for (count, list) in self.lists.iter().enumerate() {
            list.check(index);
            let in_use = self.in_use[count / WORD] & 1 << (count % WORD) != 0;
            assert_eq!(in_use, list.oldest().is_some());
            let mut counts = list.iter(index).map(|slot| index.meta(slot));
            assert!(counts.all(|it| usize::from(it) == count));
        }
    }
}
