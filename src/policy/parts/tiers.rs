//! Two lists of slots: a cold one that victims come from, and a hot one that has a quota.
//!
//! A slot's meta byte says which list it is in.

use super::list::List;
use super::quota::Quota;
use crate::policy::interface::Measure;
use crate::store::{Index, Slot, Store, Usage};

/// The most entries that one call demotes, which bounds its work. The next calls do the rest.
const MAX_DEMOTIONS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Cold,
    Hot,
}

impl Tier {
    #[inline]
    pub fn of(index: &Index, slot: Slot) -> Self {
        match index.meta(slot) {
            0 => Self::Cold,
            _ => Self::Hot,
        }
    }
}

/// The methods of `SlotPolicy` that are the same for every policy with a field `tiers`.
macro_rules! tiered_methods {
    () => {
        /// It joins the hot tier, where it outlasts the entries that were restored before it.
        fn on_restore(&mut self, store: &mut Store, slot: Slot) {
            self.tiers.promote(store, slot);
        }

        fn on_remove(&mut self, store: &mut Store, slot: Slot) {
            self.tiers.remove(store, slot);
        }

        fn protects(&self, index: &Index, slot: Slot) -> bool {
            Tier::of(index, slot) == Tier::Hot
        }

        fn on_move(&mut self, index: &mut Index, _: Slot, to: Slot) {
            self.tiers.moved(index, to);
        }

        fn on_resize(&mut self, _: &Index) {
            self.tiers.resized();
        }

        fn on_reweigh(&mut self, index: &Index, slot: Slot, old: usize, new: usize) {
            self.tiers.reweighed(Tier::of(index, slot), old, new);
        }

        fn clear(&mut self) {
            self.tiers.clear();
        }

        fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
            self.tiers.iter(store.index()).for_each(visit);
        }

        fn prefetch_victim(&self, store: &Store) {
            self.tiers.prefetch(store);
        }
    };
}
pub(in crate::policy) use tiered_methods;

/// The usage of the entry in `slot`.
#[inline]
fn weigh(store: &Store, slot: Slot) -> Usage {
    Usage::one(store.record(store.index().offset(slot)).payload())
}

pub struct Tiers {
    lists: [List; 2],
    /// The cold list has the rest of the store's usage.
    hot: Usage,
    quota: Quota,
}

impl Tiers {
    /// Empty lists, of which the hot one may take `share` of the segment.
    pub fn new(share: f64) -> Self {
        Self {
            lists: Default::default(),
            hot: Usage::default(),
            quota: Quota::new(share),
        }
    }

    /// Records the most that the segment may hold.
    #[inline]
    pub fn limit(&mut self, limit: Usage) {
        self.quota.limit(limit);
    }

    /// Records that the segment can hold no more by `measure`.
    #[inline]
    pub fn filled(&mut self, store: &mut Store, measure: Measure) {
        self.quota.bind(measure, store.usage());
        self.demote(store);
    }

    pub fn reweighed(&mut self, tier: Tier, old: usize, new: usize) {
        if tier == Tier::Hot {
            self.hot.payload = self.hot.payload - old + new;
        }
    }

    /// Whether the entry in `slot`, which is in no list, could be hot at no other's expense.
    #[inline]
    pub fn has_room_for(&self, store: &Store, slot: Slot) -> bool {
        self.quota.allows(self.hot + weigh(store, slot))
    }

    #[inline]
    pub fn hot(&self) -> Usage {
        self.hot
    }

    #[inline]
    pub fn oldest(&self, tier: Tier) -> Option<Slot> {
        self.lists[tier as usize].oldest()
    }

    /// The oldest cold entry, or failing that the oldest hot one.
    #[inline]
    pub fn coldest(&self) -> Slot {
        let oldest = self.oldest(Tier::Cold).or(self.oldest(Tier::Hot));
        oldest.expect("a segment with entries")
    }

    /// Adds `slot` as the newest of `tier`, and keeps the hot list to its quota.
    #[inline]
    pub fn push(&mut self, store: &mut Store, slot: Slot, tier: Tier) {
        self.link(store, slot, tier);
        if tier == Tier::Hot {
            self.demote(store);
        }
    }

    #[inline]
    fn link(&mut self, store: &mut Store, slot: Slot, tier: Tier) {
        store.index().set_meta(slot, tier as u8);
        self.lists[tier as usize].push(store.index_mut(), slot);
        if tier == Tier::Hot {
            self.hot += weigh(store, slot);
        }
    }

    /// Takes `slot` out of its list. Its meta byte still says which that was.
    #[inline]
    pub fn remove(&mut self, store: &mut Store, slot: Slot) {
        let tier = Tier::of(store.index(), slot);
        self.lists[tier as usize].remove(store.index_mut(), slot);
        if tier == Tier::Hot {
            self.hot -= weigh(store, slot);
        }
    }

    /// Makes `slot` the newest of its own list.
    #[inline]
    pub fn renew(&mut self, index: &mut Index, slot: Slot) {
        self.lists[Tier::of(index, slot) as usize].renew(index, slot);
    }

    /// Makes `slot`, which is in either list, the newest hot one.
    #[inline]
    pub fn promote(&mut self, store: &mut Store, slot: Slot) {
        self.remove(store, slot);
        self.push(store, slot, Tier::Hot);
    }

    /// Makes the oldest hot entries the newest cold ones, until the rest are within the quota.
    #[inline]
    fn demote(&mut self, store: &mut Store) {
        for _ in 0..MAX_DEMOTIONS {
            let is_over = !self.quota.allows(self.hot);
            let Some(slot) = self.oldest(Tier::Hot).filter(|_| is_over) else {
                return;
            };
            self.remove(store, slot);
            self.link(store, slot, Tier::Cold);
        }
    }

    pub fn moved(&mut self, index: &mut Index, to: Slot) {
        self.lists[Tier::of(index, to) as usize].moved(index, to);
    }

    pub fn resized(&mut self) {
        self.quota.unbind();
    }

    pub fn clear(&mut self) {
        (self.lists, self.hot) = Default::default();
        self.quota.unbind();
    }

    /// The cold slots and then the hot, each oldest first.
    pub fn iter(&self, index: &Index) -> impl Iterator<Item = Slot> {
        self.lists.iter().flat_map(|list| list.iter(index))
    }

    #[inline]
    pub fn prefetch(&self, store: &Store) {
        self.lists.iter().for_each(|list| list.prefetch(store));
    }

    /// Panics unless the links, the meta bytes and the load agree.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self, store: &Store) {
        let index = store.index();
        for (list, tier) in self.lists.iter().zip([Tier::Cold, Tier::Hot]) {
            list.check(index);
            assert!(list.iter(index).all(|slot| Tier::of(index, slot) == tier));
        }
        let hot = self.lists[Tier::Hot as usize].iter(index);
        let hot = hot.fold(Usage::default(), |usage, slot| usage + weigh(store, slot));
        assert_eq!(hot, self.hot);
    }
}
