//! A cache as the documentation describes it: a map, with a deadline and a rank for each entry.
//!
//! It cannot foresee when memory runs short, nor the victims of an inexact policy. So it is told
//! what the listener heard during each call, and accepts only the removals that it can justify.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::life::{Due, Life, after};
use super::load::Landing;
use super::op::{Answer, Op, retains};
use super::setup::{Notice, Setup};
use crate::store::{self, Index, Layout, NewRecord, Usage};
use crate::time::{Expiry, Refresh, Time};
use crate::{Cache, Entry, InsertError, Policy, RemovalCause, Stats, Update};

/// The slots of two buckets. Fewer keys than this always fit, however they collide.
const NEIGHBOURHOOD: usize = 2 * store::LANES;

/// Milliseconds ahead from which a deadline may take eight bytes.
const FAR: u128 = 1 << 31;

#[derive(Debug)]
struct Held {
    value: Bytes,
    segment: usize,
    life: Life,
    /// Whether the cache has found it worth the long form of a deadline.
    is_far: bool,
    is_large: bool,
    /// Uses, where the policy counts them, then the turn of the last use that it heeds.
    rank: (u8, u64),
}

impl Held {
    fn is_live(&self, now: u128) -> bool {
        self.life.lasts_at(now)
    }

    fn record_len(&self, key: &[u8]) -> usize {
        let time = |time: Option<_>| time.map_or(Time::NEVER, |_| Time::START);
        let (deadline, idle) = (time(self.life.deadline), time(self.life.idle));
        let (expiry, is_far) = (Expiry { deadline, idle }, self.is_far);
        let life = store::Life {
            expiry,
            is_far,
            refresh: match self.life.refresh {
                Due::InWindow => Refresh::DEFAULT,
                _ => Refresh::NEVER,
            },
        };
        NewRecord::new(key, &self.value, life).len()
    }
}

/// What a call may evict.
#[derive(Clone, Copy)]
enum Licence<'a> {
    Nothing,
    /// Others than this key, for want of memory or of a limit, which was reached if the flag is
    /// set.
    MakeRoom(&'a Bytes, bool),
    /// Entries that have become too large, and others for want of memory.
    Shrink,
    /// Any segment's next victim.
    Asked,
}

pub struct Reference {
    setup: Setup,
    held: BTreeMap<Bytes, Held>,
    pub stats: Stats,
    turn: u64,
    /// The latest that the clock has ever shown, in milliseconds.
    pub now: u128,
    /// The notices of the present call that are yet to be accounted for.
    heard: Vec<Notice>,
    /// The real cache's own figures, after the present call.
    max_entry: usize,
    layouts: Vec<Layout>,
    /// The least size that goes to the heap now, and whether any entry ever has.
    least_large: usize,
    has_used_heap: bool,
    /// Overwrites of a small value by a large, and evictions in another segment than the write.
    pub moves_to_heap: usize,
    pub evictions_for_others: usize,
    /// Evictions that had nothing but promise 5 to justify them.
    pub crowded_out: usize,
}

impl Reference {
    pub fn new(setup: Setup, cache: &Cache) -> Self {
        Self {
            setup,
            held: BTreeMap::new(),
            stats: Stats::default(),
            turn: 0,
            now: 0,
            heard: Vec::new(),
            max_entry: cache.max_entry_size(),
            layouts: cache.layouts(),
            least_large: usize::MAX,
            has_used_heap: false,
            moves_to_heap: 0,
            evictions_for_others: 0,
            crowded_out: 0,
        }
    }

    pub fn see_time(&mut self, millis: u64) {
        self.now = self.now.max(millis.into());
    }

    pub fn life(&self, key: &[u8]) -> Life {
        self.held[key].life
    }

    /// Panics unless `heard` is right for the end of a load of `key`.
    pub fn follow_landing(
        &mut self,
        key: &Bytes,
        landing: &Landing,
        heard: Vec<Notice>,
        cache: &Cache,
    ) {
        self.begin(heard, cache);
        match landing {
            Landing::Stores(value, ttl, age) => self
                .write(
                    key,
                    value,
                    self.life_for(*ttl).refreshed_after(self.now, *age),
                )
                .unwrap(),
            Landing::Removes => _ = self.remove(key),
            // It learns that it is cancelled only after it has made room in the heap.
            Landing::Cancelled(len)
                if (self.least_large..=self.max_entry).contains(&(key.len() + len)) =>
            {
                self.has_used_heap = true;
                if self.heard.iter().any(|notice| notice.key == key) {
                    self.expect_departure(key, RemovalCause::Evicted);
                }
                self.settle(Licence::MakeRoom(key, false));
            }
            Landing::Cancelled(_) | Landing::Nothing => self.settle(Licence::Nothing),
        }
        assert_eq!(self.heard, [], "notices that the load does not explain");
        self.compare(cache);
    }

