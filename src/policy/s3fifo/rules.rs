//! The policy itself. Its numbered rules are those of the [module](super).

use super::admission::AdmissionRate;
use super::ghost;
use super::weight::{Luck, Weight};
use crate::policy::interface::{Arrival, Measure, Requirements};
use crate::store::{Extras, Hash, Place, Queue, Slot, Store, Usage};

/// Probation's part of the segment, or of whichever limit binds, in percent.
const PROBATION: usize = 10;

/// A hit does not count in the newest `1 / BURST` of probation.
const BURST: usize = 4;

/// Epochs in a segment's worth of misses. Finer ones hit no more often, and need more bits.
const EPOCHS: usize = 2;

/// The count of [`S3Fifo::misses_without_reuse`] that means a scan: under one sign of reuse in
/// about 64 misses. The ghost table's false matches come at half that rate.
const SCAN: u8 = 64;

const HIT_BITS: u32 = 2;

/// The most hits that a meta byte counts.
const MAX_HITS: u8 = (1 << HIT_BITS) - 1;

/// An entry's hits, under the low six bits of the epoch in which it was last used.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Meta(u8);

impl Meta {
    #[inline]
    fn new(epoch: u8, hits: u8) -> Self {
        Self(epoch << HIT_BITS | hits)
    }

    #[inline]
    fn of(store: &Store, slot: Slot) -> Self {
        Self(store.index().meta(slot))
    }

    #[inline]
    fn set(self, store: &Store, slot: Slot) {
        store.index().set_meta(slot, self.0);
    }

    #[inline]
    fn hits(self) -> u8 {
        self.0 & MAX_HITS
    }

    #[inline]
    fn with_hits(self, hits: u8) -> Self {
        Self(self.0 & !MAX_HITS | hits)
    }

    /// Epochs since the last use. A wrap makes rule 2 too strict for an epoch or two, no more.
    #[inline]
    fn idle(self, now: u8) -> u8 {
        Self::new(now, MAX_HITS).0.wrapping_sub(self.0) >> HIT_BITS
    }
}

/// What becomes of a ring's oldest entry.
pub enum Verdict {
    Evict,
    /// It goes to the head of main.
    Keep,
}

pub struct S3Fifo {
    /// Wraps.
    epoch: u8,
    /// Whether nothing has been evicted yet.
    filling: bool,
    /// Whether the latest entry came from a snapshot, whose order outranks any weight.
    restoring: bool,
    /// Epochs since main's last victim was used.
    victim_idle: u8,
    /// Goes up with each miss, and is halved by each sign of reuse among newcomers.
    misses_without_reuse: u8,
    /// The weight of the entries that have been added in this epoch.
    added: u32,
    admission: AdmissionRate,
}

impl Default for S3Fifo {
    fn default() -> Self {
        Self {
            epoch: 0,
            filling: true,
            restoring: false,
            victim_idle: u8::MAX,
            misses_without_reuse: 0,
            added: 0,
            admission: AdmissionRate::default(),
        }
    }
}

impl S3Fifo {
    #[inline]
    fn count_miss(&mut self, store: &Store, weight: usize) {
        if self.added as usize >= store.weight() / EPOCHS {
            self.begin_epoch(store.usage().entries);
        }
        self.added = self.added.saturating_add(weight as u32);
        self.misses_without_reuse = self.misses_without_reuse.saturating_add(1);
        self.admission.miss();
    }

    #[cold]
    fn begin_epoch(&mut self, entries: usize) {
        self.epoch = self.epoch.wrapping_add(1);
        self.victim_idle = self.victim_idle.saturating_add(1);
        self.added = 0;
        self.admission.scale_to(entries);
    }

    #[inline]
    fn is_scanning(&self) -> bool {
        self.misses_without_reuse >= SCAN
    }

    /// Notes a use of the entry in `slot`, which is a hit if it is the epoch's first and `counts`.
    #[inline]
    fn touch(&self, store: &Store, slot: Slot, counts: impl FnOnce() -> bool) {
        let old = Meta::of(store, slot);
        // A hot entry's line stays clean, and so stays in every reader's cache.
        if old.idle(self.epoch) == 0 && old.hits() > 0 {
            return;
        }
        let hits = (old.hits() + u8::from(counts())).min(MAX_HITS);
        let new = Meta::new(self.epoch, hits);
        if new != old {
            new.set(store, slot);
        }
    }

    /// Whether the entry at `place` came in so lately that a read of it is part of the same burst.
    #[inline]
    fn is_fresh(&self, store: &Store, place: Place) -> bool {
        let ring = store.ring(Queue::Probation);
        !self.filling
            && store.queue_of(place.at) == Queue::Probation
            && ring.bytes_since(place.at) <= (ring.live() + ring.dead()) / BURST
    }
}

/// Probation's part of `whole`.
#[inline]
fn share_of(whole: usize) -> usize {
    whole / (100 / PROBATION)
}

/// What a segment asks of it. It needs no links, and so is told of no removal.
impl S3Fifo {
    #[inline]
    pub fn requirements(&self) -> Requirements {
        Requirements {
            extras: Extras {
                side: 0,
                ghosts: ghost::ROW,
            },
            probation: PROBATION,
            shared_reads: true,
            ..Requirements::default()
        }
    }

