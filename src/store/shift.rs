//! Moving the rings within their segment, when it lends pages, gets them back or changes its index.

use std::ops::Range;

use super::bucket;
use super::entries::Store;
use super::layout::{Layout, Queue};
use super::record::{self, Record};
use super::ring::{Offset, Shift};
use crate::memory::Region;

/// In a short segment, a ring whose length changes by more than one part in this many moves whole. That
/// keeps its order, and costs no more than this many times the change.
const WHOLE_PART: usize = 8;

/// The buckets that are searched for a record near a given offset. The nearest of their 2,000 is a few
/// hundred records away even in a segment of a million.
const LANDMARKS: usize = 256;

/// The bytes that are copied to new memory before the old is given back, so that a large segment is never
/// resident twice.
const CHUNK: usize = 1 << 20;

/// The runs of both rings that must move, those of probation first and each ring's by address.
struct Shifts([[Shift; 2]; 2]);

impl Shifts {
    /// Where the record at `at` will be.
    #[inline]
    pub fn apply(&self, at: Offset) -> Offset {
        let mut shifts = self.0.as_flattened().iter();
        shifts.find_map(|shift| shift.apply(at)).unwrap_or(at)
    }

    /// Whether no record lands where any other was.
    fn are_apart(&self) -> bool {
        let all = || {
            self.0
                .as_flattened()
                .iter()
                .filter(|it| it.to != it.from.start)
        };
        all().all(|a| all().all(|b| a.to >= b.from.end || a.to + a.from.len() <= b.from.start))
    }

    /// Moves the bytes, in an order in which none lands on one that has yet to move. Gives their
    /// number.
    pub fn perform(&self, bytes: &mut [u8]) -> usize {
        let all = self.0.as_flattened().iter();
        let down = all.clone().filter(|shift| shift.to < shift.from.start);
        let up = all.rev().filter(|shift| shift.to > shift.from.start);
        let moving = down.chain(up).filter(|shift| !shift.from.is_empty());
        let moved = moving.inspect(|shift| bytes.copy_within(shift.from.clone(), shift.to));
        moved.map(|shift| shift.from.len()).sum()
    }
}

impl Store {
    /// Takes on `layout`, whose rings hold the live records, and whose index holds the buckets in use.
    pub fn shift_to(&mut self, layout: Layout) {
        let old = self.layout();
        self.split_at(layout.index_at().max(old.index_at()));
        let shifts = Shifts(Queue::BOTH.map(|queue| self.adjust(queue, layout)));
        let moved = shifts.perform(&mut self.bytes);
        self.count_relocated(moved);
        // A lookup for each record, or else a pass over the whole index.
        if moved < self.index.bytes() && shifts.are_apart() {
            shifts
                .0
                .as_flattened()
                .iter()
                .for_each(|it| self.follow(it));
        } else if moved > 0 {
            self.follow_all(&shifts);
        }
        self.split_at(layout.index_at());
        let gained = old.index_at().saturating_sub(layout.index_at());
        bucket::as_bytes_mut(&mut self.index.lines)[..gained].fill(0);
        self.buckets = layout.buckets as u32;
        self.lend(old.loan(), layout);
    }

    /// Moves to `region`, which is zeroed, and takes on `layout`, which has the same index.
    pub fn move_to(&mut self, mut region: Region, layout: Layout) {
        let shifts = Shifts(Queue::BOTH.map(|queue| self.relocate(queue, layout)));
        self.follow_all(&shifts);
        let index = Shift {
            from: self.bytes.len()..self.len(),
            to: layout.index_at(),
        };
        let (mut old, is_untouched) =
            (self.take_region(), self.turns == [0; 2] && self.live() == 0);
        for Shift { from, to } in shifts
            .0
            .as_flattened()
            .iter()
            .chain((!is_untouched).then_some(&index))
        {
            for start in from.clone().step_by(CHUNK) {
                let piece = start..from.end.min(start + CHUNK);
                region[to + start - from.start..][..piece.len()]
                    .copy_from_slice(&old[piece.clone()]);
                old.discard(from.start.max(start.saturating_sub(CHUNK))..piece.end);
            }
        }
        self.count_relocated(self.live());
        old.discard(0..old.len());
        (self.bytes, self.index.lines) = (region.split_to(layout.index_at()), region.cast());
        self.full_probation = layout.full_probation as u32;
        self.lend(0..0, layout);
    }

