//! Lending the pages that a segment's rings do not need, and getting them back.
//!
//! A ring grows by a step when it is full, and is trimmed when it is more than a step too long. So
//! one that has just grown keeps what it got.

use super::boundary::{huge_at, lean_buckets, loose};
use super::context::Context;
use super::queues::room;
use super::state::{Fullness, Segment};
use crate::store::{GROUP, LARGE_BODY, Layout, MAX_OVERHEAD, Queue};

/// A step is one part in this many of the rings that it moves, or [less](Layout::step). On average half of
/// one lies unused.
const STEP_PART: usize = 32;

/// Enough for a few large records, so that a segment that has only a few need not grow for each.
const LEAST_PROBATION: usize = 256;

/// The most memory that an empty segment keeps, if it must take entries of `largest_inline`.
pub fn least_memory(layout: Layout, largest_inline: usize, page: usize) -> usize {
    let index = layout.extras.index_bytes(loose(lean_buckets(0)));
    let main = layout.ring_for(largest_inline.max(LARGE_BODY) + MAX_OVERHEAD);
    let lent = layout
        .len
        .saturating_sub(index + main + least_probation(layout));
    layout.len - lent / page * page
}

fn least_probation(layout: Layout) -> usize {
    LEAST_PROBATION.max(layout.unit().min(layout.full_probation))
}

impl Segment {
    /// The whole pages by which a ring changes its length.
    pub fn step(&self, queue: Queue, page: usize) -> usize {
        let [probation, main] = Queue::BOTH.map(|queue| self.store.ring(queue).capacity());
        // In a short segment, main can grow only by moving probation.
        let moved = probation + if queue == Queue::Main { main } else { 0 };
        let step = (moved / STEP_PART).min(self.store.layout().step());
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
        if self.store.usage().entries < self.boundary.full_at {
            return 0;
        }
        let (present, usage) = (self.store.layout(), Default::default());
        let grown = present.with_buckets(match self.boundary.target {
            0 => self.buckets_for(present.lending(1, 0), usage, 0),
            target => target as usize,
        });
        match grown.index_bytes().saturating_sub(present.index_bytes()) {
            0 => 0,
            growth => {
                growth.min(present.step())
                    + self.leeway(present)
                    + self.largest_inline
                    + MAX_OVERHEAD
            }
        }
    }

    /// Takes back up to `bytes` of the pages that it has lent, for `queue`. Says how many it took.
    pub fn grow(&mut self, queue: Queue, bytes: usize) -> usize {
        let present = self.store.layout();
        let bytes = bytes.min(present.lent);
        let more = if queue == Queue::Probation { bytes } else { 0 };
        let probation = present.span(Queue::Probation).len() + more;
        (self.store).shift_to(present.lending(present.lent - bytes, probation));
        self.boundary.huge_at = huge_at(present);
        bytes
    }

    /// Whether a [trim](Self::trim) would free anything.
    pub fn has_spare(&self, page: usize) -> bool {
        let [probation, main] = self.spare_in(self.trimmed_index());
        let step = self.step(Queue::BOTH[usize::from(probation <= main)], page);
        let least = if self.is_empty() { page } else { step / 4 * 5 };
        probation + main >= least
    }

    /// Lends `wanted` bytes if it can spare them, or a step more if it has plenty. Gives how many it lent,
    /// which is zero if it has only worked towards that, or `None` if it has none to spare.
    pub fn trim(
        &mut self,
        wanted: usize,
        page: usize,
        may_rehash: bool,
        cx: &mut Context,
    ) -> Option<usize> {
        let lean = self.trimmed_index();
        if self.boundary.target == 0 && lean.buckets < self.store.layout().buckets {
            // The index cannot aim again on its way, so it leaves room for the inserts that take it there.
            let present = self.store.layout();
            let inserts = 2 * present.index_bytes() / present.work();
            let buckets = lean_buckets(self.store.usage().entries + inserts);
            self.boundary.target = buckets.min(present.buckets - GROUP) as u32;
            self.boundary.calm = 0;
        }
        let is_shrinking =
            (1..self.store.layout().buckets).contains(&(self.boundary.target as usize));
        if is_shrinking && may_rehash {
            self.move_boundary(wanted.max(lean.work()), cx);
        }

        let present = self.store.layout();
        let [probation, main] = self.spare_in(present);
        let spare = probation + main;
        let plenty = (spare / 4).max(2 * self.step(Queue::Main, page));
        let bytes = wanted.max(plenty.min(present.step())).min(spare) / page * page;
        if bytes == 0 {
            return is_shrinking.then_some(0);
        }
        let share = (probation as u64 * bytes as u64 / spare as u64) as usize;
        let from_probation =
            (share / present.unit() * present.unit()).max(bytes.saturating_sub(main));
        let probation = present.span(Queue::Probation).len() - from_probation;
        let layout = present.lending(present.lent + bytes, probation);
        let is_lent = self.reshape(layout, cx);
        if layout.is_long() {
            // It has used up free space, as a write does.
            self.clean(bytes, cx);
        }
        Some(bytes * usize::from(is_lent))
    }

    /// The present layout, with a smaller index if that is worth rebuilding.
    fn trimmed_index(&self) -> Layout {
        let present = self.store.layout();
        let entries = self.store.usage().entries;
        // A small number may well double again.
        let is_growing = self.boundary.target as usize >= present.buckets;
        match present.buckets > loose(lean_buckets(entries + entries.min(64))) && !is_growing {
            true => present.with_buckets(lean_buckets(entries)),
            false => present,
        }
    }

    /// The bytes that each ring could do without.
    fn spare_in(&self, layout: Layout) -> [usize; 2] {
        let least_main = layout.ring_for(self.largest_inline + MAX_OVERHEAD);
        let least = [least_probation(layout), least_main];
        Queue::BOTH.map(|queue| {
            let ring = self.store.ring(queue);
            // No record is split, so a ring cannot be filled to the byte.
            let margin = (ring.live() / 128).min(2 * self.largest_inline) + MAX_OVERHEAD;
            // A queue's dead records are its slack. Were they trimmed, it would evict to get more.
            let dead = ring.dead().min(ring.capacity() / 8) * usize::from(self.policy.has_queues());
            let needed = layout.ring_for(ring.live() + margin) + dead;
            let leeway = self.leeway(layout) * usize::from(ring.live() > 0);
            let spare = (layout.span(queue).len())
                .saturating_sub((needed + leeway).max(least[queue as usize]));
            // Nothing gathers probation's dead records, and a long one must not move whole.
            let is_gap_only = queue == Queue::Probation && layout.is_long();
            let most = if is_gap_only {
                ring.gap().saturating_sub(leeway)
            } else {
                spare
            };
            spare.min(most) / layout.unit() * layout.unit()
        })
    }
}
