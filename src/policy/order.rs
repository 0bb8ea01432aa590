//! What a segment asks of a policy.

use crate::store::{Extras, Forwarding, Hash, Index, Load, Millis, Place, Queue, Slot, Store};

/// Where counters start. In tests that is just short of a wrap, so that every run crosses one.
pub const FIRST_COUNT: u64 = if cfg!(any(test, fuzzing)) {
    u64::MAX - 50
} else {
    0
};

/// What a policy needs from its segment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    pub extras: Extras,
    /// Bytes that it allocates once for each segment, which come out of the capacity.
    pub table: usize,
    /// Probation's part of the segment, in percent, for a policy whose order is that of the
    /// rings themselves. Zero for one that orders slots, and leaves the ring to reclaim space.
    pub probation: usize,
    /// Whether [`Order::shared_hit`] serves for [`Order::hit`], so that readers can share a lock.
    pub shared_reads: bool,
    /// Whether it must be told the time. Any other policy may get [`Millis::UNREAD`].
    pub timed: bool,
}

impl Needs {
    #[inline]
    pub fn orders_rings(self) -> bool {
        self.probation > 0
    }
}

/// How an entry came to its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// Its key was absent. The mark is zero, and the note holds leftovers.
    New,
    /// It was overwritten. The mark and the note are as [`Order::forget`] left them.
    Rewritten,
}

/// The limit that calls for an eviction, which is what a policy's shares are shares of.
#[derive(Clone, Copy, Debug)]
pub enum Measure {
    Entries,
    Bytes,
}

impl Measure {
    #[inline]
    pub fn of(self, load: Load) -> usize {
        match self {
            Self::Entries => load.entries,
            Self::Bytes => load.payload,
        }
    }
}

/// Where the next eviction is to be found.
pub enum Victim {
    Slot(Slot),
    /// At the tail of this ring, which is not empty, as [`Order::judge`] decides.
    Oldest(Queue),
}

/// What becomes of a ring's oldest entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Evict,
    /// It goes to the head of main.
    Keep,
}

/// An eviction order over one segment's entries.
///
/// A policy keeps its state in the marks, notes and history of the index, and allocates nothing
/// once it is built, but for `coldest_first` to sort in. Every method but that, `renumber` and
/// `clear` takes bounded time, or in LRU-K's heap logarithmic time.
pub trait Order {
    fn needs(&self) -> Needs;

    /// The ring for a key that is absent, asked before room is made for it. `limit` is the most
    /// that the segment may hold. The next call of [`admit`](Self::admit) is for the same key.
    #[inline]
    fn entrance(&mut self, _store: &mut Store, _hash: Hash, _limit: Load) -> Queue {
        Queue::Main
    }

    /// An entry has been written to `slot`.
    fn admit(&mut self, store: &mut Store, slot: Slot, arrival: Arrival, now: Millis);

    /// The entry just admitted as new comes from a snapshot, which is loaded coldest first.
    ///
    /// It must outlast those restored before it, so a policy that resists scans trusts it.
    #[inline]
    fn restored(&mut self, _store: &mut Store, _slot: Slot) {}

    /// An entry has been read.
    #[inline]
    fn hit(&mut self, store: &mut Store, place: Place, _now: Millis) {
        self.shared_hit(store, place);
    }

    /// An entry has been read under a shared lock. See [`Needs::shared_reads`].
    #[inline]
    fn shared_hit(&self, _store: &Store, _place: Place) {}

    /// The entry in `slot` is about to leave, or to be overwritten and admitted again.
    fn forget(&mut self, store: &mut Store, slot: Slot);

    /// Like [`forget`](Self::forget), for an entry that is evicted, and so may be worth
    /// remembering. It need not be the one that [`victim`](Self::victim) named.
    #[inline]
    fn evict(&mut self, store: &mut Store, place: Place) {
        self.forget(store, place.slot);
    }

    /// The segment holds all that it can, by `measure`, and a victim will be asked for.
    #[inline]
    fn filled(&mut self, _store: &mut Store, _measure: Measure) {}

    /// Names the next entry to evict, which may yet stay. The segment is not empty.
    fn victim(&mut self, store: &mut Store, measure: Measure) -> Victim;

    /// Decides on a ring's oldest entry, for a policy that [orders the rings](Needs::probation).
    ///
    /// `last` says that the call has done its share of work, and the verdict must be to evict.
    /// An entry kept from probation is judged again each time that main makes way for it.
    #[inline]
    fn judge(&mut self, _store: &mut Store, _hash: Hash, _place: Place, _last: bool) -> Verdict {
        Verdict::Keep
    }

    /// An entry has moved from probation to main, by a verdict or because main had room.
    #[inline]
    fn promoted(&mut self, _store: &mut Store, _slot: Slot) {}

    /// An entry has changed slots, and taken its mark and note along.
    fn moved(&mut self, index: &mut Index, from: Slot, to: Slot);

    /// Every entry has changed slots, to a new index with an empty history.
    fn renumber(&mut self, index: &mut Index, forwarding: &Forwarding);

    /// Every entry has gone, and the history with them.
    fn clear(&mut self);

    /// Visits every entry once, the next victim first, as nearly as the policy can tell.
    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot));

    /// Starts loading what a [`hit`](Self::hit) on `slot` would write, beyond the slot's own note.
    #[inline]
    fn prefetch_hit(&self, _index: &Index, _slot: Slot) {}

    /// Starts loading what the next eviction will read.
    fn prefetch(&self, store: &Store);

    /// Panics unless the policy's state agrees with the store.
    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store);
}
