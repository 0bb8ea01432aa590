//! From a hash to the offsets of the records that may hold its key.
//!
//! A key lives in one of two buckets, so a search reads two cache lines and never more. When
//! both are full, an entry in one of them moves to its own other bucket.
//!
//! ```text
//! │ buckets │ ghost table: a row for each bucket │ side data: a few bytes for each slot │ tree │
//! ```
//!
//! The [tree](earliest) finds expired entries. The ghost table and the side data belong to the
//! policy. The index only carries a slot's side data along with it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::arch::{LINE, prefetch};
use super::bucket::{Bucket, LANES, Lanes};
use super::earliest::{self, Earliest};
use super::hash::{Hash, Tag};
use super::ring::Offset;
use super::stamp::Stamp;
use crate::memory::Region;

/// The load, in percent, that an index is sized for. Few inserts have to move an entry at this.
const TARGET_LOAD: usize = 85;

/// The load, in percent, that an index never passes. A vacancy is still within two moves.
const MAX_LOAD: usize = 92;

/// Slots held back on top of that, because chance crowds a small table more than a large one.
const RESERVED_SLOTS: usize = 16;

/// The most entries that one insert moves. Each further move would search ten times as many buckets.
const MAX_MOVES: usize = 2;

/// The most bytes that a policy may keep beside a slot.
pub const MAX_SIDE: usize = 64;

/// A place in the index. An entry keeps it until [`Index::claim`] or a rebuild moves it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub u32);

impl Slot {
    #[inline]
    pub fn new(bucket: usize, lane: usize) -> Self {
        Self((bucket * Lanes::STRIDE + lane) as u32)
    }

    #[inline]
    pub(super) fn bucket(self) -> usize {
        self.0 as usize / Lanes::STRIDE
    }

    #[inline]
    fn lane(self) -> usize {
        self.0 as usize % Lanes::STRIDE
    }
}

/// The bytes that a policy needs in the index, beyond each slot's meta byte.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extras {
    /// For each slot, up to [`MAX_SIDE`].
    pub side: usize,
    /// For each bucket, to remember keys that have gone.
    pub ghosts: usize,
}

impl Extras {
    fn bucket_bytes(self) -> usize {
        LINE + self.ghosts + LANES * self.side
    }

    /// The size of an index of `buckets`: whole lines, so that whatever adjoins it is aligned.
    pub fn index_bytes(self, buckets: usize) -> usize {
        (buckets * self.bucket_bytes() + earliest::tree_bytes(buckets)).next_multiple_of(LINE)
    }

    /// The most buckets that fit in `bytes`: an even number, as [`Tag::other_bucket`] needs.
    pub fn buckets_in(self, bytes: usize) -> usize {
        let bytes = bytes / LINE * LINE;
        let tree = earliest::tree_bytes(bytes / self.bucket_bytes());
        ((bytes - tree) / self.bucket_bytes()) & !1
    }

    /// The bytes of index that an entry takes at the target load.
    pub fn entry_bytes(self) -> f64 {
        (self.bucket_bytes() * 100) as f64 / (LANES * TARGET_LOAD) as f64
    }
}

pub struct Index {
    buckets: Region<Bucket>,
    /// The ghost table, the side data and the tree.
    extra: Region,
    extras: Extras,
    /// No entry expires before this.
    pub(super) earliest: Stamp,
}

impl Index {
    /// The smallest index. It is never fuller than two buckets, so any keys fit.
    pub const MIN_BUCKETS: usize = 4;

    /// The buckets that hold `entries` at the target load.
    pub fn buckets_for(entries: usize) -> usize {
        let slots = (entries + RESERVED_SLOTS) as u64 * 100 / TARGET_LOAD as u64;
        let buckets = (slots as usize).div_ceil(LANES).next_multiple_of(2);
        buckets.max(Self::MIN_BUCKETS)
    }

    /// The most entries that `buckets` may hold.
    pub fn max_entries(buckets: usize) -> usize {
        ((buckets * LANES) as u64 * MAX_LOAD as u64 / 100) as usize - RESERVED_SLOTS
    }

