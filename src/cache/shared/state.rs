//! The segments and the settings, and building them.

use std::collections::TryReserveError;
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use super::away::Away;
use super::class::{ByClass, Class, SegmentId};
use super::clock::{Clock, Lifetimes, Source};
use super::ledger::{Ledger, Resource};
use super::listener::Listener;
use super::lock::Readers;
use super::plan::{Bookkeeping, Geometry, Planner, Sizing};
use super::reentry::CacheId;
use super::refresh::Window;
use super::shard::{Hint, Shard};
use super::tally::Tally;
use crate::error::BuildErrorKind;
use crate::policy::{AnyPolicy, Measure, Policy};
use crate::segment::Segment;
use crate::store::{Extras, Hasher};
use crate::sync::Mutex;

/// A thread gets a slot for each this many bytes of capacity, up to so many threads.
const BYTES_PER_READER: usize = if cfg!(any(test, fuzzing)) {
    16 << 10
} else {
    64 << 10
};
const MOST_READERS: usize = 128;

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
    /// The small class: the keys' homes.
    pub shards: Box<[Shard]>,
    pub(super) away: OnceLock<Box<Away>>,
    pub readers: Arc<Readers>,
    pub(super) hints: Box<[Hint]>,
    pub(super) hasher: Hasher,
    pub(super) extras: Extras,
    /// Whether readers can share a lock.
    pub(super) shared_reads: bool,
    /// Whether nearly every call needs the time, and so should not try without it first.
    pub(super) always_timed: bool,
    pub lifetimes: Lifetimes,
    pub refresh: Option<Window>,
    pub clock: Clock,
    pub listener: Option<Listener>,
    pub policy: Policy,
    pub planner: Planner,
    pub capacity: AtomicUsize,
    /// The size of the largest entry that is meant for each class. It holds while any home is
    /// locked.
    pub(super) max_entry: ByClass<AtomicUsize>,
    /// An entry below this size concerns only its home. Zero once segments share anything.
    pub(super) direct_below: AtomicUsize,
    /// What [`Away`] would be built for. No other lock is taken under this one.
    pub(super) geometry: Mutex<Geometry>,
    pub(super) ledger: Ledger,
    /// Held throughout a resize, and taken before any segment's lock.
    pub(super) resizing: Mutex<()>,
    /// The segment that `evict_one` tries next.
    pub hand: AtomicUsize,
    pub tally: Tally,
}

impl Shared {
    const BOOKKEEPING: Bookkeeping = Bookkeeping {
        // The allowance is for reference counts and the default clock.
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
        let shared_reads = requirements.shared_reads && lifetimes.to_idle.is_none();
        let slots = if shared_reads {
            (capacity / BYTES_PER_READER).min(MOST_READERS)
        } else {
            0
        };
        let readers = Arc::new(Readers::new(slots).map_err(out_of_memory)?);
        let once = Self::BOOKKEEPING.once + slots * Readers::SLOT;
        let bookkeeping = Bookkeeping {
            once,
            ..Self::BOOKKEEPING
        };
        let planner = Planner::new(capacity, options.sizing, requirements, bookkeeping)?;
        let geometry = planner.geometry(capacity)?;
        let (count, regions) = (
            planner.segments(Class::Small),
            planner.map(&geometry, Class::Small)?,
        );

        let (mut shards, mut hints) = (Vec::new(), Vec::new());
        let reserved = shards.try_reserve_exact(count);
        let reserved = reserved.and_then(|()| hints.try_reserve_exact(count));
        reserved.map_err(out_of_memory)?;
        let ledger = Ledger::default();
        for (number, region) in regions.enumerate() {
            let (len, limits) = (region.len(), planner.limits(Class::Small, number));
            let segment = Segment::new(region, planner.page(), new_policy()?, hasher, limits, None);
            let hint = Hint::default();
            hint.follow(&segment);
            hints.push(hint);
            shards.push(Shard::new(
                SegmentId::new(Class::Small, number),
                segment,
                len,
                &readers,
            ));
        }

        let memory = count * geometry.reserved[Class::Small];
        ledger.memory().set_total(memory);
        ledger.memory().record(Class::Small, 0, memory);
        // Until a segment is asked, all of it is taken to be spare.
        ledger.record_spare(Class::Small, 0, memory);
        ledger.set_shares(
            ByClass([1.0, 0.0, 0.0]),
            ByClass([true, planner.segments(Class::Medium) > 0, true]),
        );
        for measure in Measure::BOTH {
            let limit = measure.of(planner.whole_limits());
            ledger.account(Resource::Limit(measure)).set_total(limit);
        }

        let shared = Self {
            shards: shards.into(),
            away: OnceLock::new(),
            readers,
            hints: hints.into(),
            hasher,
            extras: requirements.extras,
            shared_reads,
            always_timed: requirements.timed || lifetimes.any(),
            lifetimes,
            refresh: options.refresh,
            clock: Clock::new(options.clock),
            listener: options.listener,
            policy,
            planner,
            capacity: capacity.into(),
            max_entry: ByClass::default(),
            direct_below: AtomicUsize::new(0),
            geometry: Mutex::new(geometry),
            ledger,
            resizing: Mutex::new(()),
            hand: AtomicUsize::new(0),
            tally: Tally::default(),
        };
        shared.accept_sizes(&geometry);
        Ok(shared)
    }