    fn begin(&mut self, heard: Vec<Notice>, cache: &Cache) {
        self.heard = heard;
        (self.max_entry, self.layouts) = (cache.max_entry_size(), cache.layouts());
        let least_large = self.setup.largest_inline.map(|size| size + 1);
        self.least_large = least_large
            .filter(|&size| cache.is_large(size))
            .unwrap_or(usize::MAX);
    }

    /// Panics unless `answer` and `heard` are right for `op`, which `cache` has just performed.
    pub fn follow(&mut self, op: &Op, answer: &Answer, heard: Vec<Notice>, cache: &Cache) {
        self.begin(heard, cache);
        let expected = self.perform(op, cache);
        match (answer, expected) {
            (Answer::Entries(entries), Answer::Entries(expected)) if matches!(op, Op::Iter) => {
                // A segment's keys come together, in its order.
                let mut entries = entries.clone();
                assert!(entries.is_sorted_by_key(|entry| self.setup.segment_of(&entry.key)));
                if !self.is_exact() {
                    entries.sort_by_key(|it| (self.setup.segment_of(&it.key), it.key.clone()));
                }
                assert_eq!(entries, expected);
            }
            (answer, expected) => assert_eq!(*answer, expected),
        }
        assert_eq!(self.heard, [], "notices that the call does not explain");
        self.compare(cache);
    }

    fn perform(&mut self, op: &Op, cache: &Cache) -> Answer {
        match op {
            Op::Insert(key, value, ttl) | Op::InsertBuf(key, value, ttl) => {
                let result = self.write(key, value, self.life_for(*ttl));
                Answer::Stored(result.inspect_err(|_| _ = self.remove(key)))
            }
            Op::Update(key, update) => Answer::Updated(self.value(key), self.update(key, update)),
            Op::Take(key) => Answer::Value((self.value(key), self.remove(key)).0),
            Op::GetEntry(key) => {
                self.read(key);
                Answer::Entries(
                    self.entries()
                        .into_iter()
                        .filter(|it| it.key == key)
                        .collect(),
                )
            }
            Op::Keys => Answer::Nothing,
            Op::RemoveKeys(modulus) => {
                let before = self.stats.removals;
                self.retain(|key, _| retains(*modulus, key, &[]));
                Answer::Count((self.stats.removals - before) as usize)
            }
            Op::Remove(key) => Answer::Flag(self.remove(key)),
            Op::Get(key) | Op::GetInto(key) => Answer::Value(self.read(key)),
            Op::Peek(key) => Answer::Value(self.value(key)),
            Op::Contains(key) => Answer::Flag(self.live(key).is_some()),
            Op::Ttl(key) => Answer::Ttl(self.live(key).map(|held| held.life.ttl(self.now))),
            Op::SetTtl(key, ttl) => Answer::Flag(self.set_ttl(key, *ttl)),
            Op::EvictOne => Answer::Entries(self.evict_one()),
            Op::Iter => Answer::Entries(self.entries()),
            Op::Retain(modulus) => {
                self.retain(|key, value| retains(*modulus, key, value));
                Answer::Nothing
            }
            Op::Clear => {
                self.retain(|_, _| false);
                Answer::Nothing
            }
            Op::Purge => Answer::Count(self.retain(|_, _| true)),
            Op::Resize(capacity) => {
                let resized = cache.capacity() == *capacity;
                if resized {
                    self.settle(Licence::Shrink);
                }
                Answer::Flag(resized)
            }
            Op::Restore(key, value, ttl) => {
                let mut life = self.life_for(None);
                life.set_deadline(self.after(ttl.or(self.setup.to_live)));
                let is_wanted = self.live(key).is_none() && life.lasts_at(self.now);
                let fits = key.len() + value.len() <= self.max_entry;
                Answer::Flag(is_wanted && fits && self.write(key, value, life).is_ok())
            }
        }
    }

    fn is_exact(&self) -> bool {
        matches!(self.setup.policy, Policy::Fifo | Policy::Lru | Policy::Lfu)
    }

    fn after(&self, span: Option<Duration>) -> Option<u128> {
        after(self.now, span)
    }

    fn life_for(&self, ttl: Option<Duration>) -> Life {
        self.setup.life(self.now, ttl)
    }

    fn live(&self, key: &[u8]) -> Option<&Held> {
        self.held.get(key).filter(|held| held.is_live(self.now))
    }

