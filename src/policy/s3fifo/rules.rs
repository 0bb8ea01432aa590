//! The policy itself. Its numbered rules are those of the [module](super).

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::admission::Admission;
use super::ghost;
use super::weight::{Luck, Weight};
use crate::policy::interface::{Arrival, Measure, Requirements};
use crate::store::{Extras, Hash, Match, Offset, Place, Queue, Slot, Store, Usage};

/// Probation's part of the segment, or of whichever limit binds, in percent. The paper has ten, but
/// has no other way to serve keys that come back later.
const PROBATION: usize = 5;

/// A hit does not count in the newest `1 / BURST` of probation, which is long enough for the reads of
/// one request or one pass, and leaves most of probation to show real reuse.
const BURST: usize = 4;

/// A segment moves the clock on this many times in a turnover. That is fine enough beside an epoch, and
/// spares most inserts a write to what all segments share.
const REPORTS: usize = 16;

/// The count of [`S3Fifo::streak`] that means a scan: under one sign of reuse in about 64 misses. The
/// ghost table's false matches come at a quarter of that rate.
const SCAN: u8 = 64;

/// Where every entry is read once, a clock falls into waves: it passes over all the old entries, and
/// evicts the newest, whose read is yet to come. So at a high admission rate, this share of the entries
/// with just one hit get no lap for it.
const YIELD: f32 = 0.25;

/// LRU does not care how often an entry was read. So one lap takes all of an entry's hits, in this many
/// times the admission rate of cases.
const FORGETFULNESS: f32 = 4.0;

/// The most hits that a meta byte counts.
const MAX_HITS: u8 = 0b11;

/// Set by a lap that takes two hits or more away at once, until the next use.
const PROVED: u8 = MAX_HITS + 1;

const EPOCH_SHIFT: u32 = 3;

/// A further hit counts only in a later epoch, or a working set that has been left would linger.
const HITS_IN_EPOCH: u8 = 2;

/// An entry's hits, under [`PROVED`] and the low five bits of the epoch in which it was last used.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Meta(u8);

impl Meta {
    #[inline]
    fn new(epoch: u8, hits: u8) -> Self {
        Self(epoch << EPOCH_SHIFT | hits)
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

    #[inline]
    fn is_proved(self) -> bool {
        self.hits() >= HITS_IN_EPOCH || self.0 & PROVED != 0
    }

    /// Epochs since the last use. A wrap makes rule 2 too strict for an epoch or two, no more.
    #[inline]
    fn idle(self, now: u8) -> u8 {
        Self::new(now, PROVED | MAX_HITS).0.wrapping_sub(self.0) >> EPOCH_SHIFT
    }
}

/// What becomes of a ring's oldest entry.
pub enum Verdict {
    Evict,
    /// It goes to the head of main.
    Keep,
}

pub struct S3Fifo {
    admission: Arc<Admission>,
    /// The weight and the number of the entries that the clock has not been told of.
    added: (u32, u32),
    /// The epochs for which main's latest victim had been idle, if the clock has not been told of it.
    victim_idle: Option<u8>,
    /// As of the last report.
    epoch: u8,
    /// Whether nothing has been evicted yet.
    filling: bool,
    /// Whether the latest entry came from a snapshot, whose order outranks any weight.
    restoring: bool,
    /// Whether there has been a resize since the latest insert. What it keeps goes by hits alone.
    pub resizing: bool,
    /// Whether an entry that has hits keeps them for a lap, during one visit of a resize.
    pub are_laps_free: bool,
    /// The tag of the first key that a read has missed since the last insert.
    missed: AtomicU8,
    /// Whether the latest insert was of that key, as in a scan. Values that are written to be read
    /// later show no sign of reuse for a while either.
    is_fetching: bool,
    /// Goes up with each insert, and is halved by each sign of reuse.
    streak: AtomicU8,
}

impl S3Fifo {
    /// One more of the segments that share `admission`.
    pub fn new(admission: &Arc<Admission>) -> Self {
        admission.segments.fetch_add(1, Relaxed);
        Self {
            admission: Arc::clone(admission),
            added: (0, 0),
            victim_idle: None,
            epoch: 0,
            filling: true,
            restoring: false,
            resizing: false,
            are_laps_free: false,
            missed: 0.into(),
            is_fetching: false,
            streak: 0.into(),
        }
    }

