//! From a hash to the offsets of the records that may hold its key.
//!
//! A key lives in one of two buckets, its *homes*, so a search reads two lines of tags at most. When both are
//! full, an entry in one of them moves to its own other home. While the index is being
//! [rehashed](super::rehash) for another size, a key may also be in one of its two former homes.
//!
//! The ghost table and the side data belong to the policy. The index only carries a slot's side data
//! along with it.

use std::ops::Range;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use super::arch::{LINE, prefetch};
use super::bucket::{self, Bucket, GROUP, Group, LANES, Tags};
use super::hash::{Hash, Tag};
use super::ring::Offset;
use super::slot::{Extras, IndexAddress, Slot};
use super::stamp::{Base, Stamp};
use crate::memory::Region;

/// The load, in percent, that an index is sized for. Few inserts have to move an entry at this.
const TARGET_LOAD: usize = 85;

/// The load, in percent, that an index never passes. A vacancy is still within two moves.
const MAX_LOAD: usize = 92;

/// Slots held back on top of that, because chance crowds a small table more than a large one.
const RESERVED_SLOTS: usize = 20;

/// The most entries that one insert moves. Each further move would search twelve times as many buckets.
const MAX_MOVES: usize = 2;

pub struct Index {
    /// All its memory. Only some of its lines are really buckets.
    pub(super) lines: Region<Bucket>,
    /// The buckets that hashes are spread over.
    pub(super) homes: u32,
    /// The lines of a group with its extras.
    stride: u32,
    /// What they were spread over before, until every entry has moved. Otherwise zero.
    pub(super) former: u32,
    /// No entry expires before this.
    pub(super) earliest: Stamp,
    pub(super) base: Base,
    extras: Extras,
}

/// Both addresses of an entry.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub slot: Slot,
    pub at: Offset,
}

/// A slot that has a key's tag, with its meta byte at hand.
#[derive(Clone, Copy)]
pub struct Match<'a> {
    pub place: Place,
    pub meta: &'a AtomicU8,
}

/// Hears of each entry that changes slots, as `(index, from, to)`.
pub type Moved<'a> = dyn FnMut(&mut Index, Slot, Slot) + 'a;

/// Gives the hash of the record at an offset.
pub type HashAt<'a> = dyn Fn(Offset) -> Hash + 'a;

impl Index {
    /// The smallest index. It is never fuller than two buckets, so any keys fit.
    pub const MIN_BUCKETS: usize = GROUP;

    /// The buckets that hold `entries` at the target load.
    pub fn buckets_for(entries: usize) -> usize {
        let slots = (entries + RESERVED_SLOTS) as u64 * 100 / TARGET_LOAD as u64;
        (slots as usize).div_ceil(LANES).next_multiple_of(GROUP)
    }

    /// The most entries that `buckets` may hold.
    pub fn max_entries(buckets: usize) -> usize {
        ((buckets * LANES) as u64 * MAX_LOAD as u64 / 100) as usize - RESERVED_SLOTS
    }

    /// The bytes of index that an entry takes at the target load.
    pub fn entry_bytes(extras: Extras) -> f64 {
        (extras.stride() * 100) as f64 / (GROUP * LANES * TARGET_LOAD) as f64
    }

    /// Views `region` as an index, which is empty if the bytes are zero.
    pub fn new(region: Region, buckets: usize, extras: Extras) -> Self {
        debug_assert!(buckets.is_multiple_of(GROUP) && region.len() == extras.index_bytes(buckets));
        Self {
            lines: region.cast(),
            homes: buckets as u32,
            stride: (extras.stride() / LINE) as u32,
            former: 0,
            earliest: Stamp::NEVER,
            base: Base::default(),
            extras,
        }
    }

    /// An empty index in memory of its own.
    #[cfg(test)]
    pub fn mapped(buckets: usize, side: usize, ghosts: usize) -> Self {
        let extras = Extras { side, ghosts };
        let region = Region::map(extras.index_bytes(buckets), crate::memory::Pages::Small);
        Self::new(region.unwrap(), buckets, extras)
    }

    /// The buckets that may have entries.
    #[inline]
    pub fn buckets(&self) -> usize {
        self.homes.max(self.former) as usize
    }

    #[inline]
    pub fn homes(&self) -> usize {
        self.homes as usize
    }

    #[inline]
    pub fn is_rehashing(&self) -> bool {
        self.former > 0
    }

