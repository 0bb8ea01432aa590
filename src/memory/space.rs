//! Which parts of some address space are in use, which are free, and which of those are resident.
//!
//! ```text
//! │ used      │ idle │ used   │ sliver │ vacant pages        │ sliver │ used │ vacant pages │
//! ```
//!
//! This is only the bookkeeping: it touches none of the bytes and makes no call to the system.

use std::iter;
use std::ops::Range;

use super::bins::{Bins, Block, BlockId, State};

/// The blocks that a search compares. More fit a little tighter, and each is a wait for memory.
const TRIES: usize = 4;

/// The most blocks that one operation adds.
const SPLITS: usize = 2;

pub struct Space {
    bins: Bins,
    page: usize,
    /// The bytes in blocks that are not vacant.
    resident: usize,
}

/// Where a new block would begin, and the bytes of pages that it would take from the system.
#[derive(Clone, Copy, Debug)]
pub struct Fit {
    first: BlockId,
    pub missing: usize,
}

impl Space {
    pub fn new(page: usize) -> Self {
        Self {
            bins: Bins::default(),
            page,
            resident: 0,
        }
    }

    pub fn resident(&self) -> usize {
        self.resident
    }

    /// The bytes of the free blocks that have pages to give back.
    pub fn idle(&self) -> usize {
        self.bins.bytes(State::Idle)
    }

    /// The memory of the bookkeeping itself.
    pub fn overhead(&self) -> usize {
        match self.bins.high_water() {
            0 => 0,
            count => Bins::overhead(count),
        }
    }

    pub fn span(&self, id: BlockId) -> Range<usize> {
        self.bins[id].start..self.bins[id].end()
    }

    /// Must come before each operation but [`free`](Self::free). False if memory has run out.
    pub fn prepare(&mut self) -> bool {
        self.bins.try_reserve(1 + SPLITS)
    }

    /// Sets room aside for `more` blocks, if there is memory for that.
    pub fn expect(&mut self, more: usize) {
        self.bins.try_reserve(more);
    }

    /// Takes in `span`, which is whole pages that the system has, and under 4 GiB.
    pub fn extend(&mut self, span: Range<usize>) {
        let id = self.bins.add(span.start, span.len());
        self.bins.link(id, State::Vacant);
    }

    /// A place for `len` bytes that is resident.
    pub fn find_resident(&self, len: usize) -> Option<Fit> {
        let best = |state| self.bins.best_fit(state, len, TRIES);
        let first = best(State::Sliver).or_else(|| best(State::Idle))?;
        Some(Fit { first, missing: 0 })
    }

    /// A place for `len` bytes that takes few new pages.
    pub fn find_fresh(&self, len: usize) -> Option<Fit> {
        let vacant = self.bins.best_fit(State::Vacant, len, TRIES).map(|vacant| {
            let before = self.bins[vacant].before;
            before.filter(|&id| self.is_idle(id)).unwrap_or(vacant)
        });
        let starts = self.bins.longest_first(State::Idle).take(TRIES);
        let fits = starts.chain(vacant).filter_map(|id| self.fit_at(id, len));
        fits.min_by_key(|fit| fit.missing)
    }

    fn fit_at(&self, first: BlockId, len: usize) -> Option<Fit> {
        let (mut next, mut left, mut missing) = (Some(first), len, 0);
        while left > 0 {
            let block = &self.bins[next?];
            match block.state {
                State::Used | State::Held => return None,
                State::Vacant => missing += left.next_multiple_of(self.page).min(block.len()),
                State::Sliver | State::Idle => {}
            }
            (next, left) = (block.after, left.saturating_sub(block.len()));
        }
        Some(Fit { first, missing })
    }

    /// Makes a used block of the `len` bytes that `fit` was found for.
    pub fn take(&mut self, fit: Fit, len: usize) -> BlockId {
        let id = fit.first;
        let mut state = self.bins[id].state;
        self.bins.unlink(id);
        while self.bins[id].len() < len {
            let next = self.bins[id].after.expect("a fit");
            state = self.bins[next].state;
            self.bins.unlink(next);
            self.join(id, next);
        }
        self.resident += fit.missing;
        let Range { start, end } = self.span(id);
        let resident_end = match state {
            State::Vacant => (start + len).next_multiple_of(self.page),
            _ => end,
        };
        if let Some(vacant) = self.split(id, resident_end) {
            self.bins.link(vacant, State::Vacant);
        }
        if let Some(rest) = self.split(id, start + len) {
            self.free(rest);
        }
        id
    }

    /// Marks a used block as held by callers alone, and gives the bytes of the pages that it keeps
    /// resident and no other held block does, with the bookkeeping for it and the gap after it. Asked
    /// again before it is freed, it gives what they are then.
    pub fn hold(&mut self, id: BlockId) -> usize {
        self.bins[id].state = State::Held;
        let Range { start, end } = self.span(id);
        let first = start / self.page * self.page;
        let last = end.next_multiple_of(self.page);
        let next = |side: fn(&Block) -> Option<BlockId>| {
            let all = iter::successors(side(&self.bins[id]), |&id| side(&self.bins[id]));
            let near = all
                .map(|id| &self.bins[id])
                .take_while(|it| it.end() > first && it.start < last);
            near.filter(|it| it.state == State::Held).count().min(1) * self.page
        };
        let pages = (last - first).saturating_sub(next(|it| it.before) + next(|it| it.after));
        pages + 2 * size_of::<Block>()
    }

