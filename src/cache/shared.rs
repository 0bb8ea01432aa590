//! What a cache's handles share. It only puts the parts together.

use std::sync::Arc;

use crate::error::BuildError;
use crate::memory::Heap;
use crate::policy::{Admission, AnyPolicy, Policy};
use crate::room::{Overhead, Planner, Room, SizeOptions};
use crate::segment::Segment;
use crate::shard::{Census, Shards};
use crate::store::{Hasher, LINE};
use crate::time::{Lifetimes, Source};
use crate::write::Listener;

/// All that a builder collects.
pub struct Options {
    pub capacity: usize,
    pub policy: Policy,
    pub sizes: SizeOptions,
    pub lifetimes: Lifetimes,
    pub hasher: Hasher,
    pub clock: Option<Source>,
    pub listener: Option<Listener>,
}

pub struct Shared {
    pub shards: Shards,
    pub room: Room,
    pub listener: Option<Listener>,
    #[cfg(feature = "serde")]
    pub has_bare_keys: std::sync::atomic::AtomicBool,
}

impl Shared {
    pub fn new(options: Options) -> Result<Self, BuildError> {
        let (capacity, policy, hasher) = (options.capacity, options.policy, options.hasher);
        policy.validate().or_else(BuildError::refuse)?;
        let no_memory = |error| BuildError::unmappable(capacity, error);
        let sample = AnyPolicy::new(policy, &Arc::default()).map_err(no_memory)?;
        let requirements = sample.requirements();
        let (lifetimes, clock) = (options.lifetimes, options.clock);
        let mut shards =
            Shards::new(capacity, requirements, hasher, lifetimes, clock).map_err(no_memory)?;

        let overhead = Overhead {
            // The two lines are for reference counts.
            once: size_of::<Self>()
                + size_of::<Admission>()
                + 2 * LINE
                + shards.reader_bytes()
                + Heap::BYTES,
            each_segment: Shards::EACH + Census::EACH,
        };
        let planner = Planner::new(capacity, options.sizes, (policy, requirements), overhead)?;
        let (plan, inline) = (planner.plan(capacity)?, options.sizes.largest_inline);
        let admission = Arc::clone(&shards.admission);
        let segments = planner.map(&plan)?.enumerate().map(|(number, region)| {
            let (policy, limits) = (
                AnyPolicy::new(policy, &admission)?,
                planner.limits_of(number),
            );
            let layout = planner.layout(region.len());
            Ok(Segment::new(
                (region, layout),
                policy,
                hasher,
                limits,
                inline,
            ))
        });
        shards.fill(segments).map_err(no_memory)?;
        shards.set_sampler(planner.sampler(&plan)?);

        Ok(Self {
            shards,
            room: Room::new(planner, plan).map_err(no_memory)?,
            listener: options.listener,
            #[cfg(feature = "serde")]
            has_bare_keys: false.into(),
        })
    }
}
