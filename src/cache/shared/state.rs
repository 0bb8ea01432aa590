//! The segments and the settings, and building them.

use std::collections::TryReserveError;
use std::io;
use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;

use super::clock::{Clock, Lifetimes, Source};
use super::listener::Listener;
use super::plan::{Bookkeeping, Planner, Sizing};
use super::reentry::CacheId;
use super::shard::{Hint, Shard};
use crate::error::BuildErrorKind;
use crate::policy::{AnyPolicy, Policy};
use crate::segment::Segment;
use crate::store::{Extras, Hasher};

/// All that a builder collects.
pub struct Options {
    pub capacity: usize,
    pub policy: Policy,
    pub sizing: Sizing,
    pub lifetimes: Lifetimes,
    pub hasher: Hasher,
    pub clock: Option<Source>,
    pub listener: Option<Listener>,
}

pub struct Shared {
    pub shards: Box<[Shard]>,
    pub(super) hints: Box<[Hint]>,
    pub(super) hasher: Hasher,
    pub(super) extras: Extras,
    /// Whether readers can share a lock.
    pub(super) shared_reads: bool,
    /// Whether nearly every call needs the time, and so should not try without it first.
    pub(super) always_timed: bool,
    pub lifetimes: Lifetimes,
    pub clock: Clock,
    pub listener: Option<Listener>,
    pub policy: Policy,
    pub planner: Planner,
    pub capacity: AtomicUsize,
    pub max_entry: AtomicUsize,
    /// Held throughout a resize, and taken before any segment's lock.
    pub resizing: Mutex<()>,
    /// The segment that `evict_one` tries next.
    pub hand: AtomicUsize,
}

impl Shared {
    const BOOKKEEPING: Bookkeeping = Bookkeeping {
        // The allowance is for reference counts, the mapping's handle and the default clock.
        once: size_of::<Self>() + 128,
        each_segment: size_of::<Shard>() + size_of::<Hint>(),
    };

    pub fn new(options: Options) -> Result<Self, BuildErrorKind> {
        let Options {
            capacity,
            policy,
            lifetimes,
            hasher,
            ..
        } = options;
        policy.validate().map_err(BuildErrorKind::Policy)?;
        let out_of_memory = |_: TryReserveError| BuildErrorKind::Unmappable {
            capacity,
            cause: io::ErrorKind::OutOfMemory.into(),
        };
        let new_policy = || AnyPolicy::new(policy).map_err(out_of_memory);
        let requirements = new_policy()?.requirements();
        let planner = Planner::new(capacity, options.sizing, requirements, Self::BOOKKEEPING)?;
        let mut plan = planner.plan(capacity)?;

        let (mut shards, mut hints) = (Vec::new(), Vec::new());
        let reserved = shards.try_reserve_exact(planner.segments());
        let reserved = reserved.and_then(|()| hints.try_reserve_exact(planner.segments()));
        reserved.map_err(out_of_memory)?;
        for number in 0..planner.segments() {
            let (region, limits) = (plan.next_region(), planner.limits(number));
            let segment = Segment::new(region, new_policy()?, hasher, limits, plan.max_entry);
            let hint = Hint::default();
            hint.follow(&segment);
            hints.push(hint);
            shards.push(Shard::new(segment));
        }

        Ok(Self {
            shards: shards.into(),
            hints: hints.into(),
            hasher,
            extras: requirements.extras,
            shared_reads: requirements.shared_reads && lifetimes.to_idle.is_none(),
            always_timed: requirements.timed || lifetimes.any(),
            lifetimes,
            clock: Clock::new(options.clock),
            listener: options.listener,
            policy,
            planner,
            capacity: capacity.into(),
            max_entry: plan.max_entry.into(),
            resizing: Mutex::new(()),
            hand: AtomicUsize::new(0),
        })
    }

    #[inline]
    pub fn id(&self) -> CacheId {
        CacheId::of(self)
    }
}
