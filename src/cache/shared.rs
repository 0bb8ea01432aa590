//! What a cache's handles share, and the three ways in to a segment: peek, read and write.
//!
//! No call holds two segments' locks, and none holds one while the clock or the listener runs.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use parking_lot::Mutex;

use super::shard::{Guarded, Hint, Shard};
use crate::clock::{Clock, Lifetimes};
use crate::error::Flaw;
use crate::listener::{Listener, Outbox};
use crate::plan::{Bookkeeping, Planner, Sizing};
use crate::policy::{AnyOrder, Order, Policy};
use crate::reentry::CacheId;
use crate::segment::{Call, Departures, NeedsClock, Segment};
use crate::store::{Extras, Hash, Hasher, Millis, Record};

/// All that a builder collects.
pub struct Options {
    pub capacity: usize,
    pub policy: Policy,
    pub sizing: Sizing,
    pub lifetimes: Lifetimes,
    pub hasher: Hasher,
    pub clock: Option<crate::clock::Source>,
    pub listener: Option<Listener>,
}

pub struct Shared {
    pub shards: Box<[Shard]>,
    hints: Box<[Hint]>,
    hasher: Hasher,
    extras: Extras,
    /// Whether readers can share a lock.
    shared_reads: bool,
    /// Whether nearly every call needs the time, and so should not try without it first.
    always_timed: bool,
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

/// A key, hashed.
#[derive(Clone, Copy, Default)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: Hash,
}

impl Shared {
    const BOOKKEEPING: Bookkeeping = Bookkeeping {
        // The allowance is for reference counts, the mapping's handle and the default clock.
        once: size_of::<Self>() + 128,
        each_segment: size_of::<Shard>() + size_of::<Hint>(),
    };

    pub fn new(options: Options) -> Result<Self, Flaw> {
        let Options {
            capacity,
            policy,
            lifetimes,
            hasher,
            ..
        } = options;
        policy.validate().map_err(Flaw::Policy)?;
        let needs = AnyOrder::new(policy).needs();
        let planner = Planner::new(capacity, options.sizing, needs, Self::BOOKKEEPING)?;
        let mut plan = planner.plan(capacity)?;

        let (mut shards, mut hints) = (Vec::new(), Vec::new());
        let reserved = shards.try_reserve_exact(planner.segments());
        let reserved = reserved.and_then(|()| hints.try_reserve_exact(planner.segments()));
        reserved.map_err(|_| Flaw::Unmappable {
            capacity,
            cause: io::ErrorKind::OutOfMemory.into(),
        })?;
        for number in 0..planner.segments() {
            let (region, limits) = (plan.next_region(), planner.limits(number));
            let segment = Segment::new(region, policy, hasher, limits, plan.max_entry);
            let hint = Hint::default();
            hint.follow(&segment);
            hints.push(hint);
            shards.push(Shard::new(segment));
        }

        Ok(Self {
            shards: shards.into(),
            hints: hints.into(),
            hasher,
            extras: needs.extras,
            shared_reads: needs.shared_reads && lifetimes.to_idle.is_none(),
            always_timed: needs.timed || lifetimes.any(),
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

    #[inline]
    pub fn segment_of(&self, key: Key) -> usize {
        key.hash.segment(self.shards.len())
    }

    #[inline(always)]
    fn hashed<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let hash = self.hasher.hash(bytes);
        Key { bytes, hash }
    }

    /// Hashes a key, and starts loading its buckets.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.hashed(bytes);
        self.hint(key).get().prefetch_buckets(key.hash);
        key
    }

    /// Like [`key`](Self::key), and also starts loading what the policy knows of it. A read needs
    /// no history, but an insert is apt to follow a miss, and here the wait is free.
    #[inline(always)]
    pub fn key_to_use<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.hashed(bytes);
        self.hint(key).get().prefetch(key.hash, self.extras);
        self.prefetch_notes(key);
        key
    }

