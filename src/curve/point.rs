//! What the curve says of one capacity.

use crate::stats;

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