    /// Views `region` as an index, which is empty if the bytes are zero.
    pub fn new(mut region: Region, buckets: usize, extras: Extras) -> Self {
        debug_assert!(buckets.is_multiple_of(2) && region.len() == extras.index_bytes(buckets));
        Self {
            buckets: region.split_to(buckets * LINE).cast(),
            extra: region,
            extras,
            earliest: Stamp::NEVER,
        }
    }

    /// An empty index in memory of its own.
    #[cfg(test)]
    pub fn mapped(buckets: usize, side: usize, ghosts: usize) -> Self {
        let extras = Extras { side, ghosts };
        let region = Region::map(extras.index_bytes(buckets), crate::memory::Pages::Small);
        Self::new(region.unwrap(), buckets, extras)
    }

    /// Gives up the memory, leaving an index that cannot be used.
    pub fn take_region(&mut self) -> Region {
        let buckets = std::mem::take(&mut self.buckets);
        buckets.into_bytes().join(std::mem::take(&mut self.extra))
    }

    #[inline]
    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub fn extras(&self) -> Extras {
        self.extras
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.buckets() * LINE + self.extra.len()
    }

    #[inline]
    pub fn address(&self) -> IndexAddress {
        IndexAddress {
            address: self.buckets.as_ptr().addr(),
            buckets: self.buckets(),
        }
    }

    /// Gives each slot that may hold the key of `hash` to `test`, until that gives something. It
    /// does not touch the second bucket unless it must.
    #[inline(always)]
    pub fn find_map<T>(
        &self,
        hash: Hash,
        mut test: impl FnMut(Slot, Offset) -> Option<T>,
    ) -> Option<T> {
        let (tag, mut home, mut is_first) = (hash.tag(), hash.bucket(self.buckets()), true);
        loop {
            let bucket = &self.buckets[home];
            for lane in bucket.matching(tag) {
                let at = Offset(u32::from_ne_bytes(bucket.offsets[lane]));
                if let Some(found) = test(Slot::new(home, lane), at) {
                    return Some(found);
                }
            }
            if !std::mem::take(&mut is_first) {
                return None;
            }
            home = tag.other_bucket(home, self.buckets());
        }
    }

    /// The slot of the live record at `at`, whose key has `hash`.
    #[inline]
    pub fn slot_of(&self, hash: Hash, at: Offset) -> Slot {
        let found = self.try_slot_of(hash, at);
        found.expect("every live record has a slot")
    }

    /// Like [`slot_of`](Self::slot_of), for a hash that may be wrong.
    #[inline(always)]
    pub fn try_slot_of(&self, hash: Hash, at: Offset) -> Option<Slot> {
        self.find_map(hash, |slot, offset| (offset == at).then_some(slot))
    }

    /// Takes a slot for `hash`, with a meta byte of zero. `moved` hears of each entry that gives
    /// way, as `(index, from, to)`. `None` means that colliding keys have filled the neighbourhood.
    #[inline(always)]
    pub fn claim(
        &mut self,
        hash: Hash,
        mut moved: impl FnMut(&mut Self, Slot, Slot),
    ) -> Option<Slot> {
        let homes = homes(hash, self.buckets());
        // The first bucket unless it is full, so that most hits read only that.
        let vacancy = |home: usize| Some(Slot::new(home, self.buckets[home].vacant().next()?));
        let slot = match vacancy(homes[0]).or_else(|| vacancy(homes[1])) {
            Some(slot) => slot,
            None => self.make_vacancy(homes, &mut moved)?,
        };
        let bucket = &mut self.buckets[slot.bucket()];
        bucket.tags[slot.lane()] = hash.tag();
        *bucket.metas[slot.lane()].get_mut() = 0;
        Some(slot)
    }

    #[inline(never)]
    fn make_vacancy(&mut self, homes: [usize; 2], moved: &mut Moved) -> Option<Slot> {
        let mut tries = (1..=MAX_MOVES).flat_map(|moves| homes.map(|home| (home, moves)));
        tries.find_map(|(home, moves)| self.vacancy_in(home, moves, moved))
    }

