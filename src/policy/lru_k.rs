//! LRU-K (O'Neil, O'Neil and Weikum, SIGMOD 1993), with no correlated reference period.
//!
//! The victim is the entry whose k-th latest use is oldest. Entries with fewer than k uses go
//! first, from an LRU list. The rest are in a heap.
//!
//! ```text
//! meta: uses, up to k    side data: │ links, or position in the heap │ k stamps, latest first │
//! ```
//!
//! An evicted key's uses are remembered for as many evictions as the segment has entries. Once the
//! cache is full of entries with k uses, a newcomer gets in only by coming back within that time.

use std::cmp::Reverse;

use super::interface::{Arrival, FIRST_COUNT, Measure, Requirements, SlotPolicy};
use super::parts::{Age, Field, Ghosts, Heap, List};
use crate::store::{Hash, Index, MAX_SIDE, Place, Slot, Store, Usage};
use crate::time::Time;

/// Order holds across a wrap unless an entry idles through 2⁴⁸ uses of its segment.
const STAMP: usize = 6;

const LATEST: Field<STAMP> = Field(List::SIDE);

/// A row is asked to hold up to eight or nine keys on average.
const GHOST_CELLS: usize = 10;

/// What outlives an eviction: the number of uses, and every stamp that the next use will keep.
type Past = [u8; 1 + (LruK::MAX_K as usize - 1) * STAMP];

const _: () = assert!(List::SIDE + LruK::MAX_K as usize * STAMP <= MAX_SIDE);

#[repr(align(64))]
pub struct LruK {
    k: u8,
    /// Counts uses.
    clock: u64,
    /// Counts evictions, and stamps their ghosts.
    evictions: u32,
    unproven: List,
    proven: Heap,
    /// The past of the key that is being admitted.
    returning: Past,
}

impl LruK {
    /// As many stamps as side data has room for. The paper finds little to gain beyond three.
    pub const MAX_K: u8 = 8;

    pub fn new(k: u8) -> Self {
        Self {
            k,
            clock: FIRST_COUNT,
            evictions: FIRST_COUNT as u32,
            unproven: List::default(),
            proven: Heap::default(),
            returning: [0; size_of::<Past>()],
        }
    }

    /// The bytes of the stamps that survive a use: all but the oldest.
    #[inline]
    fn kept(&self) -> usize {
        usize::from(self.k - 1) * STAMP
    }

    #[inline]
    fn ghosts(&self) -> Ghosts {
        Ghosts {
            cells: GHOST_CELLS,
            extra: 1 + self.kept(),
        }
    }

    fn is_proven(&self, index: &Index, slot: Slot) -> bool {
        index.meta(slot) == self.k
    }

    /// The paper's backward K-distance, for a proven entry.
    fn distance(&self) -> impl Age + use<> {
        let (kth, clock) = (Field::<STAMP>(LATEST.0 + self.kept()), self.clock);
        move |index: &Index, slot| kth.age(index.side(slot), clock)
    }

    fn record_use(&mut self, index: &mut Index, slot: Slot) {
        self.clock = self.clock.wrapping_add(1);
        index.set_meta(slot, self.k.min(index.meta(slot) + 1));
        let side = index.side_mut(slot);
        side.copy_within(LATEST.0..LATEST.0 + self.kept(), LATEST.end());
        LATEST.set(side, self.clock);
    }
}

impl SlotPolicy for LruK {
    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements::boxed::<Self>(LATEST.end() + self.kept(), self.ghosts().row() + Heap::ROW)
    }

    /// A past is retained for as many evictions as the segment has entries.
    fn before_insert(&mut self, store: &mut Store, hash: Hash, _: Usage) {
        let (ghosts, retained) = (self.ghosts(), store.usage().entries as u32);
        let stamp = ghosts.recall(store.index_mut(), hash, &mut self.returning[..ghosts.extra]);
        if stamp.is_none_or(|stamp| self.evictions.wrapping_sub(stamp) >= retained) {
            self.returning[0] = 0;
        }
    }

    fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, _: Time) {
        let index = store.index_mut();
        if arrival == Arrival::New {
            let ([uses, stamps @ ..], kept) = (&self.returning, self.kept());
            index.set_meta(slot, *uses);
            index.side_mut(slot)[LATEST.0..][..kept].copy_from_slice(&stamps[..kept]);
        }
        self.record_use(index, slot);
        if self.is_proven(index, slot) {
            self.proven.push(index, slot, self.distance());
        } else {
            self.unproven.push(index, slot);
        }
    }

    fn on_hit(&mut self, store: &mut Store, slot: Slot, now: Time) {
        if self.is_proven(store.index(), slot) {
            self.record_use(store.index_mut(), slot);
            self.proven.renew(store.index_mut(), slot, self.distance());
        } else {
            self.on_remove(store, slot);
            self.on_insert(store, slot, Arrival::Rewritten, now);
        }
    }

    fn on_remove(&mut self, store: &mut Store, slot: Slot) {
        if self.is_proven(store.index(), slot) {
            self.proven.remove(store.index_mut(), slot, self.distance());
        } else {
            self.unproven.remove(store.index_mut(), slot);
        }
    }

    fn on_evict(&mut self, store: &mut Store, Place { slot, at }: Place) {
        self.on_remove(store, slot);
        let (hash, ghosts, kept) = (store.hash_at(at), self.ghosts(), self.kept());
        let index = store.index_mut();
        let mut past: Past = [index.meta(slot); size_of::<Past>()];
        past[1..][..kept].copy_from_slice(&index.side(slot)[LATEST.0..][..kept]);
        self.evictions = self.evictions.wrapping_add(1);
        ghosts.remember(index, hash, self.evictions, &past[..ghosts.extra]);
    }

    fn victim(&mut self, store: &mut Store, _: Measure) -> Slot {
        let oldest = (self.unproven.oldest()).or_else(|| self.proven.oldest(store.index()));
        oldest.expect("a segment with entries")
    }

    fn protects(&self, index: &Index, slot: Slot) -> bool {
        self.k > 1 && self.is_proven(index, slot)
    }

    fn on_move(&mut self, index: &mut Index, _: Slot, to: Slot) {
        if self.is_proven(index, to) {
            Heap::moved(index, to);
        } else {
            self.unproven.moved(index, to);
        }
    }

    fn clear(&mut self) {
        (self.unproven, self.proven) = Default::default();
    }

    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
        let (index, distance) = (store.index(), self.distance());
        let mut proven: Vec<_> = self.proven.iter(index).collect();
        proven.sort_unstable_by_key(|&slot| Reverse(distance(index, slot)));
        self.unproven.iter(index).chain(proven).for_each(visit);
    }

    fn prefetch_victim(&self, store: &Store) {
        self.unproven.prefetch(store);
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        let index = store.index();
        self.unproven.check(index);
        self.proven.check(index, self.distance());
        assert!((self.proven.iter(index)).all(|slot| self.is_proven(index, slot)));
        let unproven = || self.unproven.iter(index);
        assert!(unproven().all(|slot| (1..self.k).contains(&index.meta(slot))));
        let idle = unproven().map(|slot| LATEST.age(index.side(slot), self.clock));
        assert!(idle.is_sorted_by(|older, newer| older > newer));
    }
}