    #[inline]
    fn count_insert(&mut self, weight: usize, bytes: usize, entries: usize) {
        self.streak = self.streak.get_mut().saturating_add(1).into();
        self.added = (self.added.0 + weight as u32, self.added.1 + 1);
        if self.added.0 as usize >= bytes / REPORTS || self.added.1 as usize >= entries / REPORTS {
            self.report(bytes, entries);
        }
    }

    /// Moves the clock on by what has been added to a segment that holds `bytes` or `entries`.
    #[cold]
    fn report(&mut self, bytes: usize, entries: usize) {
        let (weight, count) = std::mem::take(&mut self.added);
        let cachefuls = (weight as f32 / bytes as f32).max(count as f32 / entries as f32);
        self.admission.advance(cachefuls, self.victim_idle.take());
        self.epoch = self.admission.epoch();
    }

    #[inline]
    fn is_scanning(&self) -> bool {
        self.streak.load(Relaxed) >= SCAN
    }

    /// Readers call this too. While the streak is short it writes nothing.
    #[inline]
    fn note_reuse(&self) {
        let streak = self.streak.load(Relaxed);
        if streak > SCAN / 4 {
            self.streak.store(streak / 2, Relaxed);
        }
    }

    /// Notes a use of the entry with this `meta` byte, which is a hit if it `counts`.
    #[inline(always)]
    fn touch(&self, meta: &AtomicU8, counts: impl FnOnce() -> bool) {
        // A hot entry's line stays clean, and so stays in every reader's cache.
        let hot = Meta::new(self.epoch, HITS_IN_EPOCH);
        if meta.load(Relaxed) & !(MAX_HITS - HITS_IN_EPOCH) != hot.0 {
            self.warm(meta, counts);
        }
    }

    #[inline(never)]
    fn warm(&self, meta: &AtomicU8, counts: impl FnOnce() -> bool) {
        let old = Meta(meta.load(Relaxed));
        let hits = (old.hits() + u8::from(counts())).min(MAX_HITS);
        let new = Meta::new(self.epoch, hits);
        if new != old {
            meta.store(new.0, Relaxed);
        }
        if old.hits() == 0 {
            self.note_reuse();
        }
    }

