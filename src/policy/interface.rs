//! What a segment asks of a policy. There are two kinds.
//!
//! A [`SlotPolicy`] keeps an order of its own over the index's slots, and names any of them as the
//! victim. The queue policy, S3-FIFO, has no order but that of the rings, and judges what reaches a tail.
//!
//! Either keeps its state in the index's meta bytes, side data and ghost table, and allocates
//! nothing once it is built, but for `coldest_first` to sort in. Every method but that
//! and `clear` takes bounded time, or in LRU-K's heap logarithmic time.

use crate::store::{Extras, Hash, Index, Place, Slot, Store, Usage};
use crate::time::Time;

/// Where counters start. In tests that is just short of a wrap, so that every run crosses one.
pub const FIRST_COUNT: u64 = if cfg!(any(test, fuzzing)) {
    u64::MAX - 50
} else {
    0
};

/// What a policy needs from its segment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Requirements {
    pub extras: Extras,
    /// Bytes that it allocates once for each segment, which come out of the capacity.
    pub heap_bytes: usize,
    /// The probation ring's part of the segment, in percent. A [`SlotPolicy`] has none.
    pub probation: usize,
    /// Whether readers can share a lock. A [`SlotPolicy`] that says so hears of no hits.
    pub shared_reads: bool,
    /// Whether it must be told the time. Any other policy may get [`Time::UNREAD`].
    pub timed: bool,
}

impl Requirements {
    /// Those of a boxed policy `P` that keeps `side` bytes for each slot and `ghosts` for each bucket.
    pub fn boxed<P>(side: usize, ghosts: usize) -> Self {
        Self {
            extras: Extras { side, ghosts },
            heap_bytes: size_of::<P>(),
            ..Self::default()
        }
    }
}

/// How an entry came to its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// Its key was absent. The meta byte is zero, and the side data holds leftovers.
    New,
    /// It was overwritten. The meta byte and the side data are as they were for the old value.
    Rewritten,
    /// The same, by a new record at the head of its ring.
    Moved,
}

/// The limit that calls for an eviction, which is what a policy's shares are shares of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Entries,
    Bytes,
}

impl Measure {
    pub const BOTH: [Self; 2] = [Self::Entries, Self::Bytes];

    #[inline]
    pub fn of_mut(self, usage: &mut Usage) -> &mut usize {
        match self {
            Self::Entries => &mut usage.entries,
            Self::Bytes => &mut usage.payload,
        }
    }

    #[inline]
    pub fn of(self, usage: Usage) -> usize {
        match self {
            Self::Entries => usage.entries,
            Self::Bytes => usage.payload,
        }
    }
}

/// An eviction order over one segment's slots. Methods with a body are optional.
pub trait SlotPolicy {
    fn requirements(&self) -> Requirements;

    /// An entry has been written to `slot`.
    fn on_insert(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Time);

    /// An entry has been read.
    fn on_hit(&mut self, store: &mut Store, slot: Slot, now: Time);

    /// The entry in `slot` is about to leave, or to be overwritten and inserted again.
    fn on_remove(&mut self, store: &mut Store, slot: Slot);

    /// Names the next entry to evict, which may yet stay. The segment is not empty.
    fn victim(&mut self, store: &mut Store, measure: Measure) -> Slot;

    /// An entry has changed slots, and taken its meta byte and side data along.
    fn on_move(&mut self, index: &mut Index, from: Slot, to: Slot);

    /// Every entry has gone, and the ghost table with them.
    fn clear(&mut self);

    /// Visits every entry once, the next victim first, as nearly as the policy can tell.
    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot));

    /// Panics unless the policy's state agrees with the store.
    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store);

    /// An absent key is to be stored, and no room has been made yet. The next insert is of that
    /// key. `limit` is the most that the segment may hold.
    #[inline]
    fn before_insert(&mut self, _store: &mut Store, _hash: Hash, _limit: Usage) {}

    /// The entry just inserted as new comes from a snapshot, which is loaded coldest first.
    ///
    /// It must outlast those restored before it, so a policy that resists scans trusts it.
    #[inline]
    fn on_restore(&mut self, _store: &mut Store, _slot: Slot) {}

    /// Like [`on_remove`](Self::on_remove), for an entry that is evicted, and so may be worth a
    /// ghost. It need not be the one that [`victim`](Self::victim) named.
    #[inline]
    fn on_evict(&mut self, store: &mut Store, place: Place) {
        self.on_remove(store, place.slot);
    }

    /// The payload of the stub in `slot` has changed, which is no use of it.
    fn on_reweigh(&mut self, _index: &Index, _slot: Slot, _old: usize, _new: usize) {}

    /// The segment or its index has another size.
    fn on_resize(&mut self, _index: &Index) {}

    /// The segment holds all that it can, by `measure`, and a victim will be asked for.
    #[inline]
    fn on_full(&mut self, _store: &mut Store, _measure: Measure) {}

    /// Whether the entry in `slot` has earned more than a newcomer has.
    #[inline]
    fn protects(&self, _index: &Index, _slot: Slot) -> bool {
        false
    }

    /// Starts loading what a hit on `slot` would write, beyond the slot's own side data.
    #[inline]
    fn prefetch_hit(&self, _index: &Index, _slot: Slot) {}

    /// Starts loading what the next eviction will read.
    #[inline]
    fn prefetch_victim(&self, _store: &Store) {}
}
