//! When the boundary between a segment's rings and its index should move.
//!
//! The index grows when it is full. It shrinks when the rings are filling and the entries in them
//! would leave much of it empty. Either way it is rehashed for the present mean size, at a load
//! that is well inside both triggers, so a steady workload never moves it again.
//!
//! It grows, at most fourfold, at a load of 92%. It shrinks at once if the rings are three quarters
//! full and it wastes 1/16 of the segment, or a large entry needs the room; and otherwise when it
//! has wasted an eighth of itself for a whole lap of the rings.
//!
//! A segment that lends memory cannot tell how many entries it will end with, so its index is kept
//! [lean](lean_buckets) instead.

use crate::store::{Index, Layout, Usage};

/// An index gets one part in this many of its segment beyond its need. Where entries are few and
/// large their number wanders, and this keeps the boundary still.
const PADDING: usize = 256;

/// An index that wastes one part in this many of its segment shrinks at once. With the rings' slack,
/// any more would break the promise that three quarters of a segment fill before it evicts.
pub const URGENT_WASTE: usize = 16;

/// One that wastes a part in this many of itself, about a byte for each entry, shrinks if that goes on
/// for a lap of the rings.
const LASTING_WASTE: usize = 8;

/// A segment asks for huge pages once a part in this many of it is live, or this many bytes are. Before
/// that, they would make a nearly empty cache resident.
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
    /// The bytes that may be written before any of this is looked at again, but for `full_at`.
    pub calm: usize,
    /// The live bytes from which huge pages would waste little, until they have been asked for.
    pub huge_at: u32,
    /// The furthest that main has been seen to reach.
    pub reached: u32,
    /// The buckets that the index is on its way to, or else zero.
    pub target: u32,
}

impl Boundary {
    pub fn new(layout: Layout) -> Self {
        let needed = (layout.index_bytes()).saturating_sub(padding(layout) + tolerance(layout));
        Self {
            full_at: Index::max_entries(layout.buckets),
            sparse_below: (needed as f64 / Index::entry_bytes(layout.extras)) as usize,
            overdue: 0,
            calm: 0,
            huge_at: huge_at(layout),
            reached: 0,
            target: 0,
        }
    }
}

pub fn huge_at(layout: Layout) -> u32 {
    (layout.len / HUGE_PART).min(HUGE_BYTES) as u32
}

fn padding(layout: Layout) -> usize {
    layout.len / PADDING
}

/// The waste that the index may keep for ever.
pub fn tolerance(layout: Layout) -> usize {
    let share = (layout.index_bytes() / LASTING_WASTE).min(layout.len / URGENT_WASTE);
    share.max(padding(layout))
}

/// The buckets with which rings and index would fill the whole segment together, were all records
/// like those of `usage`, which take `bytes`. Its limits allow no more than `most`.
pub fn ideal_buckets(layout: Layout, usage: Usage, bytes: usize, most: Usage) -> usize {
    let entries = usage.entries.max(1) as f64;
    let ring = layout.ring_for(bytes) as f64 / entries;
    let index = Index::entry_bytes(layout.extras);
    // Reserved slots and rounding add this much, which would starve a tiny segment's ring.
    let spare = layout.extras.index_bytes(Index::MIN_BUCKETS);
    let by_bytes = layout.len.saturating_sub(spare) as f64 / (ring + index);
    let by_payload = most.payload as f64 * entries / usage.payload.max(1) as f64;
    let padded = by_bytes.min(by_payload) + padding(layout) as f64 / index;
    // In a tiny segment, rounding up by a group could take much of the ring that its entries need.
    let rest = layout
        .len
        .saturating_sub((ring * by_bytes * 15.0 / 16.0) as usize);
    let most_buckets = layout.extras.buckets_in(rest).max(Index::MIN_BUCKETS);
    Index::buckets_for((padded as usize).min(most.entries)).min(most_buckets)
}

/// The buckets for a quarter more than `entries`: few enough to waste little, and enough that the
/// cost of rehashing is constant for each entry. A small number wanders by more than that, so it gets
/// twice as many, and the 112 that fit in the page or two which an empty segment keeps anyway.
pub fn lean_buckets(entries: usize) -> usize {
    Index::buckets_for(entries + (entries / 4).max((entries + 112).min(192)))
}

/// The most buckets that are not worth rehashing an index for, when `lean` would do.
pub fn loose(lean: usize) -> usize {
    lean + lean / 4
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Extras;

    #[test]
    fn rounding_an_index_up_leaves_a_tiny_segment_a_useful_ring() {
        let (side, ghosts) = (16, 0);
        let (entries, payload) = (usize::MAX, usize::MAX);
        let most = Usage { entries, payload };
        for len in (2_048..8_192).step_by(64) {
            let layout = Layout::new(len, Extras { side, ghosts }, 0, 4_096);
            let buckets = ideal_buckets(layout, Usage::one(2), 8, most);
            let ring = len - layout.extras.index_bytes(buckets);
            assert!(ring >= len / 12, "{ring} of {len}");
        }
    }
}
