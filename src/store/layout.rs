//! How a segment's bytes are divided.

use std::ops::Range;

use super::index::Extras;

/// One of a segment's two rings. A policy that needs only one has an empty probation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    Probation,
    Main,
}

impl Queue {
    pub const BOTH: [Self; 2] = [Self::Probation, Self::Main];
}

/// A segment's address space. The holes are empty unless it has lent memory to others.
///
/// ```text
/// 0                    main_at                                          reserved
/// │ probation │ hole   │ main                    │ hole         │ index │
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// A whole number of lines.
    pub reserved: usize,
    pub main_at: usize,
    /// The bytes of each ring.
    pub rings: [usize; 2],
    pub buckets: usize,
    pub extras: Extras,
}

impl Layout {
    /// Offsets are 32 bits.
    pub const MAX_LEN: usize = u32::MAX as usize;

    pub fn index_bytes(self) -> usize {
        self.extras.index_bytes(self.buckets)
    }

    pub fn index_at(self) -> usize {
        self.reserved - self.index_bytes()
    }

    pub fn span(self, queue: Queue) -> Range<usize> {
        let start = [0, self.main_at][queue as usize];
        start..start + self.rings[queue as usize]
    }

    /// With no rings nothing is ever written, so all of it is one hole.
    pub fn holes(self) -> [Range<usize>; 2] {
        match Queue::BOTH.map(|queue| self.span(queue).end) {
            _ if self.rings == [0, 0] => [0..0, 0..self.reserved],
            [probation, main] => [probation..self.main_at, main..self.index_at()],
        }
    }
}