    /// The ring for an absent key whose entry weighs `len`, asked before room is made for it.
    #[inline(always)]
    pub fn queue_for(&mut self, store: &mut Store, hash: Hash, len: usize, limit: Usage) -> Queue {
        self.count_miss(store, len);
        let to_main = if self.filling {
            let held = store.usage_of(Queue::Probation);
            held.entries > share_of(limit.entries) || held.payload > share_of(limit.payload)
        } else if let Some(ghost) = ghost::recall(store.index_mut(), hash, self.epoch) {
            self.misses_without_reuse /= 2;
            self.admission.ghost_hit(ghost.in_full_index(store));
            let weight = Weight::of(store, len).filter(|_| limit.entries == usize::MAX);
            let most_idle = weight.map_or(self.victim_idle, |it| it.stretch(self.victim_idle));
            ghost.idle < most_idle && !self.is_scanning()
        } else {
            false
        };
        Queue::BOTH[usize::from(to_main)]
    }

    #[inline]
    pub fn on_insert(&mut self, store: &Store, slot: Slot, arrival: Arrival) {
        self.restoring = false;
        match arrival {
            Arrival::New => Meta::new(self.epoch, 0).set(store, slot),
            Arrival::Rewritten => self.touch(store, slot, || true),
        }
    }

    /// A hit takes it on from probation to main, so that the two rings act as one queue.
    #[inline]
    pub fn on_restore(&mut self, store: &Store, slot: Slot) {
        self.restoring = true;
        if store.queue_of(store.place(slot).at) == Queue::Probation {
            Meta::new(self.epoch, 1).set(store, slot);
        }
    }

    /// Other readers may share the lock.
    #[inline]
    pub fn on_hit(&self, store: &Store, place: Place) {
        self.touch(store, place.slot, || !self.is_fresh(store, place));
    }

    #[inline]
    pub fn victim_queue(&self, store: &Store, measure: Measure) -> Queue {
        let [probation, main] = Queue::BOTH.map(|queue| store.usage_of(queue));
        let share = share_of(measure.of(store.usage()));
        let over = probation.entries > 0 && measure.of(probation) >= share;
        Queue::BOTH[usize::from(!over && main.entries > 0)]
    }

    /// Decides on a ring's oldest entry. `len` is its weight, if it is bytes that are short.
    /// `must_evict` says that the call has done its share of work.
    #[inline(always)]
    pub fn judge(
        &mut self,
        store: &mut Store,
        hash: Hash,
        place: Place,
        len: Option<usize>,
        must_evict: bool,
    ) -> Verdict {
        let (queue, meta) = (store.queue_of(place.at), Meta::of(store, place.slot));
        let idle = meta.idle(self.epoch);
        let weight = len
            .and_then(|len| Weight::of(store, len))
            .filter(|_| !self.restoring);
        let luck = || Luck::new(hash, place.at, self.epoch);
        match queue {
            Queue::Probation => {
                let is_due = self.admission.is_due() || weight.is_some_and(|it| it.admits(luck()));
                if (meta.hits() > 0 || (is_due && !self.is_scanning())) && !must_evict {
                    // It may be judged again, so the counting waits until it is promoted.
                    return Verdict::Keep;
                }
                self.admission.advance();
            }
            Queue::Main => {
                let cost = weight.map_or(1, |weight| weight.lap_cost(luck()));
                if meta.hits() >= cost && !must_evict {
                    meta.with_hits(meta.hits() - cost).set(store, place.slot);
                    return Verdict::Keep;
                }
                self.victim_idle = idle;
            }
        }
        self.filling = false;
        ghost::remember(store.index_mut(), hash, queue, idle, self.epoch);
        Verdict::Evict
    }

    /// An entry has moved from probation to main, by a verdict or because main had room.
    #[inline]
    pub fn on_promote(&mut self, store: &Store, slot: Slot) {
        let meta = Meta::of(store, slot);
        if meta.hits() == 0 {
            return self.admission.advance();
        }
        self.misses_without_reuse /= 2;
        // Its hits have paid for its place, unless places are still free.
        if !self.filling {
            meta.with_hits(0).set(store, slot);
        }
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Each meta byte is read once, since readers that share the lock may change it meanwhile.
    pub fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
        let mut by_hits: [Vec<Slot>; MAX_HITS as usize] = Default::default();
        for (at, _) in Queue::BOTH.into_iter().flat_map(|q| store.records(q)) {
            let slot = store.identify(at).1.slot;
            match Meta::of(store, slot).hits() {
                0 => visit(slot),
                hits => by_hits[usize::from(hits) - 1].push(slot),
            }
        }
        by_hits.into_iter().flatten().for_each(visit);
    }

    #[cfg(any(test, fuzzing))]
    pub fn check(&self, store: &Store) {
        self.admission.check();
        let ghosts = ghost::check(store.index());
        if self.filling {
            assert_eq!(ghosts, 0, "a ghost before the first eviction");
            assert_eq!(self.victim_idle, u8::MAX, "a victim too soon");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::{Pages, Region};
    use crate::store::{Hasher, Layout};

    #[test]
    #[should_panic(expected = "a ghost before the first eviction")]
    fn the_check_notices_a_ghost_that_a_clear_left_behind() {
        let policy = S3Fifo::default();
        let layout = Layout::new(4 << 10, policy.requirements().extras, PROBATION);
        let (region, hasher) = (Region::map(layout.len, Pages::Small), Hasher::new(1));
        let mut store = Store::new(region.unwrap(), layout, hasher);
        ghost::remember(store.index_mut(), hasher.hash(b"key"), Queue::Main, 0, 0);
        policy.check(&store);
    }
}