    fn value(&self, key: &[u8]) -> Option<Bytes> {
        self.live(key).map(|held| held.value.clone())
    }

    /// The live entries by segment, then in eviction order if that is exact, and else by
    /// key.
    fn entries(&self) -> Vec<Entry> {
        let mut live: Vec<_> = self.held.iter().collect();
        live.retain(|(_, held)| held.is_live(self.now));
        live.sort_by_key(|(_, held)| (held.segment, self.is_exact().then_some(held.rank)));
        let entry = |(key, held): (&Bytes, &Held)| Entry {
            key: key.clone(),
            value: held.value.clone(),
            ttl: held.life.ttl(self.now),
        };
        live.into_iter().map(entry).collect()
    }

    /// The rank of `key` once it has been used again.
    fn next_rank(&mut self, key: &[u8]) -> (u8, u64) {
        self.turn += 1;
        let uses = self.live(key).map_or(0, |held| held.rank.0);
        let counts = self.setup.policy == Policy::Lfu;
        (uses.saturating_add(counts.into()), self.turn)
    }

    fn read(&mut self, key: &[u8]) -> Option<Bytes> {
        let Some(value) = self.value(key) else {
            self.stats.misses += 1;
            return None;
        };
        self.stats.hits += 1;
        let (rank, idle) = (self.next_rank(key), self.after(self.setup.to_idle));
        let held = self.held.get_mut(key)?;
        held.life.idle = idle;
        if self.setup.policy != Policy::Fifo {
            held.rank = rank;
        }
        Some(value)
    }

    fn write(&mut self, key: &Bytes, value: &Bytes, life: Life) -> Result<(), InsertError> {
        let (size, max) = (key.len() + value.len(), self.max_entry);
        if size > max {
            self.stats.rejections += 1;
            return Err(InsertError::TooLarge { size, max });
        }
        let segment = self.setup.segment_of(key);
        if size >= self.least_large {
            let is_small = |old: &Held| key.len() + old.value.len() < self.least_large;
            self.moves_to_heap += usize::from(self.live(key).is_some_and(is_small));
            self.has_used_heap = true;
        }
        let held = Held {
            value: value.clone(),
            segment,
            life,
            is_far: life.deadline.is_some_and(|due| due > self.now + FAR),
            is_large: size >= self.least_large,
            rank: self.next_rank(key),
        };
        self.stats.inserts += u64::from(self.live(key).is_none());
        self.expect_departure(key, RemovalCause::Replaced);
        self.held.insert(key.clone(), held);

        let (usage, most) = (self.usage(None), self.limits());
        // The expired may go first, and then it is only these that pass a limit or not.
        let live = self.held.iter().filter(|(_, held)| held.is_live(self.now));
        let live = total(live);
        let victims = self
            .heard
            .iter()
            .filter(|notice| notice.cause == RemovalCause::Evicted);
        let victims: Vec<_> = victims
            .filter_map(|notice| Some(self.held.get(&notice.key)?.segment))
            .collect();
        let paid_for_itself =
            !victims.is_empty() && victims.iter().all(|&victim| victim == segment);
        self.settle(Licence::MakeRoom(key, exceeds(usage, self.reached())));
        assert!(!exceeds(self.usage(None), most), "a limit was passed");

        // Until there are large entries, a segment that passes its share of a limit evicts to its floor.
        let (own, count) = (self.usage(Some(segment)), self.setup.segments);
        let floor = |used, most: usize| match used > most {
            true => most.div_ceil(count) * self.setup.evict_to / 100,
            false => most,
        };
        let floor = Usage {
            entries: floor(live.entries, most.entries),
            payload: floor(live.payload, most.payload),
        };
        if count == 1 || (self.setup.evict_to < 100 && !self.has_used_heap && paid_for_itself) {
            assert!(
                own.entries <= 1 || !exceeds(own, floor),
                "{own:?} is above {floor:?}"
            );
        }
        Ok(())
    }

    fn update(&mut self, key: &Bytes, update: &Update) -> Result<(), InsertError> {
        match update {
            Update::Keep => Ok(()),
            Update::Remove => Ok(_ = self.remove(key)),
            Update::Set(value) => {
                let kept = self.live(key).map(|held| held.life);
                self.write(key, value, self.life_for(None).inheriting(kept))
            }
            Update::SetWithTtl(value, ttl) => self.write(key, value, self.life_for(Some(*ttl))),
        }
    }

    fn remove(&mut self, key: &Bytes) -> bool {
        let present = self.live(key).is_some();
        self.expect_departure(key, RemovalCause::Removed);
        self.settle(Licence::Nothing);
        present
    }