    pub fn free(&mut self, id: BlockId) {
        let id = self.merge(id, Self::is_idle);
        let has_page = !self.pages_in(id).is_empty();
        (self.bins).link(id, if has_page { State::Idle } else { State::Sliver });
    }

    /// Makes a used block of up to `len` bytes of idle pages, for the caller to give back. They come
    /// from the shortest idle block, which is the least likely to take a value.
    pub fn take_pages(&mut self, len: usize) -> Option<BlockId> {
        let id = self.bins.best_fit(State::Idle, 0, 1)?;
        let pages = self.pages_in(id);
        let start = pages.end - len.min(pages.len()).next_multiple_of(self.page);
        self.bins.unlink(id);
        let after = self.split(id, pages.end);
        let taken = self.split(id, start).unwrap_or(id);
        let edges = after.into_iter().chain((taken != id).then_some(id));
        edges.for_each(|edge| self.free(edge));
        Some(taken)
    }

    /// Records that the system has the pages that [`take_pages`](Self::take_pages) gave.
    pub fn vacate(&mut self, id: BlockId) {
        self.resident -= self.bins[id].len();
        let id = self.merge(id, |space, id| space.bins[id].state == State::Vacant);
        self.bins.link(id, State::Vacant);
    }

    fn is_idle(&self, id: BlockId) -> bool {
        matches!(self.bins[id].state, State::Sliver | State::Idle)
    }

    fn pages_in(&self, id: BlockId) -> Range<usize> {
        super::mapping::whole(self.span(id), self.page)
    }

    /// Joins a used block to those of its neighbours that are `alike`.
    fn merge(&mut self, mut id: BlockId, alike: impl Fn(&Self, BlockId) -> bool) -> BlockId {
        if let Some(after) = self.bins[id].after.filter(|&id| alike(self, id)) {
            self.bins.unlink(after);
            self.join(id, after);
        }
        if let Some(before) = self.bins[id].before.filter(|&id| alike(self, id)) {
            self.bins.unlink(before);
            self.join(before, id);
            id = before;
        }
        id
    }

    fn join(&mut self, id: BlockId, next: BlockId) {
        self.bins[id].len += self.bins[next].len;
        self.set_after(id, self.bins[next].after);
        self.bins.remove(next);
    }

    /// Cuts a used block in two, if `at` is inside it, and gives the second.
    fn split(&mut self, id: BlockId, at: usize) -> Option<BlockId> {
        let Range { start, end } = self.span(id);
        let rest = (start < at && at < end).then(|| self.bins.add(at, end - at))?;
        self.bins[id].len = (at - start) as u32;
        self.set_after(rest, self.bins[id].after);
        self.set_after(id, Some(rest));
        Some(rest)
    }

    fn set_after(&mut self, id: BlockId, after: Option<BlockId>) {
        self.bins[id].after = after;
        if let Some(after) = after {
            self.bins[after].before = Some(id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::bins::BLOCK_ALIGN;
    use super::*;

    const PAGE: usize = 4 * BLOCK_ALIGN;

    #[test]
    fn blocks_never_overlap_and_every_page_is_accounted_for() {
        const PAGES: usize = 600;
        for seed in 0..20 {
            let (mut rng, mut space) = (fastrand::Rng::with_seed(seed), Space::new(PAGE));
            let (mut held, mut resident) = (Vec::<BlockId>::new(), [false; PAGES]);
            let pages = |span: Range<usize>| span.start / PAGE..span.end.div_ceil(PAGE);
            for mapping in [0..200, 200..PAGES] {
                assert!(space.prepare());
                space.extend(mapping.start * PAGE..mapping.end * PAGE);
            }
            for turn in 0.. {
                assert!(space.prepare());
                let len = (1 + (rng.usize(..120) >> rng.u8(..5))) * BLOCK_ALIGN;
                let choice = if turn < 3_000 { rng.u8(..5) } else { 4 };
                if let Some(fit) = (space.find_resident(len).or_else(|| space.find_fresh(len)))
                    .filter(|_| choice < 2)
                {
                    let id = space.take(fit, len);
                    let span = space.span(id);
                    let is_apart = |it: Range<usize>| it.end <= span.start || span.end <= it.start;
                    assert!(span.len() == len && held.iter().all(|&id| is_apart(space.span(id))));
                    let fresh =
                        pages(span).filter(|&at| !std::mem::replace(&mut resident[at], true));
                    assert_eq!(fresh.count() * PAGE, fit.missing);
                    held.push(id);
                } else if choice != 2 && !held.is_empty() {
                    space.free(held.swap_remove(rng.usize(..held.len())));
                } else if let Some(id) = space.take_pages(len) {
                    resident[pages(space.span(id))].fill(false);
                    space.vacate(id);
                } else if turn >= 3_000 {
                    break;
                }
                let used = held.iter().flat_map(|&id| pages(space.span(id)));
                assert!(used.into_iter().all(|at| resident[at]));
                let count = resident.iter().filter(|&&it| it).count();
                assert_eq!(space.resident(), count * PAGE);
            }
            assert_eq!(space.resident(), 0);
            assert_eq!(space.bins.longest_first(State::Vacant).count(), 2);
        }
    }
}
