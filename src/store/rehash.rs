//! Giving an index another number of buckets, in the same memory and a bucket at a time.
//!
//! The buckets stay where they are. From the start, new entries go to their new homes, and a search that
//! fails there tries the former ones. A cursor then passes over the old buckets and moves each entry. A
//! first home keeps its relative position, so the cursor goes down when the index grows and up when it
//! shrinks, and most entries move into buckets that it has already passed.

use super::entries::Store;
use super::hash::Hash;
use super::index::Moved;
use super::record::Record;
use super::ring::Offset;
use super::slot::Slot;
use crate::time::Time;

/// The buckets by which loading records leads moving their entries: about one wait for memory.
const LEAD: usize = 2;

impl Store {
    /// Takes a slot for `hash`, as [`Index::claim`](super::Index::claim) does.
    #[inline(always)]
    pub fn claim(&mut self, hash: Hash, entry: (Offset, u8), moved: &mut Moved) -> Option<Slot> {
        let hash_at = |at: Offset| Record::read(&self.bytes[at.get()..]).hash(self.hasher);
        self.index.claim(hash, entry, &hash_at, moved)
    }

    /// The index must have memory for `buckets`, and no more entries than they may hold.
    pub fn begin_rehash(&mut self, buckets: usize) {
        let before = self.index.homes;
        (self.index.homes, self.index.former) = (buckets as u32, before);
        self.index.move_tree(before as usize);
        self.unhashed = before;
    }

    #[cfg(any(test, fuzzing))]
    pub fn unhashed(&self) -> usize {
        self.unhashed as usize
    }

    /// Moves the entries of the next bucket, and gives their number. Stops at one that colliding keys
    /// leave no place for, and gives its slot.
    pub fn rehash_next(&mut self, moved: &mut Moved) -> Result<usize, Slot> {
        let (former, homes) = (self.index.former as usize, self.index.homes());
        let nth = |left: usize| {
            if homes > former {
                left - 1
            } else {
                former - left
            }
        };
        let (left, base) = (self.unhashed as usize, self.index.base);
        if left > LEAD {
            let ahead = self.index.occupied(nth(left - LEAD));
            ahead.for_each(|slot| self.prefetch_header(self.index.offset(slot)));
        }
        let (bucket, count) = (nth(left), self.index.occupied(nth(left)).count());
        // Making room for one entry may move others, but only to their new homes.
        for from in self.index.occupied(bucket) {
            let record = self.record(self.index.offset(from));
            let (hash, due) = (record.hash(self.hasher), base.stamp(record.due()));
            let [first, second] = hash.homes(homes);
            let hash_at = |at: Offset| Record::read(&self.bytes[at.get()..]).hash(self.hasher);
            let to = match self.index.vacancy(first) {
                _ if first == bucket => continue,
                Some(to) => to,
                None if second == bucket => continue,
                None => self.index.make_vacancy(hash, &hash_at, moved).ok_or(from)?,
            };
            self.index.move_entry(from, to, due, moved);
        }
        if base.time(self.index.earliest_in(self.index.first_slot(bucket))) != Time::NEVER {
            self.restamp(bucket, base, Time::UNREAD);
        }
        self.unhashed -= 1;
        if self.unhashed == 0 || self.usage().entries == 0 {
            (self.index.former, self.unhashed) = (0, 0);
            self.index.move_tree(former.max(homes));
        }
        Ok(count)
    }
}
