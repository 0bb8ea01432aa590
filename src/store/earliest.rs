//! Which bucket has the entry that expires first.
//!
//! Each bucket keeps a stamp that none of its entries expires before. A tree over the buckets keeps
//! the earliest of each sixteen, and of each sixteen of those, in a quarter of a byte for a bucket.
//! Removing an entry or putting its deadline off changes nothing here, so a stamp may be stale
//! until its bucket is next looked into.

use super::bucket::Bucket;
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

/// A view of the buckets' stamps and the tree.
pub struct Earliest<'a> {
    pub buckets: &'a mut [Bucket],
    pub tree: &'a mut [[u8; NODE]],
    pub root: &'a mut Stamp,
}

impl Earliest<'_> {
    /// Takes note of an entry in `bucket` that expires at `stamp`.
    pub fn lower(&mut self, bucket: usize, stamp: Stamp) {
        let lower = |node: &mut [u8; NODE]| *node = Stamp::from_bytes(*node).min(stamp).to_bytes();
        lower(&mut self.buckets[bucket].earliest);
        let (mut start, mut node) = (0, bucket);
        for len in levels(self.buckets.len()) {
            node /= FAN_OUT;
            lower(&mut self.tree[start + node]);
            start += len;
        }
        *self.root = stamp.min(*self.root);
    }

    /// The bucket with the earliest stamp.
    pub fn first(&self) -> usize {
        let (mut spans, mut start) = ([const { 0..0 }; MAX_LEVELS], 0);
        for (span, len) in spans.iter_mut().zip(levels(self.buckets.len())) {
            *span = start..start + len;
            start += len;
        }
        let spans = spans.into_iter().rev().filter(|span| !span.is_empty());
        let group = spans.fold(0, |group, span| {
            least(&self.tree[span], group, |node| *node).1
        });
        least(self.buckets, group, |bucket| bucket.earliest).1
    }

    /// Gives a bucket its true stamp.
    pub fn set(&mut self, bucket: usize, stamp: Stamp) {
        self.buckets[bucket].earliest = stamp.to_bytes();
        let (mut start, mut node) = (0, bucket / FAN_OUT);
        let mut stamp = least(self.buckets, node, |bucket| bucket.earliest).0;
        for len in levels(self.buckets.len()) {
            let level = &mut self.tree[start..start + len];
            level[node] = stamp.to_bytes();
            node /= FAN_OUT;
            stamp = least(level, node, |node| *node).0;
            start += len;
        }
        *self.root = stamp;
    }
}

/// The earliest stamp among the children of node `group`, and the position of the child with it.
fn least<T>(level: &[T], group: usize, stamp: impl Fn(&T) -> [u8; NODE]) -> (Stamp, usize) {
    let children = level.iter().enumerate().skip(group * FAN_OUT).take(FAN_OUT);
    let stamps = children.map(|(at, child)| (Stamp::from_bytes(stamp(child)), at));
    stamps.min().expect("a node with children")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::{Pages, Region};
    use crate::store::LINE;
    use crate::store::stamp::Base;
    use crate::time::Time;

    #[test]
    fn the_first_bucket_is_the_one_with_the_earliest_stamp_at_any_depth() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [4, 16, 18, 256, 258, 5_000] {
            let mut buckets = Region::map(count * LINE, Pages::Small).unwrap().cast();
            let (mut tree, mut root) = (vec![[0; NODE]; tree_bytes(count) / NODE], Stamp::NEVER);
            let mut earliest = Earliest {
                buckets: &mut buckets,
                tree: &mut tree,
                root: &mut root,
            };
            let mut plain = vec![Stamp::NEVER; count];
            for _ in 0..2_000 {
                let stamp = Base::default().stamp(Time::from_millis(rng.u64(..1_000)));
                if rng.bool() {
                    let bucket = rng.usize(..count);
                    earliest.lower(bucket, stamp);
                    plain[bucket] = plain[bucket].min(stamp);
                } else {
                    plain[earliest.first()] = stamp;
                    earliest.set(earliest.first(), stamp);
                }
                let least = *plain.iter().min().unwrap();
                assert_eq!((*earliest.root, plain[earliest.first()]), (least, least));
            }
        }
    }
}
