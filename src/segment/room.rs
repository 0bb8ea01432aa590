//! How much more a segment can take, and how much it could lend.

use super::queues::{HEADROOM, surplus};
use super::shape::Shape;
use super::state::Segment;
use crate::store::{Index, MAX_OVERHEAD, Queue};

impl Segment {
    /// The bytes of records that it can take without evicting.
    #[inline]
    pub fn room(&self) -> usize {
        let main = self.store.ring(Queue::Main);
        match self.policy.has_queues() {
            true => surplus(&self.store).saturating_sub(main.capacity() / HEADROOM),
            false => Shape::usable(false, main.capacity()).saturating_sub(main.live()),
        }
    }

    /// The [room](Self::room) that it takes to store a record of `len` without evicting.
    #[inline]
    pub fn room_for(&self, len: usize) -> usize {
        let record = len + MAX_OVERHEAD + self.longest_promotion();
        match self.store.usage().entries < self.boundary.full_at {
            true => record,
            false => self.room_to_grow_index(record),
        }
    }

    #[inline(never)]
    fn room_to_grow_index(&self, record: usize) -> usize {
        let (index, shape) = (self.store.index(), self.shape());
        let rounding = shape.padding() + index.extras().index_bytes(Index::MIN_BUCKETS);
        // Main may have room and yet be too short to give any to the index.
        let is_stuck = self.buckets_in(shape, 2) <= index.buckets();
        index.bytes() / 4
            + rounding
            + if is_stuck {
                record.max(self.room())
            } else {
                record
            }
    }

    /// The longest record that an insert might push from probation into main.
    #[inline]
    fn longest_promotion(&self) -> usize {
        let probation = self.store.ring(Queue::Probation);
        probation.live().min(probation.capacity() / 2)
    }

    /// The mean length of its records.
    pub fn mean_len(&self) -> usize {
        self.store.live() / self.store.usage().entries.max(1)
    }

    /// The memory that it may use.
    #[inline]
    pub fn memory(&self) -> usize {
        self.len as usize
    }

    /// The memory that it could lend without evicting. A first loan costs the pages at its edges.
    #[inline]
    pub fn spare(&self) -> usize {
        let spare = self
            .room()
            .saturating_sub(self.longest_promotion() + 3 * self.page as usize);
        match self.is_empty() {
            true => self.memory(),
            // Less than a record's worth is not worth moving records for.
            false if spare < self.mean_len() => 0,
            false => spare,
        }
    }
}