    fn set_ttl(&mut self, key: &Bytes, ttl: Option<Duration>) -> bool {
        let (present, deadline) = (self.live(key).is_some(), self.after(ttl));
        if let Some(held) = self.held.get_mut(key).filter(|_| present) {
            held.life.set_deadline(deadline);
            held.is_far = deadline.is_some_and(|due| held.is_far || due > self.now + FAR);
            self.settle(Licence::MakeRoom(key, false));
        }
        self.settle(Licence::Nothing);
        present
    }

    fn evict_one(&mut self) -> Vec<Entry> {
        let mut victims = self.entries();
        let wanted = victims.len().min(1);
        self.settle(Licence::Asked);
        victims.retain(|entry| !self.held.contains_key(&entry.key));
        assert_eq!(victims.len(), wanted);
        victims
    }

    /// Gives the number of entries that go, the expired among them.
    fn retain(&mut self, keep: impl Fn(&[u8], &[u8]) -> bool) -> usize {
        let mut going: Vec<_> = self.held.keys().cloned().collect();
        going.retain(|key| !self.live(key).is_some_and(|held| keep(key, &held.value)));
        for key in &going {
            self.expect_departure(key, RemovalCause::Removed);
        }
        going.len()
    }

    /// Takes `key` out if it is held, and insists that the listener has heard so.
    fn expect_departure(&mut self, key: &Bytes, cause: RemovalCause) {
        if self.held.contains_key(key) {
            let position = self.heard.iter().position(|notice| notice.key == key);
            let notice = self.heard.remove(position.expect("a notice"));
            self.depart(&notice, cause);
        }
    }

    /// Takes an entry out, for `cause` unless it has expired.
    fn depart(&mut self, notice: &Notice, cause: RemovalCause) {
        let held = self.held.remove(&notice.key);
        let held = held.unwrap_or_else(|| panic!("{notice:?} is of an absent key"));
        let (cause, count) = match cause {
            _ if !held.is_live(self.now) => (RemovalCause::Expired, &mut self.stats.expirations),
            RemovalCause::Replaced => (cause, &mut self.stats.replacements),
            RemovalCause::Removed => (cause, &mut self.stats.removals),
            _ => (cause, &mut self.stats.evictions),
        };
        *count += 1;
        assert_eq!((&notice.value, notice.cause), (&held.value, cause));
    }

    /// Accounts for the remaining notices. Any write may reclaim an entry that has expired.
    fn settle(&mut self, licence: Licence) {
        // Making way for a large entry may take many small ones, so it counts after it has gone.
        let largest = self
            .held
            .iter()
            .map(|(key, held)| key.len() + held.value.len());
        let modest = largest.max().unwrap_or(0) <= self.layouts[0].len / 64;
        for notice in std::mem::take(&mut self.heard) {
            if self.live(&notice.key).is_some() {
                self.justify_eviction(&notice.key, licence, modest);
            }
            self.depart(&notice, RemovalCause::Evicted);
        }
    }

    fn justify_eviction(&mut self, victim: &Bytes, licence: Licence, modest: bool) {
        let (segment, size) = (self.held[victim].segment, self.held[victim].value.len());
        let usage = self.usage(Some(segment));
        let (spared, called_for) = match licence {
            Licence::Nothing => panic!("{victim:?} was evicted by a call that needs no room"),
            Licence::MakeRoom(key, at_limit) => {
                assert_ne!(victim, key, "promise 2: a write evicted its own entry");
                let own = self.setup.segment_of(key);
                assert!(segment == own || at_limit || self.has_used_heap);
                self.evictions_for_others += usize::from(segment != own);
                let in_batch = self.setup.evict_to < 100 && self.is_above_floor(usage);
                let is_reached = exceeds(self.usage(None), self.reached());
                (Some(key), at_limit && (is_reached || in_batch))
            }
            Licence::Shrink if victim.len() + size > self.max_entry => return,
            // The heap has gone, and what was in it.
            Licence::Shrink if self.held[victim].is_large && self.least_large == usize::MAX => {
                return;
            }
            Licence::Shrink => (None, false),
            Licence::Asked => (None, true),
        };
        let flooded = self.setup.mask.is_some() && usage.entries > NEIGHBOURHOOD;
        if flooded && !matches!(licence, Licence::Asked) {
            return;
        }

        if !matches!(licence, Licence::Asked) {
            let expired = self
                .in_segment(Some(segment))
                .filter(|&(key, held)| Some(key) != spared && !held.is_live(self.now));
            let expired = total(expired);
            assert!(
                16 * expired.entries <= usage.entries && 16 * expired.payload <= usage.payload,
                "promise 9: evicted while {expired:?} of {usage:?} had expired"
            );
        }
        if !called_for && modest && !self.has_used_heap {
            let (filled, layout) = (self.filled(segment), self.layouts[segment]);
            assert!(
                filled >= layout.len / 4 * 3,
                "promise 5: evicted with {filled} bytes filled by {usage:?} in {layout:?}"
            );
            self.crowded_out += 1;
        }
        if self.is_exact() {
            let rivals = self.in_segment(Some(segment));
            let rivals =
                rivals.filter(|&(key, held)| Some(key) != spared && held.is_live(self.now));
            let textbook = rivals.min_by_key(|(_, held)| held.rank).map(|(key, _)| key);
            assert_eq!(Some(victim), textbook, "promise 6: not the textbook victim");
        }
    }

