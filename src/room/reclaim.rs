//! Making room in the whole cache, for a writer that holds no lock.
//!
//! It visits one segment at a time, so no two writers can wait for each other. What it frees goes to
//! the budgets, where another may take it. So after a fair try it makes a claim, and claims are met
//! in order.

use std::io::IoSlice;
use std::sync::atomic::Ordering::SeqCst;

use super::reserve::Priority;
use super::state::Room;
use crate::memory::{Extent, Grant, Heap, NoRoom, Release, length};
use crate::segment::{Context, Displaced, Search, Shortage};
use crate::shard::{ShardState, Shards};
use crate::store::{Key, Queue, Usage};
use crate::sync::back_off;
use crate::time::Time;

/// The segments that are compared for each victim. With eight, one entry in a thousand goes before
/// half its time, where with two it is one in six.
const SAMPLE: usize = 8;

/// A large entry's writer evicts up to this many times its size before it makes a claim, which sends
/// pages through the system. Later writers use the gaps. With 4, one write in twelve faults.
const HEAP_EFFORT: usize = 32;

/// It stops sooner at one part in this many of the capacity, so that one write never evicts much more
/// than the largest entry would need.
const EFFORT_PART: usize = 8;

/// A ring does without once this many times its step has been evicted and has freed no pages. Its
/// writer can always evict the ring's own entries, so it is not worth a long search.
const RING_EFFORT: usize = 4;

/// With nothing to evict and no value on its way in, what a claim on memory lacks is bookkeeping for values
/// that callers hold, and no insert waits for those. So it is given up after so many waits, about a
/// tenth of a second.
const MOST_WAITS: u64 = 2_000;

/// The only claim need wait only for memory that another thread is freeing. These waits include no sleep.
const LONE_WAITS: u64 = 200;

/// A segment may need many steps before it can lend its spare pages. A write takes this many of them, and
/// then would rather evict than pause.
const MOST_PREPARATIONS: u32 = 2;

/// One write's way to the room that it needs.
pub struct Reclaimer<'a> {
    room: &'a Room,
    shards: &'a Shards,
    search: Search<'a>,
    /// Where the next search of the segments begins.
    cursor: usize,
    preparations: u32,
    has_claimed: bool,
}

impl Drop for Reclaimer<'_> {
    fn drop(&mut self) {
        if self.has_claimed {
            self.room.claimants.fetch_sub(1, SeqCst);
        }
    }
}

impl<'a> Reclaimer<'a> {
    /// If the write is to replace the value of a `key`, that value may leave early, and is not
    /// evicted. `seed` stands in for chance.
    pub fn new(room: &'a Room, shards: &'a Shards, key: Option<Key<'a>>, seed: usize) -> Self {
        Self {
            room,
            shards,
            search: Search::new(key),
            cursor: seed,
            preparations: 0,
            has_claimed: false,
        }
    }

    pub fn has_displaced(&self) -> bool {
        self.search.displaced.is_some()
    }

    pub fn take_displaced(&mut self) -> Option<Displaced> {
        self.search.displaced.take()
    }

    /// Copies an entry into the heap. Gives nothing if the system refuses the address space, or a
    /// resize has made the entry one that does not belong there.
    pub fn copy_to_heap(
        &mut self,
        key: &[u8],
        value: &[IoSlice],
        cx: &mut Context,
    ) -> Option<Extent> {
        let (room, size) = (self.room, key.len() + length(value));
        let (heap, seed, capacity) = (&room.heap, self.cursor, room.bounds.capacity());
        let limit =
            self.search.evicted + size.saturating_mul(HEAP_EFFORT).min(capacity / EFFORT_PART);
        let mut grant = None;
        while let Some(page) = room
            .bounds
            .page()
            .filter(|_| size <= room.bounds.max_entry())
        {
            if !room.uses_heap() {
                room.open_heap(self.shards, page);
            }
            // The place of the last victim is the likeliest to fit.
            let lane = self.search.lane.map_or(seed, |lane| heap.choice_of(lane));
            let missing = match heap.store((key, value), capacity, lane, grant.as_mut()) {
                Ok(extent) => return Some(extent),
                Err(NoRoom::Refused) => break,
                Err(NoRoom::OverBudget(missing)) => missing as i64,
            };
            let balance = heap.budget().balance();
            let release = if balance < 0 {
                Release::Any
            } else {
                Release::Surplus { size, capacity }
            };
            let wanted = (missing - balance).max(1) as usize;
            if !self.free_unused(wanted, release, cx)
                && (self.search.evicted > limit || !self.evict_for_memory(cx))
            {
                let most = Heap::most_charged(size, page);
                grant = Some(self.claim_memory(most, cx));
            }
        }
        None
    }

    /// Finds `bytes` for a ring of the shard of `key`, and says whether it did.
    pub fn widen(
        &mut self,
        key: Key,
        queue: Queue,
        bytes: usize,
        priority: Priority,
        cx: &mut Context,
    ) -> bool {
        let (budget, capacity) = (self.room.heap.budget(), self.room.bounds.capacity());
        let limit = self.search.evicted + bytes * RING_EFFORT;
        let release = match priority {
            Priority::Spare => Release::Surplus { size: 0, capacity },
            Priority::Victims => Release::Any,
        };
        let mut grant = loop {
            if let Some(grant) = budget.try_take(bytes, bytes) {
                break grant;
            }
            let may_evict = priority == Priority::Victims && self.search.evicted <= limit;
            if !(self.free_unused(bytes, release, cx) || may_evict && self.evict_for_memory(cx)) {
                return false;
            }
        };
        self.visit(self.shards.number_of(key), |_, state| {
            grant.spend(state.segment.grow(queue, bytes))
        })
    }

