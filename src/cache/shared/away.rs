//! The medium and large segments, which a cache builds when its first such entry arrives.

use std::collections::TryReserveError;
use std::sync::Arc;

use super::class::{ByClass, Class, SegmentId};
use super::demand::Demand;
use super::lock::Readers;
use super::plan::{Geometry, Planner};
use super::shard::{Hint, Shard};
use crate::policy::{AnyPolicy, Policy};
use crate::segment::{KeyFilter, Segment};
use crate::store::{Hash, Hasher, Mapping};
use crate::sync::Mutex;

/// The demand table has a cell for this many bytes of capacity, and each class's filters have two.
const BYTES_PER_CELL: usize = 4 << 10;

/// Enough to sample well at any capacity, and for the few thousand entries that can be large.
const MOST_CELLS: usize = 4 << 10;
const LEAST_CELLS: usize = 32;

const USUAL_HEADER: f32 = 4.0;

pub struct Away {
    shards: ByClass<Vec<Shard>>,
    filters: ByClass<Vec<Arc<KeyFilter>>>,
    pub hints: ByClass<Vec<Hint>>,
    pub demand: Mutex<Demand>,
    /// See [`Demand::grain`].
    pub grain: f32,
    /// About what an entry takes beyond its size.
    pub entry_overhead: f32,
    /// Its heap, which comes out of the capacity.
    pub overhead: usize,
}

impl Away {
    /// Dormant segments, or `None` if the system has no memory or address space for them.
    pub fn new(
        planner: &Planner,
        geometry: &Geometry,
        policy: Policy,
        hasher: Hasher,
        readers: &Arc<Readers>,
    ) -> Option<Box<Self>> {
        let cells = (geometry.capacity / BYTES_PER_CELL).clamp(LEAST_CELLS, MOST_CELLS);
        let (requirements, has_medium) =
            (planner.requirements(), planner.segments(Class::Medium) > 0);
        let mut away = Box::new(Self {
            shards: ByClass::default(),
            filters: ByClass::default(),
            hints: ByClass::default(),
            demand: Mutex::new(Demand::new(cells, has_medium, requirements.resists_scans).ok()?),
            grain: Demand::grain(cells),
            entry_overhead: requirements.extras.entry_bytes() as f32 + USUAL_HEADER,
            overhead: size_of::<Self>() + cells * Demand::CELL,
        });
        for class in Class::AWAY {
            let (count, regions) = (planner.segments(class), planner.map(geometry, class).ok()?);
            let cells = (2 * cells).div_ceil(count.max(1));
            let build = || -> Result<(), TryReserveError> {
                away.shards[class].try_reserve_exact(count)?;
                away.filters[class].try_reserve_exact(count)?;
                away.hints[class].try_reserve_exact(count)?;
                away.hints[class].resize_with(count, Hint::default);
                for (number, region) in regions.enumerate() {
                    let (filter, policy) =
                        (Arc::new(KeyFilter::new(cells)?), AnyPolicy::new(policy)?);
                    away.filters[class].push(filter.clone());
                    let (page, limits) = (planner.page(), planner.limits(class, number));
                    let segment = Segment::new(region, page, policy, hasher, limits, Some(filter));
                    away.shards[class].push(Shard::new(
                        SegmentId::new(class, number),
                        segment,
                        0,
                        readers,
                    ));
                }
                Ok(())
            };
            build().ok()?;
            let filter =
                size_of::<(Arc<KeyFilter>, [usize; 2], KeyFilter)>() + cells * KeyFilter::CELL;
            away.overhead +=
                count * (size_of::<(Shard, Hint)>() + requirements.heap_bytes + filter);
            away.overhead += Mapping::overhead(count * geometry.reserved[class]);
        }
        Some(away)
    }

    #[inline]
    pub fn shards(&self, class: Class) -> &[Shard] {
        &self.shards[class]
    }

    /// The segments that may hold the key of `hash`, for a caller that has locked its home.
    #[inline]
    pub fn candidates(&self, hash: Hash) -> impl Iterator<Item = &Shard> {
        Class::AWAY.into_iter().filter_map(move |class| {
            let filters = &self.filters[class];
            let number = hash.segment(filters.len().max(1));
            let may_hold = filters.get(number)?.may_hold(hash);
            may_hold.then(|| &self.shards[class][number])
        })
    }

    /// The segments that hold any keys whose home is `number`, in the order of their classes.
    pub fn serving(&self, number: usize) -> impl Iterator<Item = &Shard> {
        let classes = Class::AWAY.into_iter().map(|class| self.shards(class));
        classes.filter_map(move |shards| shards.get(number % shards.len().max(1)))
    }
}
