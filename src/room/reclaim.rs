//! Making room in the whole cache, for a writer that holds no lock.
//!
//! It visits one segment at a time, so no two writers can wait for each other. What it frees, another may
//! take. So after a fair try it makes a claim, and claims are met in order.

use super::moving::STRETCH_PAGES;
use super::reserve::Priority;
use super::state::Room;
use crate::memory::{Block, Grant, NoRoom, Payment};
use crate::segment::{Context, Displaced, Search, Shortage};
use crate::shard::{ShardState, Shards};
use crate::store::{Key, Queue, Usage};
use crate::sync::back_off;
use crate::time::Time;

/// The segments that are compared for a victim. With eight, one entry in a thousand goes before half its time.
const SAMPLES: usize = 8;

/// A write's first victim comes from its own segment if it can. That is compared with one other, and one more
/// for each so many bytes of the value: the longer the values, the fewer, and the more their dates differ.
const SAMPLE_BYTES: usize = 16 << 10;

/// A large entry's writer evicts this many times its size in the hope of a gap, or this many victims, but at
/// most one part in so many of the capacity. Later writes fill the gaps that do not suit it. Then it moves
/// values, or else trades the gaps' pages for new ones, which is ten times as slow as to reuse them.
const HEAP_EFFORT: usize = 2;
const HEAP_VICTIMS: usize = 64;
const EFFORT_PART: usize = 32;

/// Among a few dozen values that part is one or two of them, which seldom lie side by side. So it grows to this
/// many times the entry's size, or itself.
const FEWEST_LENGTHS: usize = 4;

/// A write moves up to this many times the bytes that it wants, or stretches. A wasteful heap needs fewer.
const MOVE_EFFORT: usize = 16;

/// A ring does without once this many times its step has been evicted and has freed no pages. Its
/// writer can always evict the ring's own entries, so it is not worth a long search.
const RING_EFFORT: usize = 4;

/// With nothing to evict, what a claim lacks is in other writers' hands, and their listeners may be waiting
/// for this one. So it goes ahead on credit after so many waits, about a tenth of a second.
const MOST_WAITS: u64 = 2_000;
const BRIEF_WAITS: u64 = 200;

/// A segment may need many steps before it can lend its spare pages. A write takes this many of them, and
/// then would rather evict than pause.
const MOST_PREPARATIONS: u32 = 2;

/// One write's way to the room that it needs.
pub struct Reclaimer<'a> {
    room: &'a Room,
    shards: &'a Shards,
    search: Search<'a>,
    /// The writer's own segment, until it has made its first visit.
    own: Option<usize>,
    /// Where the next search of the segments begins.
    cursor: usize,
    preparations: u32,
    /// The bytes that it has moved in the heap.
    moved: usize,
    /// Whether it has evicted its share with no gap to show for it, and so would rather move values.
    would_move: bool,
}

impl<'a> Reclaimer<'a> {
    /// If the write is to replace the value of a `key`, that value may leave early, and is not
    /// evicted. `seed` stands in for chance.
    #[inline]
    pub fn new(room: &'a Room, shards: &'a Shards, key: Option<Key<'a>>, seed: usize) -> Self {
        Self {
            room,
            shards,
            search: Search::new(key),
            own: key.map(|key| shards.number_of(key)),
            cursor: seed,
            preparations: 0,
            moved: 0,
            would_move: false,
        }
    }

    /// For work on the whole cache, in which each of its `entries` gets all its chances.
    pub fn thorough(room: &'a Room, shards: &'a Shards, entries: usize) -> Self {
        Self {
            search: Search::thorough(entries),
            ..Self::new(room, shards, None, entries)
        }
    }

    pub fn has_displaced(&self) -> bool {
        self.search.displaced.is_some()
    }

    #[inline]
    pub fn take_displaced(&mut self) -> Option<Displaced> {
        self.search.displaced.take()
    }

    /// A block of the heap for `bytes`. In a full cache that is as a rule the block of one victim.
    #[inline]
    pub fn block_for(&mut self, bytes: usize, cx: &mut Context) -> Result<Block, NoRoom> {
        let (room, len) = (self.room, Block::len_for(bytes));
        let is_full = || !(room.heap.has_room(len) || room.has_unused());
        let mut block = room.heap.take_spare(len);
        if block.is_none() && room.uses_heap() && is_full() {
            _ = self.expire(len, cx) || self.evict_for_memory(len, cx);
            block = room.heap.take_spare(len);
        }
        let block = block.map_or_else(|| self.search_for_block(bytes, cx), Ok)?;
        if cx.is_heard() && len <= room.bounds.capacity() / EFFORT_PART {
            self.evict_ahead(len, cx);
        }
        Ok(block)
    }

