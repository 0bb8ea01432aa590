//! Approximate LRU, as in Redis: a 24-bit stamp for each entry, and no links.
//!
//! Each eviction offers a few entries to a pool of the idlest seen so far, and takes the best of
//! the pool. Hashing has already shuffled the slots, so the samples are simply the next ones
//! round the index, which touches few lines and gives every entry its turn.
//!
//! Stamps wrap. A second, slow hand goes round the index and brings any stamp that is very old
//! forward, so that none is ever mistaken for a new one.
//!
//! Unlike Redis's, stamps count uses and not seconds: entries idle for more than eight million go
//! first, in no exact order. A candidate that has been used since it was sampled is passed over.
//! Where 64 buckets in a row and the pool are empty, the victim is the ring's oldest record.

use std::cmp::Reverse;

use super::interface::{Arrival, Measure, Requirements, SlotPolicy};
use super::parts::Field;
use crate::store::{Index, Queue, Slot, Store};
use crate::time::Time;

/// The low byte of a stamp is the slot's meta byte, and the rest is its side data.
const STAMP_HIGH: Field<2> = Field(0);

/// The ticks after which stamps repeat.
const WRAP: u64 = 1 << 24;

/// The age that the slow hand gives to anything older.
const ANCIENT: u64 = WRAP / 2;

/// A tick is one use, and one more for each time that the index has this many buckets. So
/// [`ANCIENT`] is hundreds of uses for each entry, however many there are.
const BUCKETS_PER_USE: usize = 1024;

/// The slow hand takes a bucket in this many uses, and so a quarter of a wrap at most for a lap.
const USES_PER_STEP: u64 = WRAP / 4 / BUCKETS_PER_USE as u64;

/// The most buckets that one eviction looks in, since an index may be all but empty.
const MAX_BUCKETS: usize = 64;

/// As in Redis.
const POOL: usize = 16;

/// An entry as it was when it was sampled. It is stale if it has been used since.
#[derive(Clone, Copy)]
struct Candidate {
    slot: Slot,
    /// The tick of its latest use, in full.
    used: u64,
}

/// The best candidates so far, each in a slot that is in use, the idlest last.
struct Pool {
    candidates: [Candidate; POOL],
    len: usize,
}

impl Pool {
    fn held(&self) -> &[Candidate] {
        &self.candidates[..self.len]
    }

    fn withdraw(&mut self, slot: Slot) -> Option<Candidate> {
        let at = self.held().iter().position(|held| held.slot == slot)?;
        let candidate = self.candidates[at];
        self.candidates.copy_within(at + 1..self.len, at);
        self.len -= 1;
        Some(candidate)
    }

    fn offer(&mut self, candidate: Candidate) {
        if self.len == POOL && candidate.used >= self.candidates[0].used {
            return;
        }
        self.withdraw(candidate.slot);
        let at = (self.held()).partition_point(|held| held.used > candidate.used);
        if self.len == POOL {
            self.candidates.copy_within(1..at, 0);
            self.candidates[at - 1] = candidate;
        } else {
            self.candidates.copy_within(at..self.len, at + 1);
            self.candidates[at] = candidate;
            self.len += 1;
        }
    }
}

#[repr(align(64))]
pub struct SampledLru {
    samples: u8,
    /// Starts a wrap in, so that any age can be taken from it.
    tick: u64,
    uses_in_tick: usize,
    uses: u64,
    /// The bucket that the slow hand takes next.
    slow_hand: usize,
    /// The bucket of the next sample, and how many of its entries have had their turn.
    hand: (usize, usize),
    pool: Pool,
    /// The entries that it has been told of. Nothing else here lists them.
    #[cfg(any(test, fuzzing))]
    tracked: usize,
}

fn set_stamp(index: &mut Index, slot: Slot, tick: u64) {
    index.set_meta(slot, tick as u8);
    STAMP_HIGH.set(index.side_mut(slot), tick >> u8::BITS);
}

fn bucket_after(index: &Index, bucket: usize) -> usize {
    (bucket + 1) * usize::from(bucket + 1 < index.buckets())
}

impl SampledLru {
    pub fn new(samples: u8) -> Self {
        let (slot, used) = (Slot(0), 0);
        Self {
            samples,
            tick: WRAP,
            uses_in_tick: 0,
            uses: 0,
            slow_hand: 0,
            hand: (0, 0),
            pool: Pool {
                candidates: [Candidate { slot, used }; POOL],
                len: 0,
            },
            #[cfg(any(test, fuzzing))]
            tracked: 0,
        }
    }

    fn age(&self, index: &Index, slot: Slot) -> u64 {
        let stamp = STAMP_HIGH.get(index.side(slot)) << u8::BITS | u64::from(index.meta(slot));
        (self.tick - stamp) % WRAP
    }

    fn candidate(&self, index: &Index, slot: Slot) -> Candidate {
        let used = self.tick - self.age(index, slot);
        Candidate { slot, used }
    }

    fn record_use(&mut self, index: &mut Index, slot: Slot) {
        self.uses_in_tick += 1;
        if self.uses_in_tick > index.buckets() / BUCKETS_PER_USE {
            (self.tick, self.uses_in_tick) = (self.tick + 1, 0);
        }
        set_stamp(index, slot, self.tick);

        self.uses = self.uses.wrapping_add(1);
        if self.uses.is_multiple_of(USES_PER_STEP) {
            (index.occupied(self.slow_hand)).for_each(|slot| self.cap_age(index, slot));
            self.slow_hand = bucket_after(index, self.slow_hand);
        }
    }