    /// Finds a vacant slot in `bucket`, or makes one in up to `moves` moves.
    fn vacancy_in(&mut self, bucket: usize, moves: usize, moved: &mut Moved) -> Option<Slot> {
        if let Some(lane) = self.buckets[bucket].vacant().next() {
            return Some(Slot::new(bucket, lane));
        }
        let moves = moves.checked_sub(1)?;
        (0..LANES).find_map(|lane| {
            let (from, tag) = (Slot::new(bucket, lane), self.buckets[bucket].tags[lane]);
            let to = self.vacancy_in(tag.other_bucket(bucket, self.buckets()), moves, moved)?;

            self.buckets[to.bucket()].tags[to.lane()] = tag;
            self.set_offset(to, self.offset(from));
            self.set_meta(to, self.meta(from));
            self.expect(to, self.earliest_in(bucket));
            let (source, target) = (self.side_span(from), self.side_span(to));
            self.extra.copy_within(source, target.start);
            self.vacate(from);
            moved(self, from, to);
            Some(from)
        })
    }

    /// A slot that stands in the way of `hash`, once [`claim`](Self::claim) has failed.
    pub fn collider(&self, hash: Hash) -> Slot {
        let collider = self.find_map(hash, |slot, _| Some(slot));
        collider.unwrap_or(Slot::new(hash.bucket(self.buckets()), 0))
    }

    #[inline]
    pub fn vacate(&mut self, slot: Slot) {
        self.buckets[slot.bucket()].tags[slot.lane()] = Tag::VACANT;
    }

    /// The slots of `bucket` that are in use.
    pub fn occupied(&self, bucket: usize) -> impl Iterator<Item = Slot> + use<> {
        let lanes = self.buckets[bucket].occupied();
        lanes.map(move |lane| Slot::new(bucket, lane))
    }

    /// Calls `visit` for each slot in use.
    pub fn for_each_slot(&mut self, mut visit: impl FnMut(&mut Self, Slot)) {
        for bucket in 0..self.buckets() {
            self.occupied(bucket).for_each(|slot| visit(self, slot));
        }
    }

    #[inline]
    pub fn offset(&self, slot: Slot) -> Offset {
        let bucket = &self.buckets[slot.bucket()];
        Offset(u32::from_ne_bytes(bucket.offsets[slot.lane()]))
    }

    #[inline]
    pub fn set_offset(&mut self, slot: Slot, at: Offset) {
        self.buckets[slot.bucket()].offsets[slot.lane()] = at.0.to_ne_bytes();
    }

    #[inline]
    pub fn meta(&self, slot: Slot) -> u8 {
        self.buckets[slot.bucket()].metas[slot.lane()].load(Relaxed)
    }

    /// Readers may race here and lose an update, which costs a policy only a little accuracy.
    #[inline]
    pub fn set_meta(&self, slot: Slot, meta: u8) {
        self.buckets[slot.bucket()].metas[slot.lane()].store(meta, Relaxed);
    }

    #[inline]
    fn side_span(&self, slot: Slot) -> Range<usize> {
        let Extras { side, ghosts } = self.extras;
        let start = self.buckets() * ghosts + (slot.bucket() * LANES + slot.lane()) * side;
        start..start + side
    }

    #[inline]
    pub fn side(&self, slot: Slot) -> &[u8] {
        &self.extra[self.side_span(slot)]
    }

    #[inline]
    pub fn side_mut(&mut self, slot: Slot) -> &mut [u8] {
        let span = self.side_span(slot);
        &mut self.extra[span]
    }

    /// Takes note that the entry in `slot` expires at `stamp`.
    #[inline]
    pub fn expect(&mut self, slot: Slot, stamp: Stamp) {
        if stamp < self.earliest_in(slot.bucket()) {
            self.tree().lower(slot.bucket(), stamp);
        }
    }

    #[inline]
    pub fn earliest_in(&self, bucket: usize) -> Stamp {
        Stamp::from_bytes(self.buckets[bucket].earliest)
    }

