//! Rebuilding a store's index, in the same memory or along with a move to new.
//!
//! A migration fills a second index. In the same memory that is scratch space, which is copied into
//! place at the end, and no record moves. To new memory each ring moves as at most two runs.

use std::io;

use super::arena::Region;
use super::entries::{Store, move_holes};
use super::hash::Hash;
use super::index::{Index, Slot};
use super::layout::{Layout, Queue};
use super::mapping::Pages;
use super::record::Record;
use super::ring::{Offset, Shift, Walk};

/// The bytes that are copied to new memory before the old is given back.
const CHUNK: usize = 1 << 20;

/// A migration under way. Every entry must be [added](Self::add) or removed before
/// [`Store::finish`], and the rings must fit the layout: their spans in place, or else their live
/// bytes.
pub struct Migration {
    layout: Layout,
    /// Until the end, each slot here holds its entry's old slot in the place of an offset.
    index: Index,
    /// The rings' new memory, if they are to leave the old.
    rings: Option<Region>,
}

impl Migration {
    /// Prepares for an index of another size in the same memory.
    pub fn in_place(layout: Layout) -> io::Result<Self> {
        let scratch = Region::map(layout.index_bytes(), Pages::Eager)?;
        Ok(Self::new(layout, scratch, None))
    }

    /// Prepares to move to `region`, which must be zeroed.
    pub fn into_region(layout: Layout, mut region: Region) -> Self {
        move_holes(&region, [0..0, 0..0], layout.holes());
        let rings = region.split_to(layout.index_at());
        Self::new(layout, region, Some(rings))
    }

    fn new(layout: Layout, index: Region, rings: Option<Region>) -> Self {
        Self {
            layout,
            index: Index::new(index, layout.buckets, layout.extras),
            rings,
        }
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
    pub fn add(&mut self, hash: Hash, old: Slot, record: Record) -> bool {
        let Some(new) = self.index.claim(hash, |_, _, _| {}) else {
            return false;
        };
        self.index.set_offset(new, Offset(old.0));
        self.index.expect(new, record.base().stamp(record.due()));
        true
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
    /// Completes a migration. Meta bytes and side data are carried over, and `renumber` must then
    /// correct any slot numbers in them. The ghost table starts empty.
    pub fn finish(&mut self, migration: Migration, renumber: impl FnOnce(&mut Index, &Forwarding)) {
        let Migration {
            layout,
            mut index,
            rings,
        } = migration;
        let shifts = rings.is_some().then(|| {
            Queue::BOTH
                .into_iter()
                .for_each(|queue| self.compact(queue));
            Queue::BOTH.map(|queue| self.rings[queue as usize].relocate(layout.span(queue)))
        });
        let shifts = shifts.as_slice().as_flattened().as_flattened();

        index.for_each_slot(|index, new| {
            let old = Slot(index.offset(new).0);
            let from = self.index.offset(old);
            let to = shifts.iter().find_map(|shift| shift.apply(from));
            index.set_offset(new, to.unwrap_or(from));
            index.set_meta(new, self.index.meta(old));
            index.side_mut(new).copy_from_slice(self.index.side(old));
            self.index.set_offset(old, Offset(new.0));
        });
        renumber(&mut index, &Forwarding(&self.index));

        let mut old = self.take_region();
        if let Some(mut rings) = rings {
            for Shift { from, to } in shifts {
                // Piece by piece, so that a large segment is never resident twice.
                for start in from.clone().step_by(CHUNK) {
                    let piece = start..from.end.min(start + CHUNK);
                    rings[to + start - from.start..][..piece.len()]
                        .copy_from_slice(&old[piece.clone()]);
                    old.discard(from.start.max(start.saturating_sub(CHUNK))..piece.end);
                }
                self.count_relocated(from.len());
            }
            (self.bytes, self.index) = (rings, index);
            old.discard(0..old.len());
        } else {
            self.bytes = old.split_to(layout.index_at());
            old.copy_from_slice(&index.take_region());
            self.index = Index::new(old, layout.buckets, layout.extras);
            self.index.earliest = index.earliest;
        }
    }
}