    fn cap_age(&self, index: &mut Index, slot: Slot) {
        if self.age(index, slot) > ANCIENT {
            set_stamp(index, slot, self.tick - ANCIENT);
        }
    }

    /// Offers the next entries round the index to the pool.
    fn sample(&mut self, index: &Index) {
        let mut wanted = self.samples;
        // One more, to come back to the part of the first bucket that is skipped.
        for _ in 0..=index.buckets().min(MAX_BUCKETS) {
            let (bucket, seen) = self.hand;
            for slot in index.occupied(bucket).skip(seen) {
                self.pool.offer(self.candidate(index, slot));
                self.hand.1 += 1;
                wanted -= 1;
                if wanted == 0 {
                    return;
                }
            }
            self.hand = (bucket_after(index, bucket), 0);
        }
    }
}

impl SlotPolicy for SampledLru {
    #[inline]
    fn requirements(&self) -> Requirements {
        Requirements::boxed::<Self>(STAMP_HIGH.end(), 0)
    }

    fn on_insert(&mut self, store: &mut Store, slot: Slot, _: Arrival, _: Time) {
        #[cfg(any(test, fuzzing))]
        {
            self.tracked += 1;
        }
        self.record_use(store.index_mut(), slot);
    }

    fn on_hit(&mut self, store: &mut Store, slot: Slot, _: Time) {
        self.record_use(store.index_mut(), slot);
    }

    fn on_remove(&mut self, _: &mut Store, slot: Slot) {
        #[cfg(any(test, fuzzing))]
        {
            self.tracked -= 1;
        }
        self.pool.withdraw(slot);
    }

    fn victim(&mut self, store: &mut Store, _: Measure) -> Slot {
        // Stale candidates go first, or they could keep every sample out of the pool.
        let index = store.index();
        let is_valid = |held: &Candidate| self.candidate(index, held.slot).used == held.used;
        self.pool.len = (self.pool.held().iter().rposition(is_valid)).map_or(0, |best| best + 1);
        self.sample(index);

        match self.pool.held().last() {
            Some(idlest) => idlest.slot,
            // So sparse an index is not worth searching: the ring's oldest record will do.
            None => store.oldest_live(Queue::Main).slot,
        }
    }

    fn on_move(&mut self, index: &mut Index, from: Slot, slot: Slot) {
        // It may have slipped past the slow hand.
        self.cap_age(index, slot);
        if let Some(candidate) = self.pool.withdraw(from) {
            self.pool.offer(Candidate { slot, ..candidate });
        }
    }

    fn on_resize(&mut self, index: &Index) {
        self.slow_hand %= index.buckets();
        self.hand.0 %= index.buckets();
    }

    fn clear(&mut self) {
        #[cfg(any(test, fuzzing))]
        {
            self.tracked = 0;
        }
        (self.slow_hand, self.hand, self.pool.len) = Default::default();
    }

    fn coldest_first(&self, store: &Store, visit: &mut dyn FnMut(Slot)) {
        let index = store.index();
        let mut slots = Vec::with_capacity(store.usage().entries);
        slots.extend((0..index.buckets()).flat_map(|bucket| index.occupied(bucket)));
        slots.sort_unstable_by_key(|&slot| Reverse(self.age(index, slot)));
        slots.into_iter().for_each(visit);
    }

    fn prefetch_victim(&self, store: &Store) {
        let index = store.index();
        index.prefetch_slot(index.first_slot(bucket_after(index, self.hand.0)));
        if let Some(idlest) = self.pool.held().last() {
            store.prefetch_record(index.offset(idlest.slot));
        }
    }

    #[cfg(any(test, fuzzing))]
    fn check(&self, store: &Store) {
        let (index, held) = (store.index(), self.pool.held());
        assert_eq!(self.tracked, store.usage().entries, "an entry is lost");
        assert!(self.hand.0.max(self.slow_hand) < index.buckets());
        assert!(held.is_sorted_by(|newer, older| newer.used >= older.used));
        let mut pooled = 0;
        for slot in (0..index.buckets()).flat_map(|bucket| index.occupied(bucket)) {
            assert!(self.age(index, slot) <= ANCIENT + WRAP / 4);
            pooled += usize::from(held.iter().any(|held| held.slot == slot));
        }
        assert_eq!(pooled, held.len(), "a candidate is gone, or is held twice");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Hasher;

    #[test]
    fn an_idle_entry_stays_the_idlest_while_the_stamps_wrap() {
        // The larger index is the slow hand's worst case: the longest lap at one use a tick.
        for buckets in [Index::MIN_BUCKETS, BUCKETS_PER_USE - 4] {
            let mut policy = SampledLru::new(1);
            let index = &mut Index::mapped(buckets, STAMP_HIGH.end(), 0);
            let mut claim = |key| {
                index.claim(
                    Hasher::new(1).hash(key),
                    (crate::store::Offset(0), 0),
                    &|_| unreachable!(),
                    &mut |_, _, _| {},
                )
            };
            let [idle, busy] = [b"idle", b"busy"].map(|key| claim(key).unwrap());

            policy.record_use(index, idle);
            for uses in 1..WRAP + WRAP / 16 {
                policy.record_use(index, busy);
                if uses % 1_000 == 0 {
                    assert_eq!(policy.age(index, busy), 0);
                    assert!(policy.age(index, idle) >= uses.min(ANCIENT), "{uses}");
                }
            }
        }
    }
}
