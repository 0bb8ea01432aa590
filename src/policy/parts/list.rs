//! A doubly linked list of slots, whose links are the first bytes of each slot's side data.

use crate::store::{Extras, Index, Slot, Store};

/// The end of a list. No index has this many slots.
const NONE: Slot = Slot(u32::MAX);

const LINK: usize = size_of::<Slot>();

/// One of a slot's two links, by its position in the side data.
#[derive(Clone, Copy)]
enum Link {
    Older = 0,
    Newer = LINK as isize,
}

impl Link {
    #[inline]
    fn get(self, index: &Index, slot: Slot) -> Slot {
        let link = index.side(slot)[self as usize..].first_chunk();
        Slot(u32::from_ne_bytes(*link.expect("a side with links")))
    }

    #[inline]
    fn set(self, index: &mut Index, slot: Slot, to: Slot) {
        index.side_mut(slot)[self as usize..][..LINK].copy_from_slice(&to.0.to_ne_bytes());
    }
}

#[inline]
fn some(slot: Slot) -> Option<Slot> {
    (slot != NONE).then_some(slot)
}

#[derive(Clone, Copy, Debug)]
pub struct List {
    oldest: Slot,
    newest: Slot,
}

impl Default for List {
    fn default() -> Self {
        Self {
            oldest: NONE,
            newest: NONE,
        }
    }
}

impl List {
    /// The bytes of side data that the links take.
    pub const SIDE: usize = 2 * LINK;

    /// For a policy that keeps nothing in the index but links and meta bytes.
    pub const EXTRAS: Extras = Extras {
        side: Self::SIDE,
        ghosts: 0,
    };

    #[inline]
    pub fn oldest(&self) -> Option<Slot> {
        some(self.oldest)
    }

    /// Adds `slot` as the newest.
    #[inline]
    pub fn push(&mut self, index: &mut Index, slot: Slot) {
        self.connect(index, self.newest, slot);
        self.connect(index, slot, NONE);
    }

    #[inline]
    pub fn remove(&mut self, index: &mut Index, slot: Slot) {
        let (older, newer) = (Link::Older.get(index, slot), Link::Newer.get(index, slot));
        self.connect(index, older, newer);
    }

    /// Makes `slot`, which is in the list, the newest.
    #[inline]
    pub fn renew(&mut self, index: &mut Index, slot: Slot) {
        if slot != self.newest {
            self.remove(index, slot);
            self.push(index, slot);
        }
    }

    /// Points the neighbours of an entry that has moved at its new slot.
    pub fn moved(&mut self, index: &mut Index, to: Slot) {
        self.connect(index, Link::Older.get(index, to), to);
        self.connect(index, to, Link::Newer.get(index, to));
    }

    #[inline]
    fn connect(&mut self, index: &mut Index, older: Slot, newer: Slot) {
        match older {
            NONE => self.oldest = newer,
            _ => Link::Newer.set(index, older, newer),
        }
        match newer {
            NONE => self.newest = older,
            _ => Link::Older.set(index, newer, older),
        }
    }

    /// The slots, oldest first.
    pub fn iter(&self, index: &Index) -> impl Iterator<Item = Slot> {
        std::iter::successors(self.oldest(), |&slot| some(Link::Newer.get(index, slot)))
    }

    /// Starts loading the links that [renewing](Self::renew) `slot` here would change.
    #[inline]
    pub fn prefetch_renewal(&self, index: &Index, slot: Slot) {
        let (older, newer) = (Link::Older.get(index, slot), Link::Newer.get(index, slot));
        for linked in [older, newer, self.newest] {
            if linked != NONE {
                index.prefetch_side(linked);
            }
        }
    }

    /// Prefetches for evictions from the old end, as a pipeline: the oldest's slot was asked for
    /// last time, so its record can be now, along with the slot of the one after it.
    #[inline]
    pub fn prefetch(&self, store: &Store) {
        let (Some(oldest), index) = (self.oldest(), store.index()) else {
            return;
        };
        store.prefetch_record(index.offset(oldest));
        if let Some(next) = some(Link::Newer.get(index, oldest)) {
            index.prefetch_slot(next);
        }
    }

    /// Panics unless the links agree in both directions.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, index: &Index) {
        let last = self.iter(index).fold(NONE, |older, slot| {
            assert_eq!(Link::Older.get(index, slot), older);
            slot
        });
        assert_eq!(last, self.newest);
    }
}
