//! Moving a store's entries to another layout, in the same memory or in new.
//!
//! A migration fills a second index, then moves each ring as at most two runs. In the same
//! memory the second index is scratch space, and is copied into place at the end.

use std::io;

use super::arena::{Pages, Region};
use super::entries::Store;
use super::hash::Hash;
use super::index::{Index, Slot};
use super::layout::{Layout, Queue};
use super::ring::{Offset, Walk};

/// A migration under way. Every entry must be [added](Self::add) or removed before
/// [`Store::finish`], and the rings' live bytes must fit the layout.
pub struct Migration {
    layout: Layout,
    /// Until the end, each slot here holds its entry's old slot in the place of an offset.
    index: Index,
    /// The rings' new memory, if they are to leave the old.
    rings: Option<Region>,
}

impl Migration {
    /// Prepares to divide the same memory differently.
    pub fn in_place(layout: Layout) -> io::Result<Self> {
        let scratch = Region::map(layout.index_bytes(), Pages::Eager)?;
        Ok(Self::new(layout, scratch, None))
    }

    /// Prepares to move to `region`, which must be zeroed.
    pub fn into_region(layout: Layout, mut region: Region) -> Self {
        let rings = region.split_to(layout.ring_bytes());
        Self::new(layout, region, Some(rings))
    }

    fn new(layout: Layout, index: Region, rings: Option<Region>) -> Self {
        Self {
            layout,
            index: Index::new(index, layout.buckets, layout.extras),
            rings,
        }
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Starts loading the old and the new buckets of the entry that `walk` gives next.
    #[inline]
    pub fn prefetch_next(&self, store: &Store, walk: &mut Walk) {
        if let Some((_, record)) = store.step(walk) {
            let hash = store.hasher.hash(record.key);
            for index in [&store.index, &self.index] {
                index.address().prefetch_buckets(hash);
            }
        }
    }

    /// Finds a new slot for the entry in `old`, unless colliding keys have taken them all.
    pub fn add(&mut self, hash: Hash, old: Slot) -> bool {
        let new = self.index.claim(hash, |_, _, _| {});
        new.map(|new| self.index.set_offset(new, Offset(old.0)))
            .is_some()
    }
}

/// The old index at the end of a migration, where each slot holds the number of its successor.
pub struct Forwarding<'a>(&'a Index);

impl Forwarding<'_> {
    pub fn new_slot(&self, old: Slot) -> Slot {
        Slot(self.0.offset(old).0)
    }
}

impl Store {
    /// Closes up the dead records in both rings.
    pub fn compact(&mut self) {
        for ring in &mut self.rings {
            ring.compact(&mut self.bytes, |record, from, to| {
                let slot = self.index.slot_of(self.hasher.hash(record.key), from);
                self.index.set_offset(slot, to);
                self.relocated = self.relocated.wrapping_add(record.len() as u64);
            });
        }
    }

    /// Completes a migration. Meta bytes and side data are carried over, and `renumber` must then
    /// correct any slot numbers in them. The ghost table starts empty.
    pub fn finish(&mut self, migration: Migration, renumber: impl FnOnce(&mut Index, &Forwarding)) {
        let Migration {
            layout,
            mut index,
            rings,
        } = migration;
        let shifts = Queue::BOTH.map(|q| self.rings[q as usize].relocate(layout.span(q)));
        let shifts = shifts.as_flattened();

        index.for_each_slot(|index, new| {
            let old = Slot(index.offset(new).0);
            let from = self.index.offset(old);
            let to = shifts.iter().find_map(|shift| shift.apply(from));
            index.set_offset(new, to.expect("every record is in a run"));
            index.set_meta(new, self.index.meta(old));
            index.side_mut(new).copy_from_slice(self.index.side(old));
            self.index.set_offset(old, Offset(new.0));
        });
        renumber(&mut index, &Forwarding(&self.index));

        let mut old = self.take_region();
        if let Some(mut rings) = rings {
            for shift in shifts {
                rings[shift.to..][..shift.from.len()].copy_from_slice(&old[shift.from.clone()]);
            }
            (self.bytes, self.index) = (rings, index);
            old.release();
        } else {
            // Each ring keeps its start, so only its older run moves, and into free space.
            for shift in shifts.iter().filter(|shift| shift.to != shift.from.start) {
                old.copy_within(shift.from.clone(), shift.to);
            }
            self.bytes = old.split_to(layout.ring_bytes());
            old.copy_from_slice(&index.take_region());
            self.index = Index::new(old, layout.buckets, layout.extras);
        }
    }
}