    /// Takes entries of the sizes that `geometry` does. Hold the lock of `self.geometry`.
    pub(super) fn accept_sizes(&self, geometry: &Geometry) {
        for class in Class::ALL {
            self.max_entry[class].store(geometry.max_entry[class], Relaxed);
        }
        let is_shared = self.away.get().is_some() || self.planner.shares_limits();
        let below = if is_shared {
            0
        } else {
            geometry.max_entry[Class::Small] + 1
        };
        self.direct_below.store(below, Relaxed);
    }

    pub fn max_entry(&self) -> usize {
        self.max_entry[Class::Large].load(Relaxed)
    }

    /// Builds the medium and large segments, if nobody has. Where the system refuses, the cache
    /// goes on without, and takes only what fits at home.
    #[cold]
    pub(super) fn build_away(&self) {
        let mut geometry = self.geometry.lock();
        if self.away.get().is_some() {
            return;
        }
        match Away::new(
            &self.planner,
            &geometry,
            self.policy,
            self.hasher,
            &self.readers,
        ) {
            Some(away) => {
                self.ledger.memory().set_aside(away.overhead);
                // First, so that whoever finds the new segments sees it too.
                self.direct_below.store(0, Relaxed);
                self.away.get_or_init(|| away);
            }
            None => {
                *geometry = geometry.without_classes();
                let max = geometry.max_at_home.min(self.max_entry());
                self.max_entry
                    .0
                    .iter()
                    .for_each(|it| it.store(max, Relaxed));
            }
        }
    }

    /// The shards of a class. The larger classes have none until they are built.
    #[inline]
    pub(super) fn shards_of(&self, class: Class) -> &[Shard] {
        match class {
            Class::Small => &self.shards,
            _ => self.away.get().map_or(&[], |away| away.shards(class)),
        }
    }

    #[inline]
    pub(super) fn hints_of(&self, class: Class) -> &[Hint] {
        match class {
            Class::Small => &self.hints,
            _ => self.away.get().map_or(&[], |away| &away.hints[class]),
        }
    }

    pub fn all_shards(&self) -> impl Iterator<Item = &Shard> + Clone {
        Class::ALL
            .into_iter()
            .flat_map(|class| self.shards_of(class))
    }

    /// The segments beside home `number` that may hold its keys.
    pub fn serving(&self, number: usize) -> impl Iterator<Item = &Shard> {
        self.away
            .get()
            .into_iter()
            .flat_map(move |away| away.serving(number))
    }

    #[inline]
    pub fn id(&self) -> CacheId {
        CacheId::of(self)
    }
}