    #[inline]
    pub fn extras(&self) -> Extras {
        self.extras
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.lines.len() * LINE
    }

    #[inline]
    pub fn address(&self) -> IndexAddress {
        IndexAddress {
            end: self.lines.as_ptr_range().end.addr(),
            buckets: self.homes,
            stride: self.stride * LINE as u32,
        }
    }

    #[inline(always)]
    pub fn first_slot(&self, bucket: usize) -> Slot {
        Slot::first(bucket, self.stride)
    }

    pub(super) fn number_of(&self, slot: Slot) -> usize {
        (slot.depth() / self.stride) as usize * GROUP + slot.in_group()
    }

    #[inline(always)]
    fn group_of(&self, bucket: usize) -> &Group {
        Group::at(&self.lines, (bucket / GROUP) as u32 * self.stride)
    }

    #[inline(always)]
    pub(super) fn tags(&self, slot: Slot) -> &Tags {
        &Group::at(&self.lines, slot.depth()).tags[slot.in_group()]
    }

    #[inline(always)]
    pub(super) fn tags_mut(&mut self, slot: Slot) -> &mut Tags {
        &mut Group::at_mut(&mut self.lines, slot.depth()).tags[slot.in_group()]
    }

    #[inline(always)]
    fn bucket(&self, slot: Slot) -> &Bucket {
        &Group::at(&self.lines, slot.depth()).buckets[slot.in_group()]
    }

    #[inline(always)]
    fn bucket_mut(&mut self, slot: Slot) -> &mut Bucket {
        &mut Group::at_mut(&mut self.lines, slot.depth()).buckets[slot.in_group()]
    }

