//! A heap of slots, with the oldest on top.
//!
//! Its array is spread over the ends of the ghost table's rows, a cell for each slot of the index,
//! so it grows and shrinks with the index. A member's side data begins with its position in the
//! array.

use super::field::Field;
use crate::store::{Index, LANES, Slot};

/// Half as deep as a binary heap, and the cache misses for one node's children overlap.
const ARITY: usize = 4;

const POSITION: Field<4> = Field(0);
const CELL: usize = size_of::<Slot>();

/// The members' order. Ages may grow between calls, if they all grow alike.
pub trait Age: Fn(&Index, Slot) -> u64 + Copy {}
impl<F: Fn(&Index, Slot) -> u64 + Copy> Age for F {}

#[derive(Default)]
pub struct Heap {
    len: usize,
}

/// The row that holds a position, and its place there.
#[inline]
fn cell(index: &Index, position: usize) -> (usize, Field<CELL>) {
    let first = index.extras().ghosts - Heap::ROW;
    (position / LANES, Field(first + position % LANES * CELL))
}

#[inline]
fn get(index: &Index, position: usize) -> Slot {
    let (row, cell) = cell(index, position);
    Slot(cell.get(index.row(row)) as u32)
}

#[inline]
fn put(index: &mut Index, position: usize, slot: Slot) {
    let (row, cell) = cell(index, position);
    cell.set(index.row_mut(row), slot.0.into());
    POSITION.set(index.side_mut(slot), position as u64);
}

#[inline]
fn position_of(index: &Index, slot: Slot) -> usize {
    POSITION.get(index.side(slot)) as usize
}

#[inline]
fn parent(position: usize) -> Option<usize> {
    Some(position.checked_sub(1)? / ARITY)
}

impl Heap {
    /// The bytes that it takes at the end of each row.
    pub const ROW: usize = LANES * CELL;

    #[inline]
    pub fn oldest(&self, index: &Index) -> Option<Slot> {
        self.iter(index).next()
    }

    pub fn push(&mut self, index: &mut Index, slot: Slot, age: impl Age) {
        let position = Self::rise(index, self.len, age(index, slot), age);
        put(index, position, slot);
        self.len += 1;
    }

    pub fn remove(&mut self, index: &mut Index, slot: Slot, age: impl Age) {
        self.len -= 1;
        let last = get(index, self.len);
        if last != slot {
            let (hole, own) = (position_of(index, slot), age(index, last));
            let hole = Self::rise(index, hole, own, age);
            let hole = self.sink(index, hole, own, age);
            put(index, hole, last);
        }
    }

    /// Restores the order after a member has become younger.
    pub fn renew(&self, index: &mut Index, slot: Slot, age: impl Age) {
        let from = position_of(index, slot);
        let to = self.sink(index, from, age(index, slot), age);
        if to != from {
            put(index, to, slot);
        }
    }

    /// Moves a hole up to where a member of age `own` belongs.
    fn rise(index: &mut Index, mut hole: usize, own: u64, age: impl Age) -> usize {
        while let Some(above) = parent(hole).filter(|&above| age(index, get(index, above)) < own) {
            put(index, hole, get(index, above));
            hole = above;
        }
        hole
    }

    /// Moves a hole down to where a member of age `own` belongs.
    fn sink(&self, index: &mut Index, mut hole: usize, own: u64, age: impl Age) -> usize {
        loop {
            let children = (hole * ARITY + 1..self.len).take(ARITY);
            let aged = children.map(|child| (age(index, get(index, child)), child));
            let Some((_, child)) = aged.max().filter(|&(oldest, _)| oldest > own) else {
                return hole;
            };
            put(index, hole, get(index, child));
            hole = child;
        }
    }

    /// Points the array at a member's new slot.
    pub fn moved(index: &mut Index, to: Slot) {
        put(index, position_of(index, to), to);
    }

    /// The members, the oldest first and the rest in no useful order.
    pub fn iter(&self, index: &Index) -> impl Iterator<Item = Slot> {
        (0..self.len).map(|position| get(index, position))
    }

    /// Panics unless each member knows its position, and is no older than its parent.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, index: &Index, age: impl Age) {
        for (position, slot) in self.iter(index).enumerate() {
            assert_eq!(position_of(index, slot), position);
            let above = get(index, parent(position).unwrap_or(position));
            assert!(age(index, above) >= age(index, slot));
        }
    }
}