    pub(super) fn tree(&mut self) -> Earliest<'_> {
        let start = self.buckets() * (self.extras.bucket_bytes() - LINE);
        Earliest {
            buckets: &mut self.buckets,
            tree: self.extra[start..].as_chunks_mut().0,
            root: &mut self.earliest,
        }
    }

    /// The row of the ghost table that `hash` belongs to.
    #[inline]
    pub fn ghost_row_mut(&mut self, hash: Hash) -> &mut [u8] {
        self.row_mut(hash.bucket(self.buckets()))
    }

    /// A bucket's row of the ghost table.
    #[inline]
    pub fn row(&self, bucket: usize) -> &[u8] {
        &self.extra[bucket * self.extras.ghosts..][..self.extras.ghosts]
    }

    #[inline]
    pub fn row_mut(&mut self, bucket: usize) -> &mut [u8] {
        &mut self.extra[bucket * self.extras.ghosts..][..self.extras.ghosts]
    }

    /// Starts loading a slot and its side data.
    #[inline]
    pub fn prefetch_slot(&self, slot: Slot) {
        prefetch(self.buckets.as_ptr().addr() + slot.bucket() * LINE);
        self.prefetch_side(slot);
    }

    #[inline]
    pub fn prefetch_side(&self, slot: Slot) {
        prefetch(self.extra.as_ptr().addr() + self.side_span(slot).start);
    }
}

type Moved<'a> = dyn FnMut(&mut Index, Slot, Slot) + 'a;

#[inline]
fn homes(hash: Hash, buckets: usize) -> [usize; 2] {
    let first = hash.bucket(buckets);
    [first, hash.tag().other_bucket(first, buckets)]
}

/// Where an index is, or lately was: enough to prefetch from it without holding its lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexAddress {
    pub address: usize,
    pub buckets: usize,
}

impl IndexAddress {
    #[inline]
    pub fn prefetch_buckets(self, hash: Hash) {
        for home in homes(hash, self.buckets) {
            prefetch(self.address.wrapping_add(home * LINE));
        }
    }

    /// Starts loading a key's buckets, and its row of the ghost table.
    #[inline]
    pub fn prefetch(self, hash: Hash, extras: Extras) {
        self.prefetch_buckets(hash);
        self.prefetch_ghosts(hash, extras);
    }

    #[inline]
    pub fn prefetch_ghosts(self, hash: Hash, extras: Extras) {
        if extras.ghosts > 0 {
            let row = self.buckets * LINE + hash.bucket(self.buckets) * extras.ghosts;
            prefetch(self.address.wrapping_add(row));
        }
    }

    /// Starts loading the side data of a key's buckets: two lines each, which hold all the links.
    #[inline]
    pub fn prefetch_side_data(self, hash: Hash, extras: Extras) {
        let side_data = (self.address).wrapping_add(self.buckets * (LINE + extras.ghosts));
        for home in homes(hash, self.buckets) {
            let first = side_data.wrapping_add(home * LANES * extras.side);
            prefetch(first);
            prefetch(first.wrapping_add(LINE));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Hasher;

    #[test]
    fn churn_at_the_highest_load_finds_a_slot_for_every_key_and_carries_metadata_along() {
        for buckets in [4, 6, 8, 14, 100, 2_000] {
            let (mut index, mut moves) = (Index::mapped(buckets, 4, 32), 0);
            let held = Index::max_entries(buckets) as u32;
            let hash = |key: u32| Hasher::new(7).hash(&key.to_le_bytes());
            for key in 0..60_000_u32 {
                if let Some(old) = key.checked_sub(held) {
                    let slot = index.slot_of(hash(old), Offset(old));
                    assert_eq!(index.meta(slot), old as u8);
                    assert_eq!(index.side(slot), old.to_le_bytes());
                    index.vacate(slot);
                }
                let slot = index.claim(hash(key), |_, _, _| moves += 1).unwrap();
                index.set_offset(slot, Offset(key));
                index.set_meta(slot, key as u8);
                index.side_mut(slot).copy_from_slice(&key.to_le_bytes());
            }
            assert!(buckets < 100 || moves > 0);
        }
    }

    #[test]
    fn equal_hashes_fill_two_buckets_and_then_name_a_rival() {
        let (mut index, hash) = (Index::mapped(100, 4, 32), Hasher::new(0).hash(b"key"));
        let claimed = std::iter::from_fn(|| index.claim(hash, |_, _, _| {})).count();
        assert_eq!(claimed, 2 * LANES);
        index.vacate(index.collider(hash));
        assert!(index.claim(hash, |_, _, _| {}).is_some());
    }

    #[test]
    fn an_index_sized_for_some_entries_may_hold_more() {
        for entries in 0..5_000 {
            assert!(Index::max_entries(Index::buckets_for(entries)) > entries);
        }
    }
}