    /// Like [`key`](Self::key), and also starts loading the rest of what
    /// [`scout`](Self::scout) reads.
    #[inline(always)]
    pub fn key_to_scout<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.key(bytes);
        self.prefetch_notes(key);
        self.shard(key).prefetch();
        key
    }

    /// Starts loading all that a hit on `key` would touch, unless that would mean waiting for the
    /// lock.
    #[inline(always)]
    pub fn scout(&self, key: Key) {
        let guarded = self.shard(key).lock.try_read();
        // After unlocking, which would otherwise wait for the address to be translated.
        if let Some(record) = guarded.and_then(|guarded| guarded.segment.scout(key.hash)) {
            record.prefetch();
        }
    }

    /// Starts loading the notes that a hit would change.
    #[inline(always)]
    fn prefetch_notes(&self, key: Key) {
        if !self.shared_reads {
            self.hint(key).get().prefetch_notes(key.hash, self.extras);
        }
    }

    /// Like [`key_to_use`](Self::key_to_use), for a key that may be inserted.
    #[inline(always)]
    pub fn key_to_write<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        let key = self.key_to_use(bytes);
        self.shard(key).prefetch_all();
        key
    }

    #[inline]
    fn hint(&self, key: Key) -> &Hint {
        &self.hints[key.hash.segment(self.hints.len())]
    }

    #[inline]
    pub fn shard(&self, key: Key) -> &Shard {
        &self.shards[self.segment_of(key)]
    }

    /// The time to try a call with first: none, unless it is all but sure to be needed.
    #[inline]
    pub fn first_reading(&self) -> Millis {
        if self.always_timed {
            self.clock.now()
        } else {
            Millis::UNREAD
        }
    }

    /// The time to try a call with first, if it sets this time to live.
    #[inline]
    pub fn reading_for(&self, ttl: Option<Duration>) -> Millis {
        match ttl {
            Some(_) => self.clock.now(),
            None => self.first_reading(),
        }
    }

    /// Looks at an entry, and leaves no trace. `look` also gets the time, if the entry is timed.
    #[inline]
    pub fn peek<R>(&self, key: Key, look: impl FnOnce(Record, Millis) -> R) -> Option<R> {
        let mut reading = self.first_reading();
        loop {
            let guarded = self.shard(key).lock.read();
            let now = self.clock.refresh(reading);
            if let Ok(found) = guarded.segment.find(key.hash, key.bytes, now) {
                return found.map(|(_, record)| look(record, now));
            }
            drop(guarded);
            reading = self.clock.now();
        }
    }

    /// Reads an entry as an access: `take` gets its value or `None`, under the lock.
    #[inline(always)]
    pub fn read<R>(&self, key: Key, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        // With the time a constant, all that concerns deadlines compiles out of the common path.
        let untimed = match self.always_timed {
            false => self.try_read(key, Millis::UNREAD, take),
            true => Err(take),
        };
        untimed.unwrap_or_else(|take| self.read_with_time(key, take))
    }

    #[inline(never)]
    fn read_with_time<R>(&self, key: Key, take: impl FnOnce(Option<&[u8]>) -> R) -> R {
        let read = self.try_read(key, self.clock.now(), take);
        read.unwrap_or_else(|_| unreachable!("a read that has the time needs no clock"))
    }

    /// Gives `take` back if it needs the clock.
    #[inline(always)]
    fn try_read<R, F>(&self, key: Key, reading: Millis, take: F) -> Result<R, F>
    where
        F: FnOnce(Option<&[u8]>) -> R,
    {
        if self.shared_reads {
            let Guarded { reads, segment, .. } = &*self.shard(key).lock.read();
            let now = self.clock.refresh(reading);
            let Ok(found) = segment.find(key.hash, key.bytes, now) else {
                return Err(take);
            };
            reads.count_shared(found.is_some());
            return Ok(take(found.map(|(place, record)| {
                segment.shared_hit(place);
                record.value
            })));
        }

        let Guarded { reads, segment, .. } = &mut *self.shard(key).lock.write();
        let now = self.clock.refresh(reading);
        let Ok(found) = segment.find_to_hit(key.hash, key.bytes, now) else {
            return Err(take);
        };
        reads.count(found.is_some());
        let Some((place, _)) = found else {
            return Ok(take(None));
        };
        segment.hit(place, now, now.after_any(self.lifetimes.to_idle));
        Ok(take(Some(segment.store().record(place.at).value)))
    }

    /// Runs `change` under a segment's lock, a second time if it needs the clock, and then tells
    /// the listener what left.
    #[inline(always)]
    pub fn write<R>(
        &self,
        segment: usize,
        reading: Millis,
        change: impl FnMut(&mut Guarded, &mut Call) -> Result<R, NeedsClock>,
    ) -> R {
        let mut outbox = Outbox::reused(self.listener.as_ref());
        let result = self.write_quietly(segment, reading, outbox.departures(), change);
        outbox.deliver();
        outbox.put_back();
        result
    }

    /// Like [`write`](Self::write), but leaves it to the caller to deliver the departures.
    #[inline(always)]
    pub fn write_quietly<R>(
        &self,
        segment: usize,
        mut reading: Millis,
        departures: Option<&mut Departures>,
        mut change: impl FnMut(&mut Guarded, &mut Call) -> Result<R, NeedsClock>,
    ) -> R {
        let mut call = Call {
            now: reading,
            departures,
        };
        loop {
            let mut guarded = self.shards[segment].lock.write();
            call.now = self.clock.refresh(reading);
            if let Ok(result) = change(&mut guarded, &mut call) {
                self.hints[segment].follow(&guarded.segment);
                return result;
            }
            drop(guarded);
            reading = self.clock.now();
        }
    }
}
