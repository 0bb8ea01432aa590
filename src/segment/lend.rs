//! Lending the pages that a segment's rings do not need, and getting them back.
//!
//! A ring grows by a step when it is full, and is trimmed when it is more than a step too long. So
//! one that has just grown keeps what it got.

use super::boundary::{lean_buckets, loose};
use super::context::Context;
use super::queues::room;
use super::state::{Fullness, Segment};
use crate::store::{Layout, MAX_OVERHEAD, Queue};

/// A step is one part in this many of the rings that it moves. Each costs a pass over the index, and
/// on average half of one lies unused.
const STEP_PART: usize = 32;

/// It is at most this long, since a writer may have to evict as much.
const LONGEST_STEP: usize = 256 << 10;

/// Enough for ten large records, so that a segment that has only a few need not grow for each.
const LEAST_PROBATION: usize = 256;

/// The most memory that an empty segment keeps, if it must take entries of `largest_inline`.
pub fn least_memory(layout: Layout, largest_inline: usize, page: usize) -> usize {
    let index = layout.extras.index_bytes(loose(lean_buckets(0)));
    let main = layout.ring_for(largest_inline + MAX_OVERHEAD);
    let lent = layout.len.saturating_sub(index + main + LEAST_PROBATION);
    layout.len - lent / page * page
}

impl Segment {
    /// The whole pages by which a ring changes its length.
    pub fn step(&self, queue: Queue, page: usize) -> usize {
        let [probation, main] = Queue::BOTH.map(|queue| self.store.ring(queue).capacity());
        // Main can grow only by moving probation.
        let moved = probation + if queue == Queue::Main { main } else { 0 };
        let step = (moved / STEP_PART).min(LONGEST_STEP);
        (step / page * page).max(page)
    }

    /// The whole pages that a cramped ring asks for.
    pub fn growth(&self, queue: Queue, page: usize) -> usize {
        let index = self.index_growth() * usize::from(queue == Queue::Main);
        self.step(queue, page) + index / page * page
    }

    /// Whether a record of `len` might cost an entry of that ring its place, and the ring could grow.
    #[inline]
    pub fn is_cramped(&self, queue: Queue, len: usize) -> bool {
        let [probation, main] = Queue::BOTH.map(|queue| self.store.ring(queue));
        let full_probation = self.store.layout().full_probation;
        match queue {
            Queue::Probation => probation.capacity() < full_probation && !probation.fits(len),
            Queue::Main if main.span().start == full_probation => false,
            Queue::Main if self.policy.has_queues() => {
                // Making way in probation moves records here unjudged, unless the cache is full.
                let spills = self.fullness != Fullness::Full && !probation.fits(len);
                let spilled = probation.live().min(self.largest_inline) * usize::from(spills);
                let len = len + spilled + self.index_growth();
                !main.fits(len) && room(&self.store) <= len
            }
            Queue::Main => self.is_short_of_slack(len + self.index_growth()),
        }
    }

    /// Whether the oldest entry of `queue` could not be kept unless main evicts, or grows as it may.
    pub fn blocks_promotion(&self, queue: Queue) -> bool {
        let len = |at| match self.store.dead_len(at) {
            Some(_) => self.largest_inline,
            None => self.store.record(at).len(),
        };
        let tail = self.store.ring(queue).tail();
        queue == Queue::Probation && tail.is_some_and(|at| self.is_cramped(Queue::Main, len(at)))
    }

    /// Whether it has too little of a ring for a record of `len` to be judged fairly, whatever
    /// other segments hold.
    #[inline]
    pub fn is_stunted(&self, queue: Queue, len: usize) -> bool {
        match queue {
            Queue::Probation => self.store.ring(queue).capacity() < 2 * len,
            Queue::Main => self.index_growth() > 0,
        }
    }

    /// What main needs at the next insert for the index to grow into it.
    #[inline]
    fn index_growth(&self) -> usize {
        let entries = self.store.usage().entries;
        if entries < self.boundary.full_at {
            return 0;
        }
        let (present, usage) = (self.store.layout(), Default::default());
        let roomy = present.lending(1, 0);
        let grown = present.with_buckets(self.buckets_for(roomy, usage, 0));
        match grown.index_bytes().saturating_sub(present.index_bytes()) {
            0 => 0,
            growth => growth + self.largest_inline + MAX_OVERHEAD,
        }
    }

    /// Takes back up to `bytes` of the pages that it has lent, for `queue`. Says how many it took.
    pub fn grow(&mut self, queue: Queue, bytes: usize) -> usize {
        let present = self.store.layout();
        let bytes = bytes.min(present.lent);
        let more = if queue == Queue::Probation { bytes } else { 0 };
        let probation = present.span(Queue::Probation).len() + more;
        (self.store).shift_to(present.lending(present.lent - bytes, probation));
        bytes
    }

    /// Whether a [trim](Self::trim) would free anything.
    pub fn has_spare(&self, page: usize) -> bool {
        let [probation, main] = self.spare_in(self.trimmed_index());
        let step = self.step(Queue::BOTH[usize::from(probation <= main)], page);
        let least = if self.is_empty() { page } else { step / 4 * 5 };
        probation + main >= least
    }

    /// Lends `wanted` bytes if it can spare them, or more if it has plenty. Says how many it lent.
    pub fn trim(&mut self, wanted: usize, page: usize, cx: &mut Context) -> usize {
        let present = self.trimmed_index();
        let [probation, main] = self.spare_in(present);
        let spare = probation + main;
        let bytes = wanted.max(spare / 4).max(2 * self.step(Queue::Main, page));
        let bytes = bytes.min(spare) / page * page;
        let from_probation = (probation as u64 * bytes as u64 / spare.max(1) as u64) as usize;
        let probation = present.span(Queue::Probation).len() - from_probation;
        let layout = present.lending(present.lent + bytes, probation);
        bytes * usize::from(bytes > 0 && self.reshape(layout, cx))
    }

    /// The present layout, with a smaller index if that is worth rebuilding.
    fn trimmed_index(&self) -> Layout {
        let present = self.store.layout();
        let entries = self.store.usage().entries;
        // A small number may well double again.
        match present.buckets > loose(lean_buckets(entries + entries.min(64))) {
            true => present.with_buckets(lean_buckets(entries)),
            false => present,
        }
    }

    /// The bytes that each ring could do without.
    fn spare_in(&self, layout: Layout) -> [usize; 2] {
        let least_main = layout.ring_for(self.largest_inline + MAX_OVERHEAD);
        let least = [LEAST_PROBATION, least_main];
        Queue::BOTH.map(|queue| {
            let ring = self.store.ring(queue);
            // No record is split, so a ring cannot be filled to the byte.
            let margin = (ring.live() / 128).min(2 * self.largest_inline) + MAX_OVERHEAD;
            // A queue's dead records are its slack. Were they trimmed, it would evict to get more.
            let dead = ring.dead().min(ring.capacity() / 8) * usize::from(self.policy.has_queues());
            let needed = layout.ring_for(ring.live() + margin) + dead;
            (layout.span(queue).len()).saturating_sub(needed.max(least[queue as usize]))
        })
    }
}