    /// A victim's block is not free until the listener has seen it. So a write evicts for the next, which may
    /// well be longer than this one's `len`.
    #[inline(never)]
    fn evict_ahead(&mut self, len: usize, cx: &mut Context) {
        let (room, wanted) = (self.room, HEAP_EFFORT * len);
        while self.search.evicted < wanted
            && !(room.heap.has_room(wanted) || room.has_unused() || room.heap.is_wasteful())
            && (self.expire(len, cx) || self.evict_for_memory(len, cx))
        {}
    }

    /// Gives no memory if a resize has made the entry one that does not belong in the heap.
    #[inline(never)]
    fn search_for_block(&mut self, bytes: usize, cx: &mut Context) -> Result<Block, NoRoom> {
        let (room, heap, len) = (self.room, &self.room.heap, Block::len_for(bytes));
        let effort = room.bounds.capacity() / EFFORT_PART;
        let effort = (FEWEST_LENGTHS * len).clamp(effort, FEWEST_LENGTHS * effort);
        let (mut grant, mut must_map) = (None, false);
        while let Some(page) = room
            .bounds
            .page()
            .filter(|_| bytes <= room.bounds.max_entry())
        {
            room.use_heap(self.shards);
            let debt = heap.budget().debt() * usize::from(grant.is_none());
            let pay = grant.as_mut().map_or(Payment::Budget, Payment::Grant);
            let lack = match debt {
                0 => match heap
                    .take_spare(len)
                    .map_or_else(|| heap.allocate(len, self.cursor, pay, must_map), Ok)
                {
                    Ok(block) => return Ok(block),
                    Err(lack) => lack,
                },
                _ => NoRoom::Memory,
            };
            let Search {
                evicted, victims, ..
            } = self.search;
            let is_hopeful = (evicted < HEAP_EFFORT * len || victims < HEAP_VICTIMS)
                && evicted < effort
                && !heap.is_wasteful();
            let wanted = (len as i64 - heap.budget().balance()).max(1) as usize;
            if lack == NoRoom::AddressSpace {
                cx.let_go();
                // The heap's own bound is worth a move, but only the system's is worth an eviction.
                if heap.is_at_bound(len) && !std::mem::replace(&mut must_map, true) {
                    room.open_gap(self.shards, len, self.stir(), Payment::Credit);
                    heap.release(usize::MAX, true);
                    continue;
                }
                let may_evict =
                    heap.has_mapping_for(len) && evicted < effort.max(MOVE_EFFORT * len);
                if !(may_evict && self.evict_for_memory(len, cx) || heap.release(usize::MAX, true))
                {
                    return Err(lack);
                } else if !heap.has_room(len) {
                    room.open_gap(self.shards, len, self.stir(), Payment::Nothing);
                }
            } else if debt > 0 && heap.release(debt, true)
                || self.trim(wanted, cx)
                || self.expire(wanted, cx)
                || is_hopeful && self.evict_for_memory(len, cx)
            {
            } else if debt == 0 && !std::mem::replace(&mut self.would_move, true) {
                room.open_gap(self.shards, len, self.stir(), Payment::Nothing);
            } else {
                drop(grant.take());
                grant = Some(self.claim_memory(heap.most_added(len, page), cx));
            }
        }
        Err(NoRoom::Memory)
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
        let (budget, is_urgent) = (self.room.heap.budget(), priority == Priority::Victims);
        let limit = self.search.evicted + bytes * RING_EFFORT;
        self.own = None;
        let mut grant = loop {
            if let Some(grant) = budget.try_take(bytes, bytes) {
                break grant;
            }
            let may_evict = is_urgent && self.search.evicted <= limit;
            if !(self.free_unused(bytes, is_urgent, cx)
                || may_evict && self.evict_for_memory(bytes, cx))
            {
                return false;
            }
        };
        self.visit(self.shards.number_of(key), |state| {
            grant.spend(state.segment.grow(queue, bytes))
        })
    }

    /// Waits until `usage` of the shared limits is this writer's. Hold no other part of them.
    pub fn claim_limits(&mut self, usage: Usage, cx: &mut Context) -> [Option<Grant<'a>>; 2] {
        let mut grants = [None, None];
        self.own = None;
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
        let budget = self.room.heap.budget();
        let (mut grant, mut waits) = (budget.claim(bytes), 0);
        self.moved = 0;
        while !grant.is_met() && waits < MOST_WAITS {
            cx.let_go();
            let (wanted, moved) = (grant.shortfall(), self.moved);
            if self.free_unused(wanted.max(bytes), true, cx) || self.evict_for_memory(wanted, cx) {
                if self.moved > moved {
                    // The claim must stand behind what the move has borrowed.
                    drop(grant);
                    grant = budget.claim(bytes);
                }
                waits = 0;
            } else {
                back_off(waits);
                // With no value on its way in, there is little to wait for.
                waits += if waits < BRIEF_WAITS || self.room.heap.has_values() {
                    1
                } else {
                    MOST_WAITS
                };
            }
        }
        grant
    }