    /// Whether the entry at `at` came in so lately that a read of it is part of the same burst.
    #[inline]
    fn is_fresh(&self, store: &Store, at: Offset) -> bool {
        let ring = store.ring(Queue::Probation);
        !self.filling
            && store.queue_of(at) == Queue::Probation
            && ring.bytes_since(at) <= (ring.live() + ring.dead()) / BURST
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
    pub fn requirements() -> Requirements {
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
    pub fn queue_for(
        &mut self,
        store: &mut Store,
        hash: Hash,
        len: usize,
        (limit, bytes): (Usage, usize),
    ) -> Queue {
        self.is_fetching = std::mem::take(self.missed.get_mut()) == hash.tag().byte();
        self.count_insert(len, bytes, limit.entries);
        let to_main = if self.filling {
            let held = store.usage_of(Queue::Probation);
            held.entries > share_of(limit.entries) || held.payload > share_of(limit.payload)
        } else if let Some(idle) = ghost::recall(store.index_mut(), hash, self.epoch)
            && idle <= ghost::MAX_IDLE
        {
            self.note_reuse();
            let weight = Weight::of(store, len).filter(|_| limit.entries == usize::MAX);
            let most_idle = self.admission.victim_idle().min(ghost::MAX_IDLE);
            let most_idle = weight.map_or(most_idle, |it| it.stretch(most_idle));
            idle < most_idle && !self.is_scanning()
        } else {
            false
        };
        Queue::BOTH[usize::from(to_main)]
    }

    #[inline]
    pub fn on_insert(&mut self, store: &Store, slot: Slot, arrival: Arrival) {
        (self.restoring, self.resizing) = (false, false);
        match arrival {
            Arrival::New => {}
            // It has a whole lap before it, which is all that LRU would give it.
            Arrival::Moved if self.admission.rate() == 1.0 => {
                Meta::new(self.epoch, 0).set(store, slot);
            }
            _ => self.touch(store.index().at(store.place(slot)).meta, || true),
        }
    }

    #[inline]
    pub fn first_meta(&self) -> u8 {
        Meta::new(self.epoch, 0).0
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
    #[inline(always)]
    pub fn on_hit(&self, store: &Store, found: Match) {
        let at = found.place.at;
        self.touch(found.meta, move || !self.is_fresh(store, at));
    }

    /// A read has missed, perhaps under a lock that other readers share.
    #[inline]
    pub fn on_miss(&self, hash: Hash) {
        if self.missed.load(Relaxed) == 0 {
            self.missed.store(hash.tag().byte(), Relaxed);
        }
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
        let luck = || Luck::new(hash, place.at, self.epoch);
        let (rate, is_refilling) = match self.resizing {
            true => (0.0, false),
            false => (self.admission.rate(), self.admission.is_refilling()),
        };
        let weight = len
            .and_then(|len| Weight::of(store, len))
            .filter(|_| !(self.restoring || self.resizing) && rate < 1.0);
        let stays = match queue {
            Queue::Probation => {
                let rate = rate + weight.map_or(0.0, Weight::unread_rate);
                let is_scan = || self.is_fetching && self.is_scanning();
                meta.hits() > 0 || is_refilling || rate > 0.0 && !is_scan() && luck().is_below(rate)
            }
            Queue::Main if self.are_laps_free && meta.hits() > 0 => return Verdict::Keep,
            Queue::Main if is_refilling => meta.is_proved(),
            Queue::Main => {
                let cost = weight.map_or(1, |weight| weight.lap_cost(luck()));
                let yields = meta.hits() == 1 && luck().is_below(rate * YIELD);
                let stays = meta.hits() >= cost && !yields;
                if stays {
                    let left = match luck().is_below(rate * FORGETFULNESS) {
                        true => PROVED * u8::from(meta.is_proved()),
                        false => meta.hits() - cost,
                    };
                    meta.with_hits(left).set(store, place.slot);
                }
                stays
            }
        };
        if stays && !must_evict {
            return Verdict::Keep;
        }
        self.filling = false;
        if queue == Queue::Main {
            self.victim_idle = Some(idle);
        }
        ghost::remember(store.index_mut(), hash, idle, self.epoch);
        Verdict::Evict
    }

    /// An entry has moved from probation to main, by a verdict or because main had room.
    #[inline]
    pub fn on_promote(&mut self, store: &Store, slot: Slot) {
        let meta = Meta::of(store, slot);
        if meta.hits() > 0 && !self.resizing {
            self.note_reuse();
            // Its hits have paid for its place, if that gives it longer to earn more than probation did.
            if store.ring(Queue::Main).live() >= store.ring(Queue::Probation).live() {
                meta.with_hits(0).set(store, slot);
            }
        }
    }

    pub fn clear(&mut self) {
        (self.filling, self.streak) = (true, 0.into());
    }

    /// Gives each entry's hits too. They are read once, since readers that share the lock may change them.
    pub fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot, u8)) {
        let mut by_hits: [Vec<Slot>; MAX_HITS as usize] = Default::default();
        for (at, _) in Queue::BOTH.into_iter().flat_map(|q| store.records(q)) {
            let slot = store.identify(at).1.slot;
            match Meta::of(store, slot).hits() {
                0 => visit(slot, 0),
                hits => by_hits[usize::from(hits) - 1].push(slot),
            }
        }
        for (slots, hits) in by_hits.into_iter().zip(1..) {
            slots.into_iter().for_each(|slot| visit(slot, hits));
        }
    }

    #[cfg(any(test, fuzzing))]
    pub fn check(&self, store: &Store) {
        let is_sound = ghost::check(store.index()) == 0 || !self.filling;
        assert!(is_sound, "a ghost before the first eviction");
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
        let policy = S3Fifo::new(&Arc::default());
        let layout = Layout::new(4 << 10, S3Fifo::requirements().extras, PROBATION, 4 << 10);
        let (region, hasher) = (Region::map(layout.len, Pages::Small), Hasher::new(1));
        let mut store = Store::new(region.unwrap(), layout, hasher);
        ghost::remember(store.index_mut(), hasher.hash(b"key"), 0, 0);
        policy.check(&store);
    }
}
