//! Changing a ring's length where it lies, at a cost in proportion to the change.
//!
//! A ring shortens by evicting, and then copying to its head the records beyond its new end. It
//! lengthens by moving its oldest records out to the new end. Both keep the index and the ghosts. A
//! ring of fewer than 32 records is packed instead, which with entries of 100 MB takes tens of
//! milliseconds.

use std::ops::Range;

use super::entries::{Store, move_holes};
use super::layout::Queue;
use super::record;
use super::ring::{Offset, Walk};

/// A ring that holds fewer than this many of the record at its new end is packed instead of cut.
const FEW: usize = 32;

impl Store {
    /// Lengthens a ring to `len`, and brings the new room round to its head.
    pub fn extend(&mut self, queue: Queue, len: usize) {
        let ring = &mut self.rings[queue as usize];
        ring.extend(ring.span().start + len);
        while let Some(at) = self.ring(queue).tail() {
            let len = record::span_len(&self.bytes[at.get()..]);
            if !self.ring(queue).can_defer(len) {
                break;
            }
            if self.skip_dead(queue).is_none() {
                let slot = self.identify(at).1.slot;
                let to = self.rings[queue as usize].defer(&mut self.bytes, len);
                self.index.set_offset(slot, to);
                self.count_relocated(len);
            }
        }
    }

    /// Shortens a ring to at most `len`, which holds its live records, and gives any that lay
    /// beyond that. They keep their slots, and each must be [brought back](Self::bring_back) before
    /// the ring is extended or its old bytes are put to another use.
    pub fn cut(&mut self, queue: Queue, len: usize) -> Option<Walk> {
        let end = self.ring(queue).span().start + len;
        // Records can be followed only forwards, and the index is the quickest way to one nearby.
        let mut near = None;
        if self.ring(queue).reaches(end) {
            let slots = (0..self.index.buckets()).flat_map(|bucket| self.index.occupied(bucket));
            let offsets = slots.map(|slot| self.index.offset(slot));
            near = offsets
                .filter(|at| at.get() < end)
                .max_by_key(|at| at.get());
        }
        let across = near.filter(|at| at.get() + self.record(*at).len() > end);
        if across.is_some_and(|at| self.record(at).len() > len / FEW) {
            self.pack(queue, len);
            return None;
        }
        Some(self.rings[queue as usize].cut(&self.bytes, end, near))
    }

    /// Shortens a ring to `len` by closing up all its records.
    fn pack(&mut self, queue: Queue, len: usize) {
        self.compact(queue);
        let start = self.ring(queue).span().start;
        let shifts = self.rings[queue as usize].relocate(start..start + len);
        for shift in shifts.iter().filter(|shift| shift.to != shift.from.start) {
            self.bytes.copy_within(shift.from.clone(), shift.to);
            self.count_relocated(shift.from.len());
        }
        self.index.for_each_slot(|index, slot| {
            let moved = shifts
                .iter()
                .find_map(|shift| shift.apply(index.offset(slot)));
            moved.into_iter().for_each(|to| index.set_offset(slot, to));
        });
    }

    /// Closes up a ring's dead records.
    pub(super) fn compact(&mut self, queue: Queue) {
        self.rings[queue as usize].compact(&mut self.bytes, |record, from, to| {
            let slot = self.index.slot_of(self.hasher.hash(record.key), from);
            self.index.set_offset(slot, to);
            self.relocated = self.relocated.wrapping_add(record.len() as u64);
        });
    }

    /// Copies a record that was [cut](Self::cut) off to bytes that have been claimed for it.
    pub fn bring_back(&mut self, from: Offset, to: Offset) {
        let (slot, len) = (self.identify(from).1.slot, self.record(from).len());
        self.bytes
            .copy_within(from.get()..from.get() + len, to.get());
        self.index.set_offset(slot, to);
        self.count_relocated(len);
    }

    /// Gives the pages of the holes back to the system, now that they are no longer the `old` ones.
    pub fn release_holes(&mut self, old: [Range<usize>; 2]) {
        let new = self.layout().holes();
        move_holes(&self.bytes, old.clone(), new.clone());
        for (old, new) in old.into_iter().zip(new) {
            if new.start < old.start || new.end > old.end {
                self.bytes.discard(new);
            }
        }
    }
}