    /// Frees up to about `wanted` bytes that no live entry is using, and says whether it got any nearer
    /// to that. Unless it is to take `all`, it leaves the heap its slack.
    fn free_unused(&mut self, wanted: usize, all: bool, cx: &mut Context) -> bool {
        let heap = &self.room.heap;
        let debt = heap.budget().debt();
        self.room.use_heap(self.shards);
        heap.release(
            if debt > 0 { debt.min(wanted) } else { wanted },
            all || heap.is_wasteful(),
        ) || self.trim(wanted, cx)
            || self.expire(wanted, cx)
            || self.compact(wanted)
    }

    /// Frees pages by moving values out from among gaps, unless it has done its share of that.
    fn compact(&mut self, wanted: usize) -> bool {
        let room = self.room;
        let effort = |page: usize| wanted.max(STRETCH_PAGES * page).saturating_mul(MOVE_EFFORT);
        let has_gaps = room.heap.is_wasteful() || self.would_move;
        let is_due = |&page: &usize| has_gaps && self.moved < effort(page);
        let page = room.bounds.page().filter(is_due);
        let moved = page.and_then(|page| room.open_pages(self.shards, page, self.stir()));
        moved
            .inspect(|moved| self.moved += moved.max(&Block::len_for(0)))
            .is_some()
    }

    /// Has a segment lend the pages that it can spare, if any has some.
    fn trim(&mut self, wanted: usize, cx: &mut Context) -> bool {
        let room = self.room;
        let Some(number) = room.census.with_spare(self.cursor) else {
            return false;
        };
        self.cursor = number;
        let may_prepare = self.preparations < MOST_PREPARATIONS;
        let lent = self.visit(number, |ShardState { segment, .. }| {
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
    #[inline]
    fn expire(&mut self, wanted: usize, cx: &mut Context) -> bool {
        let count = SAMPLES * usize::from(cx.now > Time::START);
        let mut sample = self.room.census.from(self.cursor).take(count);
        let due = sample.find(|&number| self.shards.earliest_in(number) <= cx.now);
        due.is_some_and(|it| self.visit(it, |state| state.segment.expire_bytes(wanted, cx)))
    }

    #[inline]
    fn evict_for_memory(&mut self, wanted: usize, cx: &mut Context) -> bool {
        let page = self.room.bounds.page();
        page.is_some_and(|page| self.evict(Shortage::Memory { page, wanted }, cx))
    }

    /// Has the segment with the oldest next victim judge it. Says whether there was any to judge.
    fn evict(&mut self, shortage: Shortage, cx: &mut Context) -> bool {
        let room = self.room;
        let first = match self.search.is_half_spent() {
            true => Queue::Main,
            false => room.victim_queue(shortage.measure()),
        };
        let (own, seed) = (self.own.take(), self.stir());
        let sample = match (own, shortage) {
            (Some(_), Shortage::Memory { wanted, .. }) => SAMPLES.min(1 + wanted / SAMPLE_BYTES),
            _ => SAMPLES,
        };
        let oldest = |queue| Some((queue, room.census.oldest(queue, own, seed, sample)?));
        let Some((queue, number)) = oldest(first).or_else(|| oldest(first.other())) else {
            return false;
        };
        room.census.set_filling(false);
        let state = &mut *self.shards.all()[number].lock.write();
        let segment = &mut state.segment;
        while segment
            .reclaim(&mut self.search, queue, shortage, cx)
            .is_err()
        {
            // The ring that the entry leaves will be trimmed, and that repays this.
            let step = segment.step(Queue::Main, segment.store().layout().page);
            room.heap.budget().overdraw(segment.grow(Queue::Main, step));
        }
        if let Shortage::Limit(measure, _) = shortage {
            room.limits.take_back(segment, measure, 0);
        }
        // A write that has its block now will publish its own segment in a moment.
        if own != Some(number) || !room.heap.has_spare() {
            room.publish_visit(self.shards, state);
        }
        self.cursor = number;
        true
    }

    /// Another number that stands in for chance.
    #[inline]
    fn stir(&mut self) -> usize {
        let stirred = (self.cursor ^ self.search.evicted).wrapping_mul(0x9e37_79b9);
        self.cursor = stirred.wrapping_add(0x7f4a_7c15).rotate_right(16);
        self.cursor
    }

    #[inline]
    fn visit<R>(&self, number: usize, change: impl FnOnce(&mut ShardState) -> R) -> R {
        let shard = &self.shards.all()[number];
        (self.room).visit(self.shards, shard, change)
    }
}