    /// The entries of one segment, or with `None` of all.
    fn in_segment(&self, segment: Option<usize>) -> impl Iterator<Item = (&Bytes, &Held)> {
        (self.held.iter()).filter(move |(_, held)| segment.is_none_or(|it| held.segment == it))
    }

    fn usage(&self, segment: Option<usize>) -> Usage {
        total(self.in_segment(segment))
    }

    /// The bytes of a segment's records, and of its index, but for any part that they do not need.
    fn filled(&self, segment: usize) -> usize {
        let records = self.in_segment(Some(segment));
        let records: usize = records.map(|(key, held)| held.record_len(key)).sum();
        let (layout, entries) = (self.layouts[segment], self.usage(Some(segment)).entries);
        // An index grows by groups of buckets, and one group may be half of a tiny segment.
        let needed = Index::buckets_for(entries);
        let buckets = layout.buckets.clamp(needed, needed + store::GROUP);
        records + layout.extras.index_bytes(buckets)
    }

    fn limits(&self) -> Usage {
        self.part_of_limits(|limit| limit)
    }

    /// What a cache may evict above: the limits, or 99% of any that segments share.
    fn reached(&self) -> Usage {
        let is_shared = self.setup.segments > 1;
        self.part_of_limits(|limit| limit - if is_shared { limit / 100 } else { 0 })
    }

    /// Whether a segment has more than a batch of evictions leaves it.
    fn is_above_floor(&self, usage: Usage) -> bool {
        let floor = |limit| limit / self.setup.segments * self.setup.evict_to / 100;
        exceeds(usage, self.part_of_limits(floor))
    }

    fn part_of_limits(&self, part: impl Fn(usize) -> usize) -> Usage {
        Usage {
            entries: self.setup.max_entries.map_or(usize::MAX, &part),
            payload: self.setup.max_payload.map_or(usize::MAX, &part),
        }
    }

    /// Panics unless `cache` holds just these entries, in this order, and has the same counts.
    fn compare(&self, cache: &Cache) {
        let (mut total, mut previous) = (Usage::default(), None);
        cache.for_each_record(|segment, record| {
            let held = self.held.get(record.key).expect("an entry that was stored");
            assert_eq!((segment, record.value), (held.segment, &held.value[..]));
            assert!(record.payload() <= self.max_entry);
            let place = Some((segment, held.rank));
            assert!(previous < place || !self.is_exact(), "out of order");
            (total, previous) = (total + Usage::one(record.payload()), place);
        });
        assert_eq!(total.entries, self.held.len(), "an entry went unheard");

        let stats = cache.stats();
        let expected = Stats {
            entries: total.entries as u64,
            payload_bytes: total.payload as u64,
            index_bytes: stats.index_bytes,
            relocated_bytes: stats.relocated_bytes,
            resident_bytes: stats.resident_bytes,
            held_bytes: stats.held_bytes,
            ..self.stats
        };
        assert_eq!(stats, expected);
        assert!(stats.resident_bytes <= cache.capacity() as u64);
        assert_eq!(cache.len(), total.entries);
        assert_eq!(cache.is_empty(), total.entries == 0);
        assert!(stats.payload_bytes + stats.index_bytes <= cache.capacity() as u64);
    }
}

fn exceeds(usage: Usage, bound: Usage) -> bool {
    usage.entries > bound.entries || usage.payload > bound.payload
}

fn total<'a>(entries: impl Iterator<Item = (&'a Bytes, &'a Held)>) -> Usage {
    let usages = entries.map(|(key, held)| Usage::one(key.len() + held.value.len()));
    usages.fold(Usage::default(), |sum, usage| sum + usage)
}