    /// Waits until `usage` of the shared limits is this writer's. Hold no other part of them.
    pub fn claim_limits(&mut self, usage: Usage, cx: &mut Context) -> [Option<Grant<'a>>; 2] {
        let mut grants = [None, None];
        for (measure, budget) in self.room.limits.iter().filter(|it| it.0.of(usage) > 0) {
            let (grant, mut waits) = (budget.claim(measure.of(usage)), 0);
            while !grant.is_met() {
                // With nothing to evict, writers that came earlier have the rest, and will store it.
                if !self.evict(Shortage::Limit(measure, grant.shortfall()), cx) {
                    back_off(waits);
                    waits += 1;
                }
            }
            grants[measure as usize] = Some(grant);
        }
        grants
    }

    /// Waits until `bytes` of memory are this writer's. Hold no other memory, and no part of a limit.
    pub fn claim_memory(&mut self, bytes: usize, cx: &mut Context) -> Grant<'a> {
        if !std::mem::replace(&mut self.has_claimed, true) {
            self.room.claimants.fetch_add(1, SeqCst);
        }
        let (room, mut waits, mut in_vain) = (self.room, 0, 0);
        let grant = room.heap.budget().claim(bytes);
        while !grant.is_met() && in_vain < MOST_WAITS {
            if self.free_unused(grant.shortfall(), Release::Any, cx) || self.evict_for_memory(cx) {
                (waits, in_vain) = (0, 0);
                continue;
            }
            back_off(waits);
            waits += 1;
            in_vain = match room.claimants.load(SeqCst) {
                _ if room.heap.has_values() && room.bounds.page().is_some() => 0,
                1 => in_vain + MOST_WAITS / LONE_WAITS,
                _ => in_vain + 1,
            };
        }
        grant
    }

    /// Frees up to about `wanted` bytes that no live entry is using. Says whether there were any.
    fn free_unused(&mut self, wanted: usize, release: Release, cx: &mut Context) -> bool {
        let room = self.room;
        if room.heap.release(wanted, release) {
            return true;
        }
        let Some(number) = room.census.with_spare(self.cursor) else {
            return self.expire(wanted, cx);
        };
        self.cursor = number;
        let may_prepare = self.preparations < MOST_PREPARATIONS;
        let lent = self.visit(number, |_, ShardState { segment, .. }| {
            let page = room.bounds.page().filter(|&page| segment.has_spare(page))?;
            let lent = segment.trim(wanted, page, may_prepare || segment.is_empty(), cx)?;
            room.heap.budget().give(lent);
            Some(lent)
        });
        match lent {
            Some(0) => {
                self.preparations += 1;
                may_prepare
            }
            Some(_) => true,
            // It has filled up since it last said so, but others may have some.
            None => (room.census.with_spare(number)).is_some_and(|next| next != number),
        }
    }

    /// Reclaims expired entries, if one of a few segments has any.
    fn expire(&mut self, wanted: usize, cx: &mut Context) -> bool {
        let mut sample = self.room.census.from(self.cursor).take(SAMPLE);
        let due = sample
            .find(|&number| cx.now > Time::START && self.shards.earliest_in(number) <= cx.now);
        due.is_some_and(|it| self.visit(it, |_, state| state.segment.expire_bytes(wanted, cx)))
    }

    fn evict_for_memory(&mut self, cx: &mut Context) -> bool {
        (self.room.bounds.page()).is_some_and(|page| self.evict(Shortage::Memory { page }, cx))
    }

    /// Has the segment with the oldest next victim judge it. Says whether there was any to judge.
    fn evict(&mut self, shortage: Shortage, cx: &mut Context) -> bool {
        let room = self.room;
        let first = match self.search.is_half_spent() {
            true => Queue::Main,
            false => room.victim_queue(shortage.measure()),
        };
        let stirred = self.cursor.wrapping_mul(0x9e37_79b9);
        self.cursor = stirred.wrapping_add(0x7f4a_7c15).rotate_right(16);
        let mut queues = [first].into_iter().chain(Queue::BOTH);
        let oldest = |queue| Some((queue, room.census.oldest(queue, self.cursor, SAMPLE)?));
        let Some((queue, number)) = queues.find_map(oldest) else {
            return false;
        };
        room.census.set_filling(false);
        self.visit(number, |search, state| {
            let segment = &mut state.segment;
            // The ring that an entry leaves will be trimmed, and that repays this.
            if let Some(page) = room
                .bounds
                .page()
                .filter(|_| segment.blocks_promotion(queue))
            {
                let taken = segment.grow(Queue::Main, segment.step(Queue::Main, page));
                room.heap.budget().overdraw(taken);
            }
            segment.reclaim(search, queue, shortage, cx);
            if let Shortage::Limit(measure, _) = shortage {
                room.limits.take_back(segment, measure, 0);
            }
        });
        self.cursor = number;
        true
    }

    fn visit<R>(
        &mut self,
        number: usize,
        change: impl FnOnce(&mut Search, &mut ShardState) -> R,
    ) -> R {
        let shard = &self.shards.all()[number];
        (self.room).visit(self.shards, shard, |state| change(&mut self.search, state))
    }
}
