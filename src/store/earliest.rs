//! Which bucket has the entry that expires first.
//!
//! Each bucket keeps a stamp that none of its entries expires before. A tree over the buckets keeps
//! the earliest of each sixteen, and of each sixteen of those, in a quarter of a byte for a bucket.
//! Removing an entry or putting its deadline off changes nothing here, so a stamp may be stale
//! until its bucket is next looked into.

use std::ops::Range;

use super::arch::LINE;
use super::bucket;
use super::index::Index;
use super::slot::Slot;
use super::stamp::Stamp;

/// The children of a node fill one cache line.
const FAN_OUT: usize = 16;
const NODE: usize = size_of::<Stamp>();

/// Enough for the buckets of the largest segment.
const MAX_LEVELS: usize = 7;

/// The nodes of each level, from the one above the buckets to the one below the root.
fn levels(buckets: usize) -> impl Iterator<Item = usize> {
    let parents = |&count: &usize| (count > FAN_OUT).then(|| count.div_ceil(FAN_OUT));
    std::iter::successors(parents(&buckets), parents)
}

/// The bytes of the tree over `buckets`.
pub fn tree_bytes(buckets: usize) -> usize {
    levels(buckets).sum::<usize>() * NODE
}

impl Index {
    /// Takes note that the entry in `slot` expires at `stamp`.
    #[inline]
    pub fn expect(&mut self, slot: Slot, stamp: Stamp) {
        if stamp != Stamp::NEVER && stamp < self.earliest_in(slot) {
            self.lower(slot, stamp);
        }
    }

    /// The stamp of the bucket of `slot`.
    #[inline]
    pub fn earliest_in(&self, slot: Slot) -> Stamp {
        self.base.decode(self.tags(slot).earliest)
    }

    fn lower(&mut self, slot: Slot, stamp: Stamp) {
        let (base, mut start, mut node) = (self.base, 0, self.number_of(slot));
        self.tags_mut(slot).earliest = base.encode(stamp);
        self.earliest = stamp.min(self.earliest);
        for len in levels(self.buckets()) {
            node /= FAN_OUT;
            let cell = &mut self.tree_mut()[start + node];
            if base.decode(*cell) <= stamp {
                return;
            }
            (*cell, start) = (base.encode(stamp), start + len);
        }
    }

    /// The bucket with the earliest stamp.
    pub(super) fn earliest_bucket(&self) -> usize {
        let (mut spans, mut start) = ([const { 0..0 }; MAX_LEVELS], 0);
        for (span, len) in spans.iter_mut().zip(levels(self.buckets())) {
            *span = start..start + len;
            start += len;
        }
        let spans = spans.into_iter().rev().filter(|span| !span.is_empty());
        self.least_bucket(spans.fold(0, |parent, span| self.least_node(span, parent).1))
            .1
    }

    /// Gives a bucket its true stamp.
    pub(super) fn set_earliest(&mut self, bucket: usize, stamp: Stamp) {
        self.tags_mut(self.first_slot(bucket)).earliest = self.base.encode(stamp);
        let (mut start, mut node) = (0, bucket / FAN_OUT);
        self.earliest = self.least_bucket(node).0;
        for len in levels(self.buckets()) {
            self.tree_mut()[start + node] = self.base.encode(self.earliest);
            node /= FAN_OUT;
            self.earliest = self.least_node(start..start + len, node).0;
            start += len;
        }
    }

    /// Moves the tree to suit the present number of buckets, from where it was for `before`. The memory
    /// that this index has gained must be zero.
    pub(super) fn move_tree(&mut self, before: usize) {
        let (old, new) = (self.tree_span(before), self.tree_span(self.buckets()));
        let [had, has] =
            [before, self.buckets()].map(|buckets| levels(buckets).next().unwrap_or(0));
        let (bytes, kept) = (bucket::as_bytes_mut(&mut self.lines), had.min(has) * NODE);
        bytes.copy_within(old.start..old.start + kept, new.start);
        bytes[new.start + kept..new.end].fill(0);
        bytes[old.start.max(new.end).min(old.end)..old.end].fill(0);
        if had == 0 && has > 0 {
            self.tree_mut()[0] = self.base.encode(self.earliest);
        }
        let mut below = 0..has;
        for len in levels(self.buckets()).skip(1) {
            for node in 0..len {
                self.tree_mut()[below.end + node] =
                    self.base.encode(self.least_node(below.clone(), node).0);
            }
            below = below.end..below.end + len;
        }
    }

    #[inline]
    fn tree_span(&self, buckets: usize) -> Range<usize> {
        let end = self.groups_at(buckets);
        end - tree_bytes(buckets).next_multiple_of(LINE)..end
    }

    #[inline]
    fn tree_mut(&mut self) -> &mut [[u8; NODE]] {
        let span = self.tree_span(self.buckets());
        bucket::as_bytes_mut(&mut self.lines)[span]
            .as_chunks_mut()
            .0
    }

    /// The earliest stamp among the children of `parent` in a level, and the child that has it.
    fn least_node(&self, level: Range<usize>, parent: usize) -> (Stamp, usize) {
        let nodes = &self.plain(self.tree_span(self.buckets())).as_chunks().0[level];
        least(nodes.len(), parent, |node| self.base.decode(nodes[node]))
    }

    fn least_bucket(&self, parent: usize) -> (Stamp, usize) {
        least(self.buckets(), parent, |it| {
            self.earliest_in(self.first_slot(it))
        })
    }
}

fn least(count: usize, parent: usize, stamp: impl Fn(usize) -> Stamp) -> (Stamp, usize) {
    let children = (parent * FAN_OUT..count).take(FAN_OUT);
    let least = children.map(|child| (stamp(child), child)).min();
    least.expect("a node with children")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::stamp::Base;
    use crate::time::Time;

    #[test]
    fn the_first_bucket_is_the_one_with_the_earliest_stamp_at_any_depth_and_as_the_index_grows() {
        let (mut rng, mut plain) = (fastrand::Rng::with_seed(1), Vec::new());
        let mut index = Index::mapped(5_000, 0, 32);
        // Stamps wrap in the middle of the times below.
        let start = u64::from(u32::MAX) - 500;
        (index.homes, index.base) = (4, Base::at(Time::from_millis(start)));
        for count in [4, 16, 20, 256, 260, 5_000] {
            let before = std::mem::replace(&mut index.homes, count as u32);
            index.move_tree(before as usize);
            plain.resize(count, Stamp::NEVER);
            for _ in 0..2_000 {
                let stamp = index
                    .base
                    .stamp(Time::from_millis(start + rng.u64(..1_000)));
                if rng.bool() {
                    let bucket = rng.usize(..count);
                    index.expect(index.first_slot(bucket), stamp);
                    plain[bucket] = plain[bucket].min(stamp);
                } else {
                    plain[index.earliest_bucket()] = stamp;
                    index.set_earliest(index.earliest_bucket(), stamp);
                }
                let least = *plain.iter().min().unwrap();
                assert_eq!(
                    (index.earliest, plain[index.earliest_bucket()]),
                    (least, least)
                );
            }
        }
    }
}