    /// The first slot that may hold the key of `hash`, which nearly always does. It touches no further bucket
    /// than it must, and no former home.
    #[inline(always)]
    pub fn first_match(&self, hash: Hash) -> Option<Match<'_>> {
        let home = hash.bucket(self.homes());
        prefetch(std::ptr::from_ref(&self.group_of(home).buckets[home % GROUP]).addr());
        match self.matches(home, hash.tag()).next() {
            None => (self.matches(hash.tag().other_bucket(home, self.homes()), hash.tag())).next(),
            found => found,
        }
    }

    #[inline(always)]
    fn matches(&self, home: usize, tag: Tag) -> impl Iterator<Item = Match<'_>> {
        let (first, group) = (self.first_slot(home), self.group_of(home));
        let (bucket, tags) = (&group.buckets[home % GROUP], &group.tags[home % GROUP]);
        tags.matching(tag).map(move |lane| Match {
            place: Place {
                slot: first.at(lane),
                at: Offset(bucket.offsets[lane]),
            },
            meta: &bucket.metas[lane],
        })
    }

    /// The first slot that may hold the key of `hash` and passes `test`, in any of its homes.
    #[inline]
    pub fn search(&self, hash: Hash, test: impl Fn(Offset) -> bool) -> Option<Place> {
        for count in [self.homes, self.former] {
            for home in hash.homes((count > 0).then_some(count)? as usize) {
                if let Some(found) = self.matches(home, hash.tag()).find(|it| test(it.place.at)) {
                    return Some(found.place);
                }
            }
        }
        None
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
        let first = self.first_match(hash).filter(|it| it.place.at == at);
        first
            .map(|it| it.place.slot)
            .or_else(|| self.search_for(hash, at))
    }

    #[cold]
    fn search_for(&self, hash: Hash, at: Offset) -> Option<Slot> {
        self.search(hash, |offset| offset == at).map(|it| it.slot)
    }

    /// Takes a slot for `hash`, for the record `at` and with this `meta` byte. `None` means that colliding
    /// keys have filled the neighbourhood.
    #[inline(always)]
    pub fn claim(
        &mut self,
        hash: Hash,
        (at, meta): (Offset, u8),
        hash_at: &HashAt,
        moved: &mut Moved,
    ) -> Option<Slot> {
        // The first home unless it is full, so that most hits read only that.
        let first = self.vacancy(hash.bucket(self.homes()));
        let slot = first.or_else(|| self.make_vacancy(hash, hash_at, moved))?;
        let (group, lane) = (Group::at_mut(&mut self.lines, slot.depth()), slot.lane());
        let bucket = &mut group.buckets[slot.in_group()];
        (bucket.offsets[lane], bucket.metas[lane]) = (at.0, meta.into());
        group.tags[slot.in_group()].tags[lane] = hash.tag();
        Some(slot)
    }

    #[inline(always)]
    pub(super) fn vacancy(&self, bucket: usize) -> Option<Slot> {
        let lane = self.group_of(bucket).tags[bucket % GROUP].vacant().next()?;
        Some(self.first_slot(bucket).at(lane))
    }

    /// Finds a vacant slot in a home of `hash`, the first of which is full, or makes one.
    #[inline(never)]
    pub(super) fn make_vacancy(
        &mut self,
        hash: Hash,
        hash_at: &HashAt,
        moved: &mut Moved,
    ) -> Option<Slot> {
        let homes = hash.homes(self.homes());
        self.vacancy(homes[1]).or_else(|| {
            let mut tries = (1..=MAX_MOVES).flat_map(|moves| homes.map(|home| (home, moves)));
            tries.find_map(|(home, moves)| self.vacancy_in(home, moves, hash_at, moved))
        })
    }

    /// Finds a vacant slot in `bucket`, or makes one in up to `moves` moves.
    fn vacancy_in(
        &mut self,
        bucket: usize,
        moves: usize,
        hash_at: &HashAt,
        moved: &mut Moved,
    ) -> Option<Slot> {
        if let found @ Some(_) = self.vacancy(bucket) {
            return found;
        }
        let (moves, first) = (moves.checked_sub(1)?, self.first_slot(bucket));
        (0..LANES).map(|lane| first.at(lane)).find_map(|from| {
            // The tag tells an entry's other home, unless this may be one of its former ones.
            let homes = match self.is_rehashing() {
                true => hash_at(self.offset(from)).homes(self.homes()),
                false => [
                    bucket,
                    self.tags(from).tags[from.lane()].other_bucket(bucket, self.homes()),
                ],
            };
            let mut others = homes.into_iter().filter(|&home| home != bucket);
            let to = others.find_map(|home| self.vacancy_in(home, moves, hash_at, moved))?;
            self.move_entry(from, to, self.earliest_in(from), moved);
            Some(from)
        })
    }

    /// Moves an entry that expires no sooner than `due` to a vacant slot.
    pub(super) fn move_entry(&mut self, from: Slot, to: Slot, due: Stamp, moved: &mut Moved) {
        self.tags_mut(to).tags[to.lane()] = self.tags(from).tags[from.lane()];
        self.set_offset(to, self.offset(from));
        self.set_meta(to, self.meta(from));
        self.expect(to, due);
        if self.extras.side > 0 {
            let (source, target) = (self.side_span(from), self.side_span(to));
            bucket::as_bytes_mut(&mut self.lines).copy_within(source, target.start);
        }
        self.vacate(from);
        moved(self, from, to);
    }

    /// A slot that stands in the way of `hash`, once [`claim`](Self::claim) has failed.
    pub fn collider(&self, hash: Hash) -> Slot {
        let collider = self.search(hash, |_| true).map(|it| it.slot);
        collider.unwrap_or(self.first_slot(hash.bucket(self.homes())))
    }

    #[inline]
    pub fn vacate(&mut self, slot: Slot) {
        self.tags_mut(slot).tags[slot.lane()] = Tag::VACANT;
    }

    /// The slots of `bucket` that are in use.
    pub fn occupied(&self, bucket: usize) -> impl Iterator<Item = Slot> + use<> {
        let first = self.first_slot(bucket);
        self.tags(first).occupied().map(move |lane| first.at(lane))
    }

    #[inline]
    pub fn offset(&self, slot: Slot) -> Offset {
        Offset(self.bucket(slot).offsets[slot.lane()])
    }

    #[inline]
    pub fn set_offset(&mut self, slot: Slot, at: Offset) {
        self.bucket_mut(slot).offsets[slot.lane()] = at.0;
    }

    #[inline]
    pub fn at(&self, place: Place) -> Match<'_> {
        let meta = &self.bucket(place.slot).metas[place.slot.lane()];
        Match { place, meta }
    }

    #[inline]
    pub fn meta(&self, slot: Slot) -> u8 {
        self.bucket(slot).metas[slot.lane()].load(Relaxed)
    }

    /// Readers may race here and lose an update, which costs a policy only a little accuracy.
    #[inline]
    pub fn set_meta(&self, slot: Slot, meta: u8) {
        self.bucket(slot).metas[slot.lane()].store(meta, Relaxed);
    }

    /// Where the extras of the group of `slot` start in the index's memory.
    #[inline(always)]
    fn extras_at(&self, slot: Slot) -> usize {
        (self.lines.len() - (slot.depth() + self.stride) as usize) * LINE
    }

    /// Where the groups of `buckets` start.
    #[inline(always)]
    pub(super) fn groups_at(&self, buckets: usize) -> usize {
        (self.lines.len() - buckets / GROUP * self.stride as usize) * LINE
    }

    #[inline(always)]
    fn side_span(&self, slot: Slot) -> Range<usize> {
        let (start, part) = (self.extras_at(slot), self.extras.side(slot));
        start + part.start..start + part.end
    }

    #[inline(always)]
    fn row_span(&self, bucket: usize) -> Range<usize> {
        let start = self.groups_at(bucket + GROUP) + bucket % GROUP * self.extras.ghosts;
        start..start + self.extras.ghosts
    }

    /// Bytes that are no part of any bucket.
    #[inline(always)]
    pub(super) fn plain(&self, span: Range<usize>) -> &[u8] {
        // SAFETY: readers that share the index write only to buckets.
        #[expect(unsafe_code)]
        unsafe {
            bucket::bytes_at(&self.lines, span)
        }
    }

    #[inline]
    pub fn side(&self, slot: Slot) -> &[u8] {
        self.plain(self.side_span(slot))
    }

    #[inline]
    pub fn side_mut(&mut self, slot: Slot) -> &mut [u8] {
        let span = self.side_span(slot);
        &mut bucket::as_bytes_mut(&mut self.lines)[span]
    }

    /// The row of the ghost table that `hash` belongs to.
    #[inline]
    pub fn ghost_row_mut(&mut self, hash: Hash) -> &mut [u8] {
        self.row_mut(hash.bucket(self.homes()))
    }

    /// Like [`ghost_row_mut`](Self::ghost_row_mut), for a policy that knows its rows to be `N` bytes.
    #[inline(always)]
    pub fn ghost_array_mut<const N: usize>(&mut self, hash: Hash) -> &mut [u8; N] {
        let home = hash.bucket(self.homes());
        let start = self.groups_at(home + GROUP) / N + home % GROUP;
        &mut bucket::as_bytes_mut(&mut self.lines).as_chunks_mut().0[start]
    }

    /// A bucket's row of the ghost table.
    #[inline]
    pub fn row(&self, bucket: usize) -> &[u8] {
        self.plain(self.row_span(bucket))
    }

    #[inline]
    pub fn row_mut(&mut self, bucket: usize) -> &mut [u8] {
        let span = self.row_span(bucket);
        &mut bucket::as_bytes_mut(&mut self.lines)[span]
    }

    /// Starts loading a slot and its side data.
    #[inline]
    pub fn prefetch_slot(&self, slot: Slot) {
        prefetch(std::ptr::from_ref(self.tags(slot)).addr());
        prefetch(std::ptr::from_ref(self.bucket(slot)).addr());
        self.prefetch_side(slot);
    }

    #[inline]
    pub fn prefetch_side(&self, slot: Slot) {
        prefetch(self.lines.as_ptr().addr() + self.side_span(slot).start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Hasher;

    #[test]
    fn churn_at_the_highest_load_finds_a_slot_for_every_key_and_carries_metadata_along() {
        for buckets in [4, 8, 12, 16, 100, 2_000] {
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
                let slot = index
                    .claim(
                        hash(key),
                        (Offset(key), key as u8),
                        &|_| unreachable!(),
                        &mut |_, _, _| moves += 1,
                    )
                    .unwrap();
                index.side_mut(slot).copy_from_slice(&key.to_le_bytes());
            }
            assert!(buckets < 100 || moves > 0);
        }
    }

    #[test]
    fn equal_hashes_fill_two_buckets_and_then_name_a_rival() {
        let (mut index, hash) = (Index::mapped(100, 4, 32), Hasher::new(0).hash(b"key"));
        let claimed =
            std::iter::from_fn(|| index.claim(hash, (Offset(0), 0), &|_| hash, &mut |_, _, _| {}))
                .count();
        assert_eq!(claimed, 2 * LANES);
        index.vacate(index.collider(hash));
        assert!(
            index
                .claim(hash, (Offset(0), 0), &|_| hash, &mut |_, _, _| {})
                .is_some()
        );
    }

    #[test]
    fn an_index_sized_for_some_entries_may_hold_more() {
        for entries in 0..5_000 {
            assert!(Index::max_entries(Index::buckets_for(entries)) > entries);
        }
    }
}
