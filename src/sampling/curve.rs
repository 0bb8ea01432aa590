//! The hit-ratio curve: the cache's exact counts, and how far other capacities' miniatures differ from its own.

use super::duel::Duel;
use crate::stats;

/// The capacities of the points, as multiples of the cache's.
pub const SCALES: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];

/// The point of the cache's own capacity.
pub const OWN: usize = 2;

/// What a cache of another capacity would have counted, from
/// [`Cache::hit_ratio_curve`](crate::Cache::hit_ratio_curve).
///
/// ```
/// let cache = ringbin::Cache::builder(64 << 20).track_curve(true).build()?;
/// let capacities: Vec<_> = cache.hit_ratio_curve().iter().map(|it| it.capacity >> 20).collect();
/// assert_eq!(capacities, [16, 32, 64, 128, 256]);
/// # Ok::<(), ringbin::BuildError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct CurvePoint {
    /// The capacity in bytes.
    pub capacity: usize,
    /// The reads that would have found their key.
    pub hits: u64,
    /// The reads that would not have found their key.
    pub misses: u64,
}

impl CurvePoint {
    /// The share of reads that would have hit, from 0 to 1. It is 0 before any read.
    ///
    /// ```
    /// let cache = ringbin::Cache::builder(1 << 20).track_curve(true).build()?;
    /// cache.insert("here", "value")?;
    /// cache.get("here");
    /// cache.get("gone");
    /// assert!(cache.hit_ratio_curve().iter().all(|point| point.hit_ratio() == 0.5));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn hit_ratio(&self) -> f64 {
        stats::hit_ratio(self.hits, self.misses)
    }
}

pub struct Curve {
    /// What the default policy would choose at the other capacities.
    pub duels: [Duel; SCALES.len()],
    /// The cache's misses and hits when this began.
    pub before: [u64; 2],
    /// How many more hits each would have had than the cache.
    gains: [f64; SCALES.len()],
    /// As last given, since no count may fall.
    points: [CurvePoint; SCALES.len()],
}

impl Curve {
    pub fn new(capacity: usize) -> Self {
        Self {
            duels: Default::default(),
            before: [0; 2],
            gains: Default::default(),
            points: SCALES.map(|scale| CurvePoint {
                capacity: (capacity as f64 * scale) as usize,
                ..CurvePoint::default()
            }),
        }
    }

    /// Counts so many `lookups`, by which of each capacity's miniatures have `found` the key. The cache's
    /// own have hit a share of `own`.
    pub fn count(
        &mut self,
        found: [[bool; 2]; SCALES.len()],
        own: f64,
        lookups: f64,
        is_read: bool,
    ) {
        for at in (0..SCALES.len()).filter(|&at| at != OWN) {
            self.gains[at] += lookups * f64::from(is_read) * (self.duels[at].hits(found[at]) - own);
            self.duels[at].count(found[at], lookups);
        }
    }

    pub fn points(&mut self, reads: [u64; 2]) -> Vec<CurvePoint> {
        let [misses, hits] = [0, 1].map(|at| reads[at].wrapping_sub(self.before[at]));
        let all = hits.saturating_add(misses);
        for (point, gain) in self.points.iter_mut().zip(self.gains) {
            let estimate = hits.saturating_add_signed(gain.round() as i64);
            point.hits = estimate
                .min(all.saturating_sub(point.misses))
                .max(point.hits);
            point.misses = all.saturating_sub(point.hits).max(point.misses);
        }
        self.points.to_vec()
    }
}
