//! Least frequently used: a list for each count, in the order of each entry's latest use.
//!
//! The count is the slot's mark. A bitmap of the lists in use finds the lowest in constant time.

use super::list::List;
use super::order::{Arrival, Measure, Needs, Order, Victim};
use crate::store::{Forwarding, Index, Millis, Place, Slot, Store};

const COUNTS: usize = 1 << u8::BITS;
const WORD: usize = u64::BITS as usize;

pub struct Lfu {
    /// Boxed, so that the other policies' segments do not grow to this size.
    lists: Box<[List; COUNTS]>,
    in_use: [u64; COUNTS / WORD],
}

impl Default for Lfu {
    fn default() -> Self {
        Self {
            lists: Box::new([List::default(); COUNTS]),
            in_use: Default::default(),
        }
    }
}

impl Lfu {
    /// The list of the lowest count that any entry has.
    #[inline]
    fn lowest(&self) -> Option<&List> {
        let word = self.in_use.iter().position(|&word| word != 0)?;
        Some(&self.lists[word * WORD + self.in_use[word].trailing_zeros() as usize])
    }
}

impl Order for Lfu {
    #[inline]
    fn needs(&self) -> Needs {
        Needs {
            extras: List::EXTRAS,
            table: size_of_val(&*self.lists),
            ..Needs::default()
        }
    }

    /// A new entry's mark is zero, so every arrival adds one.
    #[inline]
    fn admit(&mut self, store: &mut Store, slot: Slot, _: Arrival, _: Millis) {
        let index = store.index_mut();
        let count = index.mark(slot).saturating_add(1);
        index.set_mark(slot, count);
        let count = usize::from(count);
        self.lists[count].push(index, slot);
        self.in_use[count / WORD] |= 1 << (count % WORD);
    }

    #[inline]
    fn hit(&mut self, store: &mut Store, place: Place, now: Millis) {
        self.forget(store, place.slot);
        self.admit(store, place.slot, Arrival::Rewritten, now);
    }

    #[inline]
    fn forget(&mut self, store: &mut Store, slot: Slot) {
        let count = usize::from(store.index().mark(slot));
        self.lists[count].remove(store.index_mut(), slot);
        if self.lists[count].oldest().is_none() {
            self.in_use[count / WORD] &= !(1 << (count % WORD));
        }
    }

    #[inline]
    fn victim(&mut self, _: &mut Store, _: Measure) -> Victim {
        let oldest = self.lowest().and_then(List::oldest);
        Victim::Slot(oldest.expect("a segment with entries"))
    }

    fn moved(&mut self, index: &mut Index, _: Slot, to: Slot) {
        self.lists[usize::from(index.mark(to))].moved(index, to);
    }

    fn renumber(&mut self, index: &mut Index, forwarding: &Forwarding) {
        List::renumber(&mut *self.lists, index, forwarding);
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
        let count = index.mark(slot).saturating_add(1);
        self.lists[usize::from(count)].prefetch_renewal(index, slot);
    }

    #[inline]
    fn prefetch(&self, store: &Store) {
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
            assert!(
                list.iter(index)
                    .all(|s| usize::from(index.mark(s)) == count)
            );
        }
    }
}