    /// Makes `at` the boundary between the rings' memory and the index's.
    fn split_at(&mut self, at: usize) {
        if at != self.bytes.len() {
            let mut all = self.take_region();
            (self.bytes, self.index.lines) = (all.split_to(at), all.cast());
        }
    }

    /// Points the slots of the records that `shift` has moved at their new places.
    fn follow(&mut self, shift: &Shift) {
        let mut at = shift.to;
        while at < shift.to + shift.from.len() && shift.to != shift.from.start {
            let bytes = &self.bytes[at..];
            if record::tombstone_len(bytes).is_none() {
                let old = Offset((at - shift.to + shift.from.start) as u32);
                let slot = self
                    .index
                    .slot_of(Record::read(bytes).hash(self.hasher), old);
                self.index.set_offset(slot, Offset(at as u32));
            }
            at += record::span_len(bytes);
        }
    }

    fn follow_all(&mut self, shifts: &Shifts) {
        for bucket in 0..self.index.buckets() {
            for slot in self.index.occupied(bucket) {
                (self.index).set_offset(slot, shifts.apply(self.index.offset(slot)));
            }
        }
    }

    /// Gives a ring its span in `layout`, and moves few records if only one end moves a little.
    fn adjust(&mut self, queue: Queue, layout: Layout) -> [Shift; 2] {
        let (old, new) = (self.ring(queue).span(), layout.span(queue));
        let landmark = (layout.is_long() && new.end < old.end).then(|| self.landmark(new.end));
        let ring = &mut self.rings[queue as usize];
        let shift = match (old.start == new.start, old.end == new.end) {
            (true, true) => Some(Shift::default()),
            _ if !layout.is_long() && old.len().abs_diff(new.len()) > old.len() / WHOLE_PART => {
                None
            }
            (false, true) => ring.move_start(&self.bytes, new.start),
            (true, false) => ring.move_end(&self.bytes, new.end, landmark.unwrap_or(0)),
            (false, false) => None,
        };
        shift.map_or_else(|| self.relocate(queue, layout), |it| [it, Shift::default()])
    }

    /// Where a record starts, not far before `at`. Records can be told apart only from such a place on.
    fn landmark(&self, at: usize) -> usize {
        let slots = (0..self.index.buckets().min(LANDMARKS)).flat_map(|it| self.index.occupied(it));
        let starts = slots.map(|slot| self.index.offset(slot).get());
        starts.filter(|&start| start <= at).max().unwrap_or(0)
    }

    /// Gives a ring its span in `layout`, closing up its dead records if they would not fit.
    fn relocate(&mut self, queue: Queue, layout: Layout) -> [Shift; 2] {
        let (ring, span) = (&mut self.rings[queue as usize], layout.span(queue));
        if ring.live() + ring.dead() > span.len() {
            ring.compact(&mut self.bytes, |record, from, to| {
                let slot = self.index.slot_of(record.hash(self.hasher), from);
                self.index.set_offset(slot, to);
                self.relocated = self.relocated.wrapping_add(record.len() as u64);
            });
        }
        ring.relocate(span)
    }

    /// Leaves what `layout` lends to the system, which has `old` already.
    pub(super) fn lend(&mut self, old: Range<usize>, layout: Layout) {
        let (new, start) = (layout.loan(), self.address());
        self.lent = layout.lent as u32;
        let [from, to] = [&old, &new].map(|span| start + span.start..start + span.end);
        if from != to {
            self.bytes.mapping().set_lent(to, true);
            self.bytes.mapping().set_lent(from, false);
        }
        for fresh in [
            new.start..new.end.min(old.start),
            new.start.max(old.end)..new.end,
        ] {
            if !fresh.is_empty() {
                self.bytes.discard(fresh);
            }
        }
    }
}
