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

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The bytes of the whole segment: a whole number of lines.
    pub len: usize,
    /// The bytes of the probation ring. Main has what that and the index leave.
    pub probation: usize,
    pub buckets: usize,
    pub extras: Extras,
}

impl Layout {
    /// Offsets are 32 bits.
    pub const MAX_LEN: usize = u32::MAX as usize;

    pub fn index_bytes(self) -> usize {
        self.extras.index_bytes(self.buckets)
    }

    /// The bytes of both rings.
    pub fn ring_bytes(self) -> usize {
        self.len - self.index_bytes()
    }

    pub fn span(self, queue: Queue) -> Range<usize> {
        match queue {
            Queue::Probation => 0..self.probation,
            Queue::Main => self.probation..self.ring_bytes(),
        }
    }
}
