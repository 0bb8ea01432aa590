//! Moving the rings within their segment, when it lends pages, gets them back or changes its index.

use super::entries::Store;
use super::layout::{Layout, Queue};
use super::ring::{Offset, Shift};

/// A ring whose length changes by more than one part in this many moves whole. That keeps its order,
/// and costs no more than this many times the change.
const WHOLE_PART: usize = 8;

/// The runs of both rings that must move, those of probation first and each ring's by address.
pub(super) struct Shifts(pub [[Shift; 2]; 2]);

impl Shifts {
    /// Where the record at `at` will be.
    #[inline]
    pub fn apply(&self, at: Offset) -> Offset {
        let mut shifts = self.0.as_flattened().iter();
        shifts.find_map(|shift| shift.apply(at)).unwrap_or(at)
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
    /// Takes on `layout`, which has the same index, and rings that hold the live records.
    pub fn shift_to(&mut self, layout: Layout) {
        let shifts = Shifts(Queue::BOTH.map(|queue| self.adjust(queue, layout)));
        let moved = shifts.perform(&mut self.bytes);
        if moved > 0 {
            self.count_relocated(moved);
            (self.index)
                .for_each_slot(|it, slot| it.set_offset(slot, shifts.apply(it.offset(slot))));
        }
        self.lend(layout.lent);
    }

    /// Gives a ring its span in `layout`, and moves few records if only one end moves a little.
    pub(super) fn adjust(&mut self, queue: Queue, layout: Layout) -> [Shift; 2] {
        let (ring, new) = (&mut self.rings[queue as usize], layout.span(queue));
        let old = ring.span();
        let shift = match (old.start == new.start, old.end == new.end) {
            (true, true) => Some(Shift::default()),
            _ if old.len().abs_diff(new.len()) > old.len() / WHOLE_PART => None,
            (false, true) => ring.move_start(&self.bytes, new.start),
            (true, false) => ring.move_end(&self.bytes, new.end),
            (false, false) => None,
        };
        shift.map_or_else(|| self.relocate(queue, layout), |it| [it, Shift::default()])
    }

    /// Gives a ring its span in `layout`, closing up its dead records if they would not fit.
    pub(super) fn relocate(&mut self, queue: Queue, layout: Layout) -> [Shift; 2] {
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

    /// Leaves the first `lent` bytes, which no ring has, to the system.
    pub(super) fn lend(&mut self, lent: usize) {
        let (old, start) = (std::mem::replace(&mut self.lent, lent), self.address());
        (self.bytes.mapping()).move_loan(start..start + old, start..start + lent);
        if lent > old {
            self.bytes.discard(old..lent);
        }
    }
}
