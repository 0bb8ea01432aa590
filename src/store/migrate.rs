//! Rebuilding a store's index, in the same memory or along with a move to new.
//!
//! A migration fills a second index. In the same memory that is scratch space, which is copied into
//! place at the end. Either way each ring moves as at most two runs.

use std::io;

use super::entries::Store;
use super::hash::Hash;
use super::index::{Index, Slot};
use super::layout::{Layout, Queue};
use super::record::Record;
use super::ring::{Offset, Shift, Walk};
use super::shift::Shifts;
use crate::memory::{Mapping, Pages, Region};

/// The bytes that are copied to new memory before the old is given back.
const CHUNK: usize = 1 << 20;

/// A migration under way. Every entry must be [added](Self::add) or removed before
/// [`Store::finish`], and the live records must fit the layout's rings.
pub struct Migration {
    layout: Layout,
    /// Until the end, each slot here holds its entry's old slot in the place of an offset.
    index: Index,
    /// The rings' new memory, if they are to leave the old.
    rings: Option<Region>,
    /// The memory of the index, if they are not.
    scratch: Option<Mapping>,
}

impl Migration {
    /// Prepares for an index of another size in the same memory.
    pub fn in_place(layout: Layout) -> io::Result<Self> {
        let scratch = Mapping::new(layout.index_bytes(), Pages::Eager, false)?;
        // SAFETY: the index is private, and `finish` copies it before the mapping is dropped.
        #[expect(unsafe_code)]
        let region = unsafe { Region::within(&scratch) };
        Ok(Self {
            scratch: Some(scratch),
            ..Self::new(layout, region, None)
        })
    }

    /// Prepares to move to `region`, which must be zeroed.
    pub fn into_region(layout: Layout, mut region: Region) -> Self {
        let rings = region.split_to(layout.index_at());
        Self::new(layout, region, Some(rings))
    }

    fn new(layout: Layout, index: Region, rings: Option<Region>) -> Self {
        Self {
            layout,
            index: Index::new(index, layout.buckets, layout.extras),
            rings,
            scratch: None,
        }
    }

    /// Starts loading the old and the new buckets of the entry that `walk` gives next.
    #[inline]
    pub fn prefetch_next(&self, store: &Store, walk: &mut Walk) {
        if let Some((_, record)) = store.step(walk) {
            let hash = record.hash(store.hasher);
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
            scratch: _scratch,
        } = migration;
        let shifts = Shifts(Queue::BOTH.map(|queue| match rings {
            Some(_) => self.relocate(queue, layout),
            None => self.adjust(queue, layout),
        }));
        index.for_each_slot(|index, new| {
            let old = Slot(index.offset(new).0);
            index.set_offset(new, shifts.apply(self.index.offset(old)));
            index.set_meta(new, self.index.meta(old));
            index.side_mut(new).copy_from_slice(self.index.side(old));
            self.index.set_offset(old, Offset(new.0));
        });
        renumber(&mut index, &Forwarding(&self.index));

        let mut old = self.take_region();
        if let Some(mut rings) = rings {
            for Shift { from, to } in shifts.0.as_flattened() {
                // Piece by piece, so that a large segment is never resident twice.
                for start in from.clone().step_by(CHUNK) {
                    let piece = start..from.end.min(start + CHUNK);
                    rings[to + start - from.start..][..piece.len()]
                        .copy_from_slice(&old[piece.clone()]);
                    old.discard(from.start.max(start.saturating_sub(CHUNK))..piece.end);
                }
                self.count_relocated(from.len());
            }
            (self.bytes, self.index, self.lent) = (rings, index, 0);
            self.full_probation = layout.full_probation;
            old.discard(0..old.len());
        } else {
            self.count_relocated(shifts.perform(&mut old));
            self.bytes = old.split_to(layout.index_at());
            old.copy_from_slice(&index.take_region());
            self.index = Index::new(old, layout.buckets, layout.extras);
            self.index.earliest = index.earliest;
        }
        self.lend(layout.lent);
    }
}
