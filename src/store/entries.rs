//! One segment's records and the index that finds them, kept in step.

use std::ops::Range;

use super::arch::{LINE, prefetch};
use super::hash::{Hash, Hasher, Key};
use super::index::{Index, Match, Place};
use super::layout::{Layout, Queue};
use super::record::{self, NewRecord, Record};
use super::ring::{Offset, Ring, Walk};
use super::slot::Slot;
use super::usage::Usage;
use crate::memory::Region;

/// Lines of a record to prefetch before its length is known: enough for 128 bytes at any offset.
const RECORD_LINES: usize = 3;

/// Where records are longer than that on average, a batch asks for this many more. A single read
/// does not gain by it.
const MORE_LINES: usize = 2;

/// Where a record is, or lately was: enough to prefetch it without holding its lock.
#[derive(Clone, Copy)]
pub struct RecordAddress {
    address: usize,
    is_long: bool,
}

impl RecordAddress {
    #[inline(always)]
    pub fn prefetch(self) {
        let line = |line| prefetch(self.address + line * LINE);
        (0..RECORD_LINES).for_each(line);
        if self.is_long {
            (RECORD_LINES..RECORD_LINES + MORE_LINES).for_each(line);
        }
    }
}

/// A key is not in the first slot that has its tag, but here.
pub struct Elsewhere(pub Place);

/// An entry, and where it is.
pub type Found<'a> = (Place, Record<'a>);

#[repr(C)]
pub struct Store {
    /// The bytes of both rings.
    pub(super) bytes: Region,
    pub(super) index: Index,
    pub(super) hasher: Hasher,
    pub(super) rings: [Ring; 2],
    usages: [Usage; 2],
    /// How many entries have a deadline.
    pub(super) timed: usize,
    /// For each ring, the hash of its oldest key when that was last looked at. Only a hint.
    pub(super) oldest_hash: [Hash; 2],
    /// Bytes of live records copied to reclaim space or to reorder.
    pub(super) relocated: u64,
    /// How many entries are large, and the weight that they and any stubs have outside the rings.
    in_heap: Usage,
    /// For each ring, how many entries have left it or gone round again. It wraps.
    pub(super) turns: [u32; 2],
    /// The buckets that a rehash has yet to pass.
    pub(super) unhashed: u32,
    /// These are as in [`Layout`].
    pub(super) buckets: u32,
    pub(super) lent: u32,
    pub(super) full_probation: u32,
    page: u32,
}

impl Store {
    /// An empty store in `region`, which must be zeroed, with a layout that lends nothing.
    pub fn new(mut region: Region, layout: Layout, hasher: Hasher) -> Self {
        Self {
            bytes: region.split_to(layout.index_at()),
            index: Index::new(region, layout.buckets, layout.extras),
            hasher,
            rings: Queue::BOTH.map(|queue| Ring::new(layout.span(queue))),
            usages: Default::default(),
            timed: 0,
            oldest_hash: Default::default(),
            relocated: 0,
            in_heap: Usage::default(),
            turns: [0; 2],
            lent: 0,
            unhashed: 0,
            buckets: layout.buckets as u32,
            full_probation: layout.full_probation as u32,
            page: layout.page as u32,
        }
    }

    /// Forgets every entry, gives the pages back, and divides the memory as `layout` says.
    pub fn reset(&mut self, layout: Layout) {
        self.release_extents();
        self.bytes.mapping().want_small(self.span());
        let (old, kept) = (self.layout().loan(), (self.relocated, self.turns));
        let mut region = self.take_region();
        region.wipe(layout.index_at());
        *self = Self::new(region, layout, self.hasher);
        (self.relocated, self.turns) = kept;
        self.lend(old, layout);
    }

    /// Lets go of every large entry's extent. No record may be read after this.
    fn release_extents(&mut self) {
        for queue in Queue::BOTH {
            let mut walk = self.walk(queue);
            while self.in_heap.entries > 0
                && let Some((_, record)) = walk.next(&self.bytes)
            {
                // SAFETY: the walk has passed the record, and the caller is done with the rings.
                #[expect(unsafe_code)]
                let extent = unsafe { record.into_extent() };
                self.in_heap.entries -= usize::from(extent.is_some());
            }
        }
    }

    pub(super) fn take_region(&mut self) -> Region {
        std::mem::take(&mut self.bytes).join(std::mem::take(&mut self.index.lines).into_bytes())
    }

