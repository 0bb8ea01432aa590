//! What a cache's handles share. It only puts the parts together.

use std::sync::atomic::AtomicUsize;

use crate::error::BuildError;
use crate::flight::Window;
use crate::memory::Heap;
use crate::policy::{AnyPolicy, Policy};
use crate::room::{Ledger, Overhead, Planner, Sizing};
use crate::segment::Segment;
use crate::shard::{Census, Listener, Shards, Tally};
use crate::store::{Hasher, LINE};
use crate::sync::CacheId;
use crate::time::{Clock, Lifetimes, Source};

/// All that a builder collects.
pub struct Options {
    pub capacity: usize,
    pub policy: Policy,
    pub sizing: Sizing,
    pub lifetimes: Lifetimes,
    pub refresh: Option<Window>,
    pub hasher: Hasher,
    pub clock: Option<Source>,
    pub listener: Option<Listener>,
}

pub struct Shared {
    pub shards: Shards,
    pub ledger: Ledger,
    pub clock: Clock,
    pub lifetimes: Lifetimes,
    pub refresh: Option<Window>,
    pub listener: Option<Listener>,
    pub policy: Policy,
    /// The segment that `evict_one` tries next.
    pub hand: AtomicUsize,
    pub tally: Tally,
}

impl Shared {
    pub fn new(options: Options) -> Result<Self, BuildError> {
        let Options {
            capacity,
            policy,
            sizing,
            lifetimes,
            hasher,
            ..
        } = options;
        policy.validate().or_else(BuildError::refuse)?;
        let out_of_memory = |error| BuildError::unmappable(capacity, error);
        let requirements = AnyPolicy::new(policy)
            .map_err(out_of_memory)?
            .requirements();
        let mut shards = Shards::new(capacity, requirements, hasher, lifetimes.to_idle)
            .map_err(out_of_memory)?;

        let overhead = Overhead {
            // The two lines are for reference counts.
            once: size_of::<Self>() + 2 * LINE + shards.readers.bytes() + Heap::BYTES,
            each_segment: Shards::EACH + Census::EACH,
        };
        let planner = Planner::new(capacity, sizing, requirements, overhead)?;
        let plan = planner.plan(capacity)?;
        let segments = planner.map(&plan)?.enumerate().map(|(number, region)| {
            let (policy, limits) = (AnyPolicy::new(policy)?, planner.limits_of(number));
            Ok(Segment::new(
                region,
                policy,
                hasher,
                limits,
                sizing.largest_inline,
            ))
        });
        shards.fill(segments).map_err(out_of_memory)?;

        Ok(Self {
            shards,
            ledger: Ledger::new(planner, plan).map_err(out_of_memory)?,
            clock: Clock::new(options.clock, requirements.timed || lifetimes.any()),
            lifetimes,
            refresh: options.refresh,
            listener: options.listener,
            policy,
            hand: AtomicUsize::new(0),
            tally: Tally::default(),
        })
    }

    #[inline]
    pub fn id(&self) -> CacheId {
        CacheId::of(self)
    }
}
