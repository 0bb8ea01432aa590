//! Telling [`Demand`](super::demand::Demand) what the cache is asked to store, and what it holds.

use super::away::Away;
use super::class::{ByClass, Class};
use super::demand::{Insert, Survey};
use super::state::Shared;
use crate::store::{Hash, Usage};

/// What is given to a class for each byte of its entries, since a segment is never quite full.
const SLACK: f32 = 1.25;

/// The fewest pages that are worth giving a segment, since a few go to waste at its edges.
const LEAST_PAGES: usize = 12;

impl Shared {
    /// The part of the cache that `usage` takes, by whichever of its bounds it takes most of.
    #[inline]
    fn cost(&self, away: &Away, usage: Usage) -> f32 {
        let (limits, memory) = (self.planner.whole_limits(), self.ledger.memory().total());
        let bytes = usage.payload as f32 + away.entry_overhead * usage.entries as f32;
        let cost = bytes / memory as f32;
        match self.planner.shares_limits() {
            true => (cost.max(usage.entries as f32 / limits.entries as f32))
                .max(usage.payload as f32 / limits.payload as f32),
            false => cost,
        }
    }

    /// Takes note of a new key of `size` that was `meant_for` one class and went to `class`.
    #[inline]
    pub(super) fn sample(
        &self,
        away: &Away,
        hash: Hash,
        size: usize,
        meant_for: Class,
        class: Class,
    ) {
        let cost = self.cost(away, Usage::one(size));
        if hash.fraction() * away.grain < cost {
            self.learn(
                away,
                Insert {
                    hash,
                    meant_for,
                    class,
                    cost,
                },
            );
        }
    }

    #[inline(never)]
    fn learn(&self, away: &Away, insert: Insert) {
        let mut demand = away.demand.lock();
        if demand.record(insert) {
            let surveys = ByClass::new(|class| self.survey(away, class, demand.shares[class]));
            demand.review(surveys);
            self.ledger.set_shares(demand.shares, demand.open);
        }
    }

    /// Waits for no lock. Keys spread evenly, so the segments that are free stand for the rest, and
    /// if none is, the class is taken to use its `share`.
    fn survey(&self, away: &Away, class: Class, share: f32) -> Survey {
        let shards = self.shards_of(class);
        let (mut usage, mut seen, mut hits) = (Usage::default(), 0, 0_u64);
        if class == Class::Small {
            hits = self.readers.reads(true);
        }
        for shard in shards {
            hits = hits.wrapping_add(shard.reads.hits());
            if let Some(state) = shard.lock.try_read() {
                usage += state.segment.store().usage();
                seen += 1;
            }
        }
        let scale = shards.len() as f32 / seen.max(1) as f32;
        Survey {
            segments: shards.len(),
            least: (LEAST_PAGES * self.planner.page()) as f32 / self.ledger.memory().total() as f32,
            used: if seen > 0 {
                self.cost(away, usage) * scale * SLACK
            } else {
                share
            },
            entries: if seen > 0 {
                usage.entries as f32 * scale
            } else {
                f32::INFINITY
            },
            hits,
        }
    }
}