    pub fn layout(&self) -> Layout {
        Layout {
            len: self.len(),
            lent: self.lent as usize,
            main_at: self.ring(Queue::Main).span().start,
            full_probation: self.full_probation as usize,
            page: self.page as usize,
            buckets: self.buckets as usize,
            extras: self.index.extras(),
        }
    }

    /// The bytes of its address space.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.index.bytes()
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.bytes.address()
    }

    fn span(&self) -> Range<usize> {
        self.address()..self.address() + self.len()
    }

    /// Asks for one more huge page, and says whether there was any to ask for.
    pub fn want_huge_page(&self) -> bool {
        self.bytes.mapping().want_huge(self.span())
    }

    #[inline]
    pub fn index(&self) -> &Index {
        &self.index
    }

    /// For claiming slots, and for the policy's meta bytes, side data and ghost table.
    #[inline]
    pub fn index_mut(&mut self) -> &mut Index {
        &mut self.index
    }

    #[inline]
    pub fn ring(&self, queue: Queue) -> &Ring {
        &self.rings[queue as usize]
    }

    #[inline]
    pub fn queue_of(&self, at: Offset) -> Queue {
        if at.get() < self.ring(Queue::Main).span().start {
            Queue::Probation
        } else {
            Queue::Main
        }
    }

    #[inline]
    pub fn usage_of(&self, queue: Queue) -> Usage {
        self.usages[queue as usize]
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        self.usages[0] + self.usages[1]
    }

    /// Bytes in live records, headers included.
    #[inline]
    pub fn live(&self) -> usize {
        self.rings[0].live() + self.rings[1].live()
    }

    /// Bytes in live records and in their extents.
    #[inline]
    pub fn weight(&self) -> usize {
        self.live() + self.in_heap.payload
    }

    pub fn large_entries(&self) -> usize {
        self.in_heap.entries
    }

    #[inline]
    pub fn lends(&self) -> bool {
        self.lent > 0
    }

    /// Whether main has lent any of its pages.
    #[inline]
    pub fn main_is_short(&self) -> bool {
        self.ring(Queue::Main).span().start > self.full_probation as usize && self.lends()
    }

    #[inline]
    pub fn turns(&self, queue: Queue) -> u32 {
        self.turns[queue as usize]
    }

    /// Notes that so many entries have left a ring's order, or gone to the back of it.
    #[inline]
    pub fn count_turns(&mut self, queue: Queue, count: usize) {
        self.turns[queue as usize] = self.turns(queue).wrapping_add(count as u32);
    }

    #[cfg(test)]
    pub fn start_relocated_at(&mut self, count: u64) {
        self.relocated = count;
    }

    pub fn relocated(&self) -> u64 {
        self.relocated
    }

    #[inline(always)]
    pub fn record(&self, at: Offset) -> Record<'_> {
        Record::read(&self.bytes[at.get()..]).with_base(self.index.base)
    }

    #[inline]
    pub fn place(&self, slot: Slot) -> Place {
        let at = self.index.offset(slot);
        Place { slot, at }
    }

    #[inline]
    pub(super) fn record_address(&self, at: Offset) -> RecordAddress {
        RecordAddress {
            address: self.address() + at.get(),
            is_long: self.live() > (RECORD_LINES - 1) * LINE * self.usage().entries,
        }
    }

    #[inline]
    pub fn prefetch_record(&self, at: Offset) {
        let (address, is_long) = (self.address() + at.get(), false);
        RecordAddress { address, is_long }.prefetch();
    }

    /// Finds `key`, expired or not. `meanwhile` gets the first slot with its tag while that record is on its
    /// way. That slot nearly always settles it, so the rest is out of line, where it takes no registers.
    #[inline(always)]
    pub fn probe(
        &self,
        key: Key,
        meanwhile: impl Fn(Slot),
    ) -> Result<Option<(Match<'_>, Record<'_>)>, Elsewhere> {
        match self.index.first_match(key.hash) {
            Some(found) => {
                self.prefetch_record(found.place.at);
                meanwhile(found.place.slot);
                let record = self.record(found.place.at);
                if record.has_key(key.bytes) {
                    return Ok(Some((found, record)));
                }
            }
            None if !self.index.is_rehashing() => return Ok(None),
            None => {}
        }
        self.search(key.bytes, key.hash)
            .map_or(Ok(None), |place| Err(Elsewhere(place)))
    }

    #[cold]
    #[inline(never)]
    fn search(&self, key: &[u8], hash: Hash) -> Option<Place> {
        self.index.search(hash, |at| self.record(at).has_key(key))
    }

    /// Finds `key`, expired or not.
    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<Found<'_>> {
        let place = self.locate(key, |_| {})?;
        Some((place, self.record(place.at)))
    }

    /// Like [`probe`](Self::probe), for a caller that needs only the place.
    #[inline(always)]
    pub fn locate(&self, key: Key, meanwhile: impl Fn(Slot)) -> Option<Place> {
        match self.probe(key, meanwhile) {
            Ok(found) => found.map(|(found, _)| found.place),
            Err(Elsewhere(place)) => Some(place),
        }
    }

    /// The hash of a live record's key.
    #[inline]
    pub fn hash_at(&self, at: Offset) -> Hash {
        self.record(at).hash(self.hasher)
    }

    /// Works back from a live record to its hash and its slot.
    #[inline]
    pub fn identify(&self, at: Offset) -> (Hash, Place) {
        let hash = self.hash_at(at);
        let slot = self.index.slot_of(hash, at);
        (hash, Place { slot, at })
    }

    /// Like [`identify`](Self::identify), for a ring's oldest record, which must be live.
    #[inline(always)]
    pub fn identify_oldest(&self, queue: Queue) -> (Hash, Place) {
        let at = self.ring(queue).tail().expect("a ring with records");
        let hash = self.oldest_hash[queue as usize];
        match self.index.try_slot_of(hash, at) {
            Some(slot) => (hash, Place { slot, at }),
            None => self.identify(at),
        }
    }

    /// A cursor over a ring's live records, to be driven by [`step`](Self::step).
    pub fn walk(&self, queue: Queue) -> Walk {
        self.ring(queue).walk()
    }

    #[inline]
    pub fn step(&self, walk: &mut Walk) -> Option<(Offset, Record<'_>)> {
        let (at, record) = walk.next(&self.bytes)?;
        Some((at, record.with_base(self.index.base)))
    }

    /// A ring's live records, oldest first.
    pub fn records(&self, queue: Queue) -> impl Iterator<Item = (Offset, Record<'_>)> {
        let mut walk = self.walk(queue);
        std::iter::from_fn(move || self.step(&mut walk))
    }

    /// Claims `len` bytes at a ring's head. They must fit, and [`fill`](Self::fill) must follow.
    #[inline]
    pub fn push(&mut self, queue: Queue, len: usize) -> Offset {
        self.rings[queue as usize].push(len)
    }

    /// Like [`push`](Self::push), but in the place of main's latest dead record, if that is exact.
    #[inline]
    pub fn refill(&mut self, len: usize) -> Option<Offset> {
        self.rings[Queue::Main as usize].refill(&self.bytes, len)
    }

    /// Like [`push`](Self::push), but at the start of `dead`, which is whole dead records.
    pub fn reuse(&mut self, queue: Queue, dead: Range<usize>, len: usize) -> Offset {
        self.rings[queue as usize].reuse(&mut self.bytes, dead, len)
    }

    /// The length of the record at `at`, if it is dead.
    #[inline]
    pub fn dead_len(&self, at: Offset) -> Option<usize> {
        record::tombstone_len(&self.bytes[at.get()..])
    }

    /// Writes `new` to claimed bytes, at which a claimed slot points.
    #[inline(always)]
    pub fn fill(&mut self, place: Place, new: &NewRecord) {
        new.write(&mut self.bytes[place.at.get()..], self.index.base);
        if new.is_timed() {
            (self.index).expect(place.slot, self.index.base.stamp(new.expiry.due()));
            self.timed += 1;
        }
        if !new.is_inline() {
            self.in_heap.entries += usize::from(new.is_large());
            self.in_heap.payload += new.weight() - new.len();
        }
        self.usages[self.queue_of(place.at) as usize] += Usage::one(new.payload());
    }

    /// Frees the record at `at` and claims `len` bytes in its place, unless they are not to be had there.
    /// [`fill`](Self::fill) must follow. `before` is called while the record can still be read.
    #[inline(always)]
    pub fn refit(&mut self, at: Offset, len: usize, before: impl FnOnce(&mut Self)) -> bool {
        let (queue, old) = (self.queue_of(at), self.record(at).len());
        let Some(end) = self.ring(queue).room_at(&self.bytes, at, old, len) else {
            return false;
        };
        before(self);
        self.forget(at);
        self.rings[queue as usize].refit(&mut self.bytes, at.get()..end, old, len);
        true
    }

    /// Makes a stub lighter or heavier where it lies. `payload` is at least its key's length.
    pub fn reweigh(&mut self, at: Offset, payload: usize) {
        let (queue, old) = (self.queue_of(at), self.record(at).payload());
        record::set_unheld(&mut self.bytes[at.get()..], payload - record::STUB_KEY);
        for total in [&mut self.usages[queue as usize], &mut self.in_heap] {
            total.payload = total.payload + payload - old;
        }
    }

    /// Kills a record. Its slot stays claimed.
    #[inline(always)]
    pub fn release(&mut self, at: Offset) {
        let (queue, len) = (self.queue_of(at), self.forget(at));
        self.count_turns(queue, 1);
        self.rings[queue as usize].release(&mut self.bytes, at, len);
    }

    /// Takes a record out of the counts, and gives its length. It must not be read again.
    #[inline(always)]
    fn forget(&mut self, at: Offset) -> usize {
        let (queue, record) = (self.queue_of(at), self.record(at));
        let (len, payload, timed) = (record.len(), record.payload(), record.is_timed());
        if !record.is_inline() {
            let outside = record.weight() - len;
            // SAFETY: the record dies here.
            #[expect(unsafe_code)]
            let extent = unsafe { record.into_extent() };
            self.in_heap.entries -= usize::from(extent.is_some());
            self.in_heap.payload -= outside;
        }
        self.usages[queue as usize] -= Usage::one(payload);
        self.timed -= usize::from(timed);
        len
    }

    /// Kills a record and frees its slot.
    #[inline(always)]
    pub fn remove(&mut self, place: Place) {
        self.release(place.at);
        self.index.vacate(place.slot);
    }

    /// Frees a ring's oldest record if it is dead, and gives its length.
    #[inline]
    pub fn skip_dead(&mut self, queue: Queue) -> Option<usize> {
        self.rings[queue as usize].skip_dead(&self.bytes)
    }

    /// The oldest entry of a ring that has one. Frees the dead records before it.
    pub fn oldest_live(&mut self, queue: Queue) -> Place {
        while self.skip_dead(queue).is_some() {}
        self.identify_oldest(queue).1
    }

    /// Moves the oldest record of either ring to main's head. One from probation must fit there.
    #[inline]
    pub fn requeue(&mut self, Place { slot, at }: Place) {
        let (queue, record) = (self.queue_of(at), self.record(at));
        let (len, usage) = (record.len(), Usage::one(record.payload()));
        let [probation, main] = &mut self.rings;
        let to = match queue {
            Queue::Main => main.rotate(&mut self.bytes, len),
            Queue::Probation => {
                let to = main.push(len);
                self.bytes.copy_within(at.get()..at.get() + len, to.get());
                probation.release(&mut self.bytes, at, len);
                self.usages[Queue::Probation as usize] -= usage;
                self.usages[Queue::Main as usize] += usage;
                to
            }
        };
        if to != at {
            self.index.set_offset(slot, to);
            self.count_relocated(len);
        }
    }

    #[inline]
    pub(super) fn count_relocated(&mut self, len: usize) {
        self.relocated = self.relocated.wrapping_add(len as u64);
    }

    /// Panics unless rings, index and counts agree.
    #[cfg(any(test, fuzzing))]
    pub fn check(&self) {
        let (mut timed, mut weight) = (0, 0);
        for queue in Queue::BOTH {
            assert_eq!(self.ring(queue).span(), self.layout().span(queue));
            self.ring(queue).check(&self.bytes);
            let mut usage = Usage::default();
            for (at, record) in self.records(queue) {
                let (bytes, hash) = (record.key, self.hash_at(at));
                let (place, _) = self.find(Key { bytes, hash }).unwrap();
                assert_eq!(place.at, at, "a key is stored twice");
                usage += Usage::one(record.payload());
                timed += usize::from(record.is_timed());
                weight += record.weight();
                assert_eq!(record.hash(self.hasher), self.hasher.hash(record.key));
                let earliest = self.index.earliest_in(place.slot);
                assert!(
                    (self.index.earliest..=self.index.base.stamp(record.due())).contains(&earliest)
                );
            }
            assert_eq!(usage, self.usage_of(queue));
        }
        let slots = (0..self.index.buckets()).flat_map(|bucket| self.index.occupied(bucket));
        assert_eq!((slots.count(), timed), (self.usage().entries, self.timed));
        assert_eq!(weight, self.weight());
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.release_extents();
    }
}
