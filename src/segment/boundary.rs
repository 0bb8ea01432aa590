//! When the boundary between a segment's rings and its index should move.
//!
//! The index grows when it is full. It shrinks when the rings are filling and the entries in them
//! would leave much of it empty. Either way it is rebuilt for the present mean size, at a load
//! that is well inside both triggers, so a steady workload never moves it again.
//!
//! It grows, at most fourfold, at a load of 92%. It shrinks at once if the rings are three quarters
//! full and it wastes 1/16 of the segment, or a large entry needs the room; and otherwise when it
//! has wasted an eighth of itself for a whole lap of the rings.

use super::shape::Shape;
use crate::store::Index;

/// An index that wastes one part in this many of its segment shrinks at once.
pub const URGENT_WASTE: usize = 16;

/// One that wastes a part in this many of itself shrinks if it goes on for a lap of the rings.
const LASTING_WASTE: usize = 8;

/// A segment asks for huge pages once a part in this many of it is live, or this many bytes are.
const HUGE_PART: usize = 4;
const HUGE_BYTES: usize = 4 << 20;

/// What an insert must know to tell, in a few compares, that the boundary can stay where it is.
#[derive(Clone, Copy, Debug)]
pub struct Boundary {
    /// The most entries that the index may hold.
    pub full_at: usize,
    /// With this many entries or more, the index wastes too little to matter.
    pub sparse_below: usize,
    /// Bytes written since the index began to waste space.
    pub overdue: usize,
    /// The live bytes from which huge pages would waste little, until they have been asked for.
    pub huge_at: usize,
}

impl Boundary {
    pub fn new(shape: Shape, buckets: usize) -> Self {
        let (extras, bytes) = (
            shape.requirements.extras,
            shape.layout(buckets).index_bytes(),
        );
        let needed = bytes.saturating_sub(shape.padding() + tolerance(shape, bytes));
        Self {
            full_at: Index::max_entries(buckets),
            sparse_below: (needed as f64 / extras.entry_bytes()) as usize,
            overdue: 0,
            huge_at: (shape.len / HUGE_PART).min(HUGE_BYTES),
        }
    }
}

/// The waste that an index of `bytes` may keep for ever.
pub fn tolerance(shape: Shape, bytes: usize) -> usize {
    let share = (bytes / LASTING_WASTE).min(shape.len / URGENT_WASTE);
    share.max(shape.padding())
}
